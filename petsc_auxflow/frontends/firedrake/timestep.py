"""A Firedrake form inside an implicit PETSc TS, whose callbacks the user has written."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ...core.problem import FrontEnd, Posed, Problem
from ...core.stage import Stage, evaluate
from ...core.step import Linearisation
from ...errors import AuxFlowError
from ...forms.detect import Refusals
from ...numerics import HALF_DIGITS, Array
from ...options import Settings
from ...petsc.runtime import attached
from ..lifted.timestep import NO_UDOT, beyond_form, read_rate
from ..opaque import OpaqueFrontEnd, OpaqueProblem, RateProblem
from .analysis import analyse
from .context import Solver, UserContext, activated
from .frontend import FiredrakeFrontEnd
from .problem import FiredrakeProblem
from .vectors import load, values_of


class StageFrontEnd(FrontEnd):
    """Within one stage the time derivative is shift * u + offset, which leaves a form in u.

    The residual stays the TS's own. The lent solver only evaluates the lifted forms.
    """

    def __init__(
        self, solver: Solver, snes: PETSc.SNES, settings: Settings, refusals: Refusals
    ) -> None:
        self._solver, self._udot = solver, attached(snes, "udot")
        with activated(solver) as lent:
            user = UserContext.of(lent.getDM())
        assert user is not None
        self._shift, self._offset = fd.Constant(0.0), fd.Function(user.u)
        rate = {} if self._udot is None else {self._udot: self._shift * user.u + self._offset}
        self._given, F = user, ufl.replace(user.problem.F, rate)
        inner = analyse(user.with_residual(F, settings.matrix_types), settings, refusals)
        self._inner, self.forms = inner, object()
        for name in ("field", "values_of", "describe", "like_unknown", "outline"):
            setattr(self, name, getattr(inner, name))
        pc = snes.getKSP().getPC().getType()
        if isinstance(inner, FiredrakeFrontEnd) and pc in ("fieldsplit", "mg", "python"):
            snes.getKSP().setDM(lent.getDM())
            snes.getKSP().setDMActive(PETSc.KSP.DMActive.ALL, False)

    def is_ready(self) -> bool:
        """Tell whether the analysis of the form still serves."""
        return not isinstance(self._inner, FiredrakeFrontEnd) or self._inner.is_ready()

    def has_own_steps(self, snes: PETSc.SNES, has_bounds: bool) -> bool:
        is_lent = snes.getKSP().getDM() != snes.getDM()
        inner = self._inner
        return isinstance(inner, FiredrakeFrontEnd) and (
            is_lent or inner.has_own_steps(snes, False)
        )

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        self._inner.balance |= self.balance
        with activated(self._solver) as lent:
            self._inner.store_in_blocks(lent, wanted)

    def as_given(self, stage: Stage) -> Problem:
        return OpaqueProblem(stage)

    def without(self, faults: dict[int, str], snes: PETSc.SNES, settings: Settings) -> FrontEnd:
        assert isinstance(self._inner, FiredrakeFrontEnd)
        return StageFrontEnd(self._solver, snes, settings, self._inner.lifting.refusing(faults))

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> Posed:
        if not isinstance(self._inner, FiredrakeFrontEnd):
            return OpaqueFrontEnd("").pose(snes, x)
        stage, user = Stage.of(snes, x), self._inner.user
        if not stage.weight:
            return RateProblem(stage, self._mass()).posed()
        guess = user.with_dirichlet_values(stage.guess)
        if self._udot is not None:
            shift, offset = read_rate(stage, guess, lambda: values_of(self._udot))
            self._shift.assign(shift)
            load(self._offset, offset)
        return _StageProblem(self._inner, stage, self._solver, self._set_rate).posed(guess)

    def _set_rate(self, x: Array) -> None:
        """Give udot the value that the lifted forms take for it, unless it has that already."""
        if self._udot is not None:
            theirs, change = values_of(self._udot), float(self._shift) * x
            ours = change + values_of(self._offset)
            same = abs(theirs - ours) <= HALF_DIGITS * (abs(change) + abs(ours))
            load(self._udot, np.where(same, theirs, ours))

    def _mass(self) -> PETSc.Mat:
        if self._udot is None:
            raise AuxFlowError(NO_UDOT)
        problem = self._given.problem
        form = fd.derivative(problem.F, self._udot)
        return fd.assemble(form, bcs=problem.bcs, mat_type="aij").petscmat


class _StageProblem(FiredrakeProblem):
    """Its residual may hold more than the form."""

    def __init__(
        self,
        front: FiredrakeFrontEnd,
        stage: Stage,
        solver: Solver,
        set_rate: Callable[[Array], None],
    ) -> None:
        super().__init__(front.assembly, stage, lambda: activated(solver), front.balance)
        self._set_rate = set_rate

    def has_jacobian(self) -> bool:
        # A preconditioner that has taken the lent solver's DM works on the lifted forms alone.
        return super().has_jacobian() and self.ksp.getDM() == self.snes.getDM()

    def finish(self, x: Array) -> None:
        self.residual(x)

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        beyond = beyond_form(self, x, self.fixed, self._form_residual)
        return super().frozen_residual(x, linearisation) + beyond

    def _form_residual(self, x: Array) -> Array:
        self._set_rate(x)
        with self._lender() as snes:
            return evaluate(snes, self.layout, x)
