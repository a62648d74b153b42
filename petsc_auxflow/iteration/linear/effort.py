"""How much to ask of the linear solver, and when to use its set-up again.

Every choice is made from counts and norms, never from a clock, so runs repeat and ranks agree.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...frontends.protocol import Complement, Linearisation
from ...numerics import Array
from ...petsc import limits, native

_ERROR_SHARE = 0.15
"""A step's error may be this share of it, as the nonlinearity leaves about as much."""
_LOOSEST, _LOOSEST_CONSTRAINED = 0.02, 1e-3
"""Looser solves cost more steps than they save iterations. A pressure's error hardly shows."""
FIRST_RATE = 5.0
"""The iterations for a decade that are assumed until a solve has shown them, as for multigrid."""
ASSEMBLY = 3
"""The correctors that take as long as the assembly and the pointwise work of a step."""
FILL = 60
"""A factorisation costs one corrector for each so many entries in a row of its factor."""
_DRIFT = 0.5
"""The change of log m, in the 4-norm, up to which old coarse levels cost no iterations."""


class KeptMatrix(NamedTuple):
    """The matrix that the KSP was last set up for."""

    ksp: PETSc.KSP
    linearisation: Linearisation | None
    """None for the user's own Jacobian."""
    complement: Complement
    version: int
    """The matrix's state, which any later assembly changes."""
    basis: Array
    """The m for which the preconditioner was set up."""
    rate: float
    """The iterations that a decade took."""
    factor_cost: float
    """The number of correctors that cost as much as a new factorisation."""
    costs: tuple[int, ...] = ()
    """The back-solves of each nonlinear solve that has ended with this matrix."""
    is_from_cold: bool = False
    """Whether the first of those had no earlier solution to go on from."""
    restraint: object = None
    """What bounds have done to it."""


def has_free_tolerance(snes: PETSc.SNES, ksp: PETSc.KSP) -> bool:
    """Tell whether the KSP's tolerance is only a default: PETSc's, or the host library's."""
    return ksp == snes.getKSP() and not (snes.getUseEW() or limits.is_set(snes, "ksp_rtol"))


def tolerance(rate: float, progress: float, needed: float, constrained: bool) -> float:
    """Return a step's linear tolerance, from the share of the residual that the last one left.

    A solver that takes `rate` iterations for a decade has a condition number of about rate², by
    which its error can exceed its residual. No step aims far below the share that is `needed`.
    """
    weak = min(_LOOSEST, _ERROR_SHARE / max(rate, 1) ** 2)
    loosest = min(weak, _LOOSEST_CONSTRAINED) if constrained else weak
    return min(loosest, max(weak * progress**0.5, needed / 4))


def rate_of(ksp: PETSc.KSP) -> float:
    """Return the iterations that the last solve took for each decade of its tolerance."""
    return float(ksp.getIterationNumber() / max(-np.log10(ksp.getTolerances()[0]), 1))


def cost_of_factor(pc: PETSc.PC) -> float:
    """Return the number of correctors that cost as much as a new matrix and its factorisation."""
    if pc.getFactorSolverType() not in ("mumps", "petsc"):  # others may not count their entries
        return ASSEMBLY + 1
    factor = pc.getFactorMatrix()
    return float(ASSEMBLY + factor.getInfo()["nz_used"] / factor.getSize()[0] / FILL)


def prepare_preconditioner(
    pc: PETSc.PC, linearisation: Linearisation, old: KeptMatrix | None, lagged: bool
) -> Array:
    """Keep the preconditioner if it suits or is lagged, and return the m that it is for."""
    levels = pc.getType() == "gamg" and pc.getMGLevels() > 1
    keep = old and (lagged or (levels and _is_close(linearisation, old.basis)))
    pc.setReusePreconditioner(bool(keep))
    if keep and levels:
        _renew_finest_smoother(pc)
    return old.basis if old and keep else linearisation.m


def _is_close(linearisation: Linearisation, m: Array) -> bool:
    """Tell whether multigrid levels that were made for the viscosity m still serve."""
    square = np.square(np.log(linearisation.m / m))
    drift = linearisation.at.points.means(square * square)
    return bool(drift.size and np.all(drift < _DRIFT**4))


def _renew_finest_smoother(pc: PETSc.PC) -> None:
    """Make it fit the new matrix, which keeps a cycle with old coarse levels positive definite."""
    finest = pc.getMGSmoother(pc.getMGLevels() - 1).getPC()
    finest.setReusePreconditioner(False)
    finest.setUp()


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
