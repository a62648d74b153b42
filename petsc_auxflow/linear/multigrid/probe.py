"""What products with a random vector tell of a matrix, whoever has assembled it."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...numerics import EPS, Mask
from ...numerics.points import Ranks
from ...petsc.runtime import as_vec

_SKEW = 0.7
"""The skew part of a row exceeds this share of its diagonal from a cell Péclet number of about 1.
Gauss-Seidel then diverges on the space of degree 1, whose number is twice that."""


class CycleProbe(NamedTuple):
    """The traits of a matrix that its levels depend on."""

    fixed: Mask
    """Marks the owned rows that have only a diagonal entry, as Dirichlet rows do."""
    is_convective: bool


def probe(matrix: PETSc.Mat) -> CycleProbe:
    """Multiply by the matrix and by its transpose."""
    diagonal = matrix.getDiagonal()
    d, rough = diagonal.array_r, np.random.default_rng(0).uniform(-1, 1, diagonal.getLocalSize())
    with as_vec(diagonal, rough) as x, as_vec(diagonal, 0.0) as y:
        matrix.mult(x, y)
        fixed = abs(y.array_r - d * rough) <= EPS * abs(d * rough)
        x.array_w[fixed] = 0  # their columns may have been kept
        matrix.mult(x, y)
        skew = y.array_r.copy()
        matrix.multTranspose(x, y)
        is_skew = abs(skew - y.array_r) > _SKEW * abs(d)
    return CycleProbe(fixed, Ranks(matrix.comm.tompi4py()).any(is_skew & ~fixed))
