"""When a new matrix gets the last one's preconditioner, and when the user's lags keep both."""

import numpy as np
from petsc4py import PETSc

from ..core.history import KeptMatrix
from ..core.step import Linearisation
from ..numerics import Array
from ..petsc import native

_DRIFT = 0.5
"""The change of log m, in the 4-norm, up to which old coarse levels cost no iterations."""


def prepare(pc: PETSc.PC, given: Linearisation, old: KeptMatrix | None, lagged: bool) -> Array:
    """Keep the preconditioner if it suits or is lagged, and return the m that it is for."""
    levels = pc.getType() == "gamg" and pc.getMGLevels() > 1
    keep = old and (lagged or (levels and _is_close(given, old.basis)))
    pc.setReusePreconditioner(bool(keep))
    if keep and levels:  # a finest smoother that fits the matrix keeps the cycle definite
        finest = pc.getMGSmoother(pc.getMGLevels() - 1).getPC()
        finest.setReusePreconditioner(False)
        finest.setUp()
    return old.basis if old and keep else given.m


def _is_close(given: Linearisation, m: Array) -> bool:
    """Tell whether multigrid levels that were made for the viscosity m still serve."""
    square = np.square(np.log(given.m / m, dtype=np.float32))  # which is far faster
    drift = given.at.points.means(square * square)
    return bool(drift.size and np.all(drift < _DRIFT**4))


class Lags:
    """Counts steps against -snes_lag_jacobian and -snes_lag_preconditioner."""

    def __init__(self, snes: PETSc.SNES, ksp: PETSc.KSP) -> None:
        self._matrix, self._preconditioner = native.lags(snes)
        if ksp.getType() == "preonly" and self._preconditioner != 1:  # which is all of the solve
            self._matrix, self._preconditioner = self._preconditioner, 1
        self._steps = self._matrices = np.inf
        self.are_set = (self._matrix, self._preconditioner) != (1, 1)

    def keeps_matrix(self) -> bool:
        """Count a step, and tell whether it should use the last matrix."""
        self._steps += 1
        return self._matrix < 0 or self._steps < self._matrix

    def keeps_preconditioner(self, exists: bool) -> bool:
        """Count a matrix, and tell whether it should use the last preconditioner."""
        keeps = exists and (self._preconditioner < 0 or self._matrices + 1 < self._preconditioner)
        self._steps, self._matrices = 0, self._matrices + 1 if keeps else 0
        return keeps
