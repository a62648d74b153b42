"""What a matrix costs, and how closely to solve with it.

The unit of work is a back-solve with its residual. Every price comes from counts, and never from a
clock, so runs repeat and ranks agree.
"""

import numpy as np
from petsc4py import PETSc

from ..core.history import Prices
from ..core.shares import NEGLIGIBLE

_ERROR_SHARE = 0.15
"""A step's error may be this share of it, as the nonlinearity leaves about as much."""
_LOOSEST = 0.02
"""Looser solves cost more steps than they save iterations."""
_FIRST_RATE = 5.0
"""The iterations for a decade that are assumed until a solve has shown them, as for multigrid."""
_ASSEMBLY = 3
"""The price of the assembly of a matrix."""
_FILL = 60
"""A factorisation costs one unit for each so many entries in a row of its factor."""
_PYTHON = 40_000
"""A step's work in Python takes as long as back-solves for so many unknowns. That of a back-solve
is an eighth of it, and that of a solve's start and end a third."""
_TINY = 2000
"""With fewer unknowns, Newton's steps are mostly Python too, and get no cheaper."""
_ORDERING, _DISSECTION, _DISSECTED = 4, 24, 5000
"""The price of a symbolic factor, and that above so many rows, where MUMPS dissects the graph."""
_POINTWISE = 14
"""A corrector's work on one strain value takes as long as a back-solve's on so many entries."""


def prices_of(pc: PETSc.PC | None, strains: float) -> Prices:
    """Return those under a factorisation, or else a Krylov solver, for so many strain values."""
    if pc is None:
        return Prices(0.0, 1.0)  # each step is a solve of its own, and so nearly as dear
    pc = pc.getPythonContext().pc if pc.getType() == "python" else pc
    if pc.getFactorSolverType() not in ("mumps", "petsc"):  # others may not count their entries
        return Prices(_ASSEMBLY + 1, 1.0)
    factor = pc.getFactorMatrix()
    entries = factor.getInfo()["nz_used"] or np.inf
    pointwise = _POINTWISE * strains / entries
    fill = np.nan_to_num(entries / factor.getSize()[0], posinf=0)
    return Prices(_ASSEMBLY + fill / _FILL, 1 + pointwise)


def in_newton_steps(
    prices: Prices, matrices: int, back_solves: int, unknowns: float, free: float | None
) -> float:
    """Return the cost of a solve of ours. Within bounds, Newton's orders the `free` rows anew."""
    python = _PYTHON / max(unknowns, _TINY)
    ours = (matrices + 1 / 3) * (prices.step + python) + back_solves * (1 + python / 8)
    factor = prices.matrix - _ASSEMBLY
    if free is not None:
        factor = (factor + (_DISSECTION if free > _DISSECTED else _ORDERING)) * free / unknowns
    return ours / (1 + _ASSEMBLY + factor)


def tolerance(rate: float | None, progress: float, needed: float, constrained: bool) -> float:
    """Return a step's linear tolerance, from the share of the residual that the last one left.

    A solver that takes `rate` iterations for a decade has a condition number of about rate², by
    which its error can exceed its residual. No step aims far below the share that is `needed`.
    """
    weak = min(_LOOSEST, _ERROR_SHARE / max(_FIRST_RATE if rate is None else rate, 1) ** 2)
    loosest = min(weak, NEGLIGIBLE) if constrained else weak  # a pressure's error hardly shows
    return min(loosest, max(weak * progress**0.5, needed / 4))


def rate_of(ksp: PETSc.KSP) -> float:
    """Return the iterations that the last solve took for each decade of its tolerance."""
    return float(ksp.getIterationNumber() / max(-np.log10(ksp.getTolerances()[0]), 1))
