"""The entries of an AIJ or a BAIJ matrix, read where PETSc keeps them.

petsc4py would copy them row by row, which takes as long as several cycles of multigrid.
"""

import ctypes
from ctypes import POINTER, byref
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...numerics import Array, Index
from ...petsc.native import Int, Pointer, Real, array_at, call

TYPES = ("seqaij", "mpiaij", "seqbaij", "mpibaij")
_GETTERS = {"AIJ": "MatSeqAIJGetArrayRead", "BAIJ": "MatSeqBAIJGetArray"}


class MatrixPart(NamedTuple):
    """The blocks of the owned rows in the owned columns, or in the others. AIJ's are 1 × 1."""

    handle: ctypes.c_void_p
    size: int
    """The rows of a block."""
    starts: Index
    columns: Index
    """Numbered within the part."""
    numbers: Index
    """The global number of each such column."""
    getter: str
    """PETSc's function for the values."""

    def values(self) -> Array:
        """Return a row for each block, which has it column by column. It is not a copy."""
        call(self.getter, self.handle, byref(data := POINTER(Real)()))
        return array_at(data, self.columns.size * self.size**2).reshape(-1, self.size**2)

    def rows(self) -> Index:
        """Return the owned row of each block."""
        counts = np.diff(self.starts)
        return np.repeat(np.arange(counts.size, dtype=counts.dtype), counts)


def block_size(matrix: PETSc.Mat) -> int:
    """Return the size of the blocks that a matrix is stored in."""
    return int(matrix.getBlockSize()) if "baij" in matrix.getType() else 1


def parts_of(matrix: PETSc.Mat) -> list[MatrixPart]:
    """Return the parts of a matrix. They are valid for as long as its pattern stays."""
    size, kind = block_size(matrix), matrix.getType()[3:].upper()
    owned = np.arange(*(end // size for end in matrix.getOwnershipRangeColumn()))
    if matrix.getType().startswith("seq"):
        return [_part(Pointer(matrix.handle), kind, size, owned)]
    inner, outer, numbers, count = Pointer(), Pointer(), POINTER(Int)(), Int()
    call(f"MatMPI{kind}GetSeq{kind}", matrix, byref(inner), byref(outer), byref(numbers))
    call("MatGetSize", outer, None, byref(count))
    others = array_at(numbers, count.value // size)
    return [_part(inner, kind, size, owned), _part(outer, kind, size, others)]


def _part(handle: ctypes.c_void_p, kind: str, size: int, numbers: Index) -> MatrixPart:
    rows, starts, columns, done = Int(), POINTER(Int)(), POINTER(Int)(), ctypes.c_bool()
    flags = Int(0), ctypes.c_bool(False), ctypes.c_bool(size > 1)  # shift, symmetric, by blocks
    call("MatGetRowIJ", handle, *flags, byref(rows), byref(starts), byref(columns), byref(done))
    ends = array_at(starts, rows.value + 1)
    return MatrixPart(handle, size, ends, array_at(columns, ends[-1]), numbers, _GETTERS[kind])


def renew_inverse_diagonal(matrix: PETSc.Mat) -> None:
    """Overwrite the inverse blocks that SOR uses. PETSc 3.25 keeps those of a BAIJ for ever."""
    if block_size(matrix) == 1 or PETSc.Sys.getVersion() >= (3, 26):
        return
    part = parts_of(matrix)[0]
    blocks = part.values()[part.rows() == part.columns].reshape(-1, part.size, part.size)
    call("MatInvertBlockDiagonal", part.handle, byref(kept := POINTER(Real)()))
    is_regular = np.linalg.slogdet(blocks).sign != 0
    inverses = array_at(kept, blocks.size).reshape(blocks.shape)
    inverses[is_regular] = np.linalg.inv(blocks[is_regular])


def block_entries(rows: Index, columns: Index, size: int) -> tuple[Index, Index]:
    """Return the row and the column of each entry of some blocks, in the order of `values`."""
    within_column, within_row = np.divmod(np.arange(size * size, dtype=PETSc.IntType), size)
    return (
        (rows.astype(PETSc.IntType)[:, None] * size + within_row).ravel(),
        (columns.astype(PETSc.IntType)[:, None] * size + within_column).ravel(),
    )


def pattern(owned: int, block: int, rows: Index, columns: Index, comm: PETSc.Comm) -> PETSc.Mat:
    """Return a square AIJ matrix that `setValuesCOO` fills at these places, unless negative."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((owned, None),) * 2, block)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix
