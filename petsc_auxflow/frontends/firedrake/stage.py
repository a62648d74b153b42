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
from ..callbacks import evaluate
from ..protocol import Problem, State
from .analysis import analyse
from .context import UserContext, activated
from .frontend import FiredrakeFrontEnd
from .problem import FiredrakeProblem
from .vectors import load, values_of


class StageFrontEnd:
    """Within one stage the time derivative is shift * u + offset, which leaves a form in u.

    The residual stays the TS's own. The lent solver only evaluates the lifted forms.
    """

    def __init__(self, solver: Any, snes: PETSc.SNES, settings: Settings) -> None:
        self._solver, self._udot = solver, attached(snes, "udot")
        with activated(solver) as lent:
            user = UserContext.of(lent.getDM())
        assert user is not None
        self._shift, self._offset = firedrake.Constant(0.0), firedrake.Function(user.u)
        rate = {} if self._udot is None else {self._udot: self._shift * user.u + self._offset}
        inner = analyse(user.with_residual(ufl.replace(user.problem.F, rate)), settings)
        if not isinstance(inner, FiredrakeFrontEnd):
            raise AuxFlowError("The form that was attached to this TS has no viscosity to lift.")
        self._inner = inner
        self.field, self.values_of, self.describe = inner.field, inner.values_of, inner.describe
        if snes.getKSP().getPC().getType() in ("fieldsplit", "mg", "python"):
            snes.getKSP().setDM(lent.getDM())
            snes.getKSP().setDMActive(PETSc.KSP.DMActive.ALL, False)

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> tuple[Problem, State]:
        guess = self._inner.user.with_dirichlet_values(x.array_r)
        if self._udot is not None:
            self._read_stage(snes, x, guess)
        return FiredrakeProblem.posed(self._inner, snes, x, guess, lambda: activated(self._solver))

    def _read_stage(self, snes: PETSc.SNES, x: PETSc.Vec, guess: Array) -> None:
        """Read the shift and the offset from what the user's callback writes to udot."""
        comm, rates = x.comm.tompi4py(), []
        size = comm.allreduce(abs(guess).max(initial=0), op=max) or 1.0
        for value in (0.0, size):
            evaluate(snes, x, np.full_like(guess, value))
            rates.append(values_of(self._udot))
        shift = comm.allreduce(np.sum(rates[1] - rates[0])) / x.getSize() / size
        if not shift > 0:
            raise AuxFlowError("The IFunction must copy its time derivative into udot.")
        self._shift.assign(shift)
        load(self._offset, rates[0])
