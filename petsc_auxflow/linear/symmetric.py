"""Factorise a symmetric S as LDLᵀ, which takes half of the time and the memory of LU."""

import numpy as np
from petsc4py import PETSc

from ..core.problem import Problem
from ..core.stage import noise
from ..core.step import Complement
from ..numerics import NOISE, Array
from ..numerics.points import Ranks
from ..petsc.runtime import as_vec
from .operators import times
from .restraint import copies_of


def symmetrised(problem: Problem, given: Complement) -> Complement | None:
    """Return a matrix if it is symmetric, or else a copy whose constraints are scaled to be so.

    Each block is compared with its transpose on its own scale, so no unit can hide another.
    """
    matrix, ranks, fields = given.matrix, problem.ranks, problem.fields
    if matrix != given.preconditioning or matrix.getType()[3:] != "aij":
        return None
    with as_vec(problem.layout, 0.0) as values:
        diagonal, rough = abs(matrix.getDiagonal(values).array_r), noise(matrix)
    constraints, ratio = ~(problem.lifted | problem.fixed), 1.0
    row, column = _products(problem, matrix, rough * ~constraints)
    sizes = np.where(constraints, fields.spread(fields.sizes(column)), diagonal + abs(column))
    if ranks.any(constraints):
        a, b = row[constraints], column[constraints]
        below, above, sign = ranks.total(abs(a).sum(), abs(b).sum(), np.sign(a) @ np.sign(b))
        ratio = (
            np.copysign(above / below, sign)
            if abs(above - below) > NOISE * below
            else np.sign(sign)
        )
        a, b = (c[constraints] for c in _products(problem, matrix, rough * constraints))
        if not 0 < abs(ratio) < np.inf or _differ(ranks, a, b, diagonal[constraints] + abs(b)):
            return None
    scale = np.where(constraints, ratio, 1.0)
    if _differ(ranks, scale * row, column, sizes):
        return None
    if ratio == 1:
        return given
    copy = copies_of(matrix, matrix)[0]
    with as_vec(problem.layout, scale) as left:
        copy.diagonalScale(left)
    return Complement(copy, copy, given.row_scale * scale)


def _products(problem: Problem, matrix: PETSc.Mat, x: Array) -> tuple[Array, Array]:
    return times(problem, matrix, x), times(problem, matrix, x, transposed=True)


def _differ(ranks: Ranks, a: Array, b: Array, sizes: Array) -> bool:
    return ranks.any(~(abs(a - b) <= NOISE * sizes))
