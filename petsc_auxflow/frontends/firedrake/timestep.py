"""A Firedrake form inside an implicit PETSc TS, whose callbacks the user has written."""

from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...numerics import Array
from ...options import Settings
from .. import attached
from ..protocol import Linearisation, Problem, State
from ..rate import RateProblem
from ..stage import Stage, evaluate, off_rest
from .analysis import analyse
from .context import UserContext, activated
from .frontend import FiredrakeFrontEnd
from .problem import FiredrakeProblem
from .vectors import load, values_of


class StageFrontEnd:
    """Within one stage the time derivative is shift * u + offset, which leaves a form in u.

    The residual stays the TS's own. The lent solver only evaluates the lifted forms.
    """

    has_own_forms = True

    def __init__(self, solver: Any, snes: PETSc.SNES, settings: Settings) -> None:
        self._solver, self._udot = solver, attached(snes, "udot")
        with activated(solver) as lent:
            user = UserContext.of(lent.getDM())
        assert user is not None
        self._shift, self._offset = firedrake.Constant(0.0), firedrake.Function(user.u)
        rate = {} if self._udot is None else {self._udot: self._shift * user.u + self._offset}
        self._given, F = user, ufl.replace(user.problem.F, rate)
        inner = analyse(user.with_residual(F, settings.matrix_types), settings)
        if not isinstance(inner, FiredrakeFrontEnd):
            raise AuxFlowError("The form that was attached to this TS has no viscosity to lift.")
        self._inner = inner
        self.field, self.values_of, self.describe = inner.field, inner.values_of, inner.describe
        if snes.getKSP().getPC().getType() in ("fieldsplit", "mg", "python"):
            snes.getKSP().setDM(lent.getDM())
            snes.getKSP().setDMActive(PETSc.KSP.DMActive.ALL, False)

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> tuple[Problem, State]:
        stage, user = Stage.of(snes, x), self._inner.user
        if not stage.weight:
            return RateProblem(stage, self._mass()).posed()
        guess = user.with_dirichlet_values(stage.guess)
        if self._udot is not None:
            self._read_rate(stage, guess)
        return _StageProblem(self._inner, stage, self._solver).posed(guess)

    def _mass(self) -> PETSc.Mat:
        if self._udot is None:
            raise AuxFlowError("This TS solves for the time derivative: name it with udot=.")
        problem = self._given.problem
        form = firedrake.derivative(problem.F, self._udot)
        return firedrake.assemble(form, bcs=problem.bcs, mat_type="aij").petscmat

    def _read_rate(self, stage: Stage, guess: Array) -> None:
        """Read the shift and the offset from what the user's callback writes to udot."""
        comm, rates = stage.layout.comm.tompi4py(), []
        size = comm.allreduce(abs(guess).max(initial=0), op=max) or 1.0
        for value in (0.0, size):
            stage.residual(np.full_like(guess, value))
            rates.append(values_of(self._udot))
        shift = comm.allreduce(np.sum(rates[1] - rates[0])) / stage.layout.getSize() / size
        if not shift > 0:
            raise AuxFlowError("The IFunction must copy its time derivative into udot.")
        self._shift.assign(shift)
        load(self._offset, rates[0])


class _StageProblem(FiredrakeProblem):
    """Its residual may hold more than the form: an RHSFunction, or the old half of a step."""

    def __init__(self, front: FiredrakeFrontEnd, stage: Stage, solver: Any) -> None:
        super().__init__(front, stage, lambda: activated(solver))

    def finish(self, x: Array) -> None:
        self.residual(x)

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        for near in (x, off_rest(x, self.layout, self.fixed)):  # the law may be 0/0 at x
            own = self.residual(near)
            with self._lender() as snes:
                beyond = np.where(self.fixed, 0, own - evaluate(snes, self.layout, near))
            if not self.ranks.any(~np.isfinite(beyond)):
                break
        return super().frozen_residual(x, linearisation) + np.nan_to_num(beyond)
