"""What bounds do to a matrix K A K + D: K cuts the held unknowns off, and D is a diagonal."""

import numpy as np
from petsc4py import PETSc

from ..core.box import Box
from ..core.history import Restraint
from ..core.step import Complement
from ..numerics import Array, Mask
from ..petsc import native
from ..petsc.runtime import as_vec, copy_null_spaces, has_entries


def restrained(
    whole: Complement, restraint: Restraint, box: Box, is_users: bool
) -> tuple[Complement, Restraint]:
    """Apply a restraint. A held row keeps its diagonal, so a back-solve can move it a little."""
    (A, P, row_scale), problem, held = whole, box.problem, restraint.held
    if is_users:  # a callback may count on its own matrix to stay as it is
        A, P = copies_of(A, P)
    scale, springs = row_scale * box.signs, restraint.springs
    stiffness = np.where(box.is_bounded, abs(_diagonal_of(P, problem.layout) / scale), 0)
    usable = (stiffness > 0) & (stiffness < np.inf)
    total, count = problem.ranks.total(stiffness[usable].sum(), usable.sum())
    typical = total / count if count else 1.0
    if restraint.is_tethered:  # together they are as stiff as one node, and so as the body
        springs = box.is_bounded * typical / max(count, 1)
    added = np.where(held, np.where(usable, stiffness, typical), 0 if springs is None else springs)
    matrix = _changed(A, problem.layout, held, scale * added)
    other = matrix if P == A else _changed(P, problem.layout, held, scale * added)
    restraint = restraint._replace(springs=springs, stiffness=stiffness)
    return Complement(matrix, other, row_scale), restraint


def _diagonal_of(matrix: PETSc.Mat, layout: PETSc.Vec) -> Array:
    """Return the diagonal, or else its mean as a rough vector shows it."""
    with as_vec(layout, 0.0) as result:
        if matrix.getType() not in ("mffd", "shell"):
            return np.array(matrix.getDiagonal(result).array_r)
        rough = np.random.default_rng(0).choice([-1.0, 1.0], layout.getLocalSize())
        with as_vec(layout, rough) as probe:
            matrix.mult(probe, result)
            return np.full_like(rough, result.dot(probe) / layout.getSize())


def _changed(matrix: PETSc.Mat, layout: PETSc.Vec, held: Mask, diagonal: Array) -> PETSc.Mat:
    """Return K A K + D. That is the matrix itself, changed in place, if it has entries."""
    if not has_entries(matrix):
        shell = _Restrained(matrix, held, diagonal)
        return PETSc.Mat().createPython(matrix.getSizes(), shell, matrix.comm).setUp()
    with as_vec(layout, (~held).astype(float)) as kept:
        if kept.min()[1] == 0:
            matrix.diagonalScale(kept, kept)
    with as_vec(layout, diagonal) as values:
        _add(matrix, values)
    return matrix


def _add(matrix: PETSc.Mat, values: PETSc.Vec) -> None:
    """Add to the diagonal. The rows of a multiplier, which get nothing, may have no room for it."""
    if not values.norm(PETSc.NormType.INFINITY):
        return
    if matrix.getType() == "nest":
        for number, rows in enumerate(matrix.getNestISs()[0]):
            part = values.getSubVector(rows)
            if block := matrix.getNestSubMatrix(number, number):
                _add(block, part)
            values.restoreSubVector(rows, part)
        matrix.stateIncrease()
    elif matrix.getType() == "is":
        matrix.setDiagonal(values, PETSc.InsertMode.ADD_VALUES)
    else:
        some = np.flatnonzero(values.array_r)
        rows = (some + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)[:, None]
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # for a pressure
        matrix.setValuesRCV(rows, rows, values.array_r[some, None], PETSc.InsertMode.ADD_VALUES)
        matrix.assemble()


def copies_of(A: PETSc.Mat, P: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return copies of a Jacobian's two matrices that may be changed. They may be one."""
    return (copy := _copy_of(A)), copy if P == A else _copy_of(P)


def _copy_of(matrix: PETSc.Mat) -> PETSc.Mat:
    """One copy is kept with the matrix, so that a factorisation can keep its symbolic part."""
    if not has_entries(matrix):
        return matrix
    pattern, copy = native.pattern_of(matrix), matrix.query("auxflow_copy")
    if copy and copy.getAttr("auxflow_patterns") == (pattern, native.pattern_of(copy)):
        matrix.copy(copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    else:
        matrix.compose("auxflow_copy", copy := matrix.duplicate(copy=True))
        copy.setAttr("auxflow_patterns", (pattern, native.pattern_of(copy)))
    copy_null_spaces(matrix, copy)
    return copy


class _Restrained:
    """K A K + D for a matrix that can only multiply."""

    def __init__(self, matrix: PETSc.Mat, held: Mask, diagonal: Array) -> None:
        self._matrix, self._kept, self._diagonal = matrix, ~held, diagonal

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with as_vec(x, self._kept * x.array_r) as part:
            self._matrix.mult(part, y)
        y.array_w[:] = self._kept * y.array_r + self._diagonal * x.array_r

    def getDiagonal(self, _: PETSc.Mat, result: PETSc.Vec) -> None:
        result.array_w[:] = self._kept * _diagonal_of(self._matrix, result) + self._diagonal
