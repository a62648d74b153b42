"""A Firedrake form inside an implicit PETSc TS, whose callbacks the user has written."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...options import Settings
from .. import attached
from .context import UserContext, activated
from .problem import FiredrakeProblem, analyse
from .vectors import apply_dirichlet_values, values_of


class StageProblem:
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
        if not isinstance(inner, FiredrakeProblem):
            raise AuxFlowError("The form that was attached to this TS has no viscosity to lift.")
        self._inner = inner
        if snes.getKSP().getPC().getType() in ("fieldsplit", "mg", "python"):
            snes.getKSP().setDM(lent.getDM())
            snes.getKSP().setDMActive(PETSc.KSP.DMActive.ALL, False)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Read the stage's shift and offset from what the user's callback writes to udot."""
        apply_dirichlet_values(self._inner.user.problem, x)
        if self._udot is not None:
            state, scratch, rates = x.duplicate(), x.duplicate(), []
            size = x.norm(PETSc.NormType.INFINITY) or 1.0
            for value in (0.0, size):
                state.set(value)
                snes.computeFunction(state, scratch)
                rates.append(values_of(self._udot))
            shift = x.comm.tompi4py().allreduce(np.sum(rates[1] - rates[0])) / x.getSize() / size
            if not shift > 0:
                raise AuxFlowError("The IFunction must copy its time derivative into udot.")
            self._shift.assign(shift)
            with self._offset.dat.vec_wo as v:
                v.array_w[:] = rates[0]
        self._inner.begin(snes, x)

    def frozen_residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        with activated(self._solver) as lent:
            self._inner.frozen_residual(lent, x, out)

    @contextmanager
    def complement(
        self, snes: PETSc.SNES, x: PETSc.Vec, rhs: PETSc.Vec
    ) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
        with activated(self._solver) as lent, self._inner.complement(lent, x, rhs) as matrices:
            yield matrices
