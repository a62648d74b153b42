"""Matrices that multigrid makes from the entries of another."""

from ctypes import POINTER, byref

import numpy as np
from petsc4py import PETSc

from ...numerics import Index
from ...petsc.native import Real, array_at, call
from ...petsc.storage import block_size, sheets_of


def renew_inverse_diagonal(matrix: PETSc.Mat) -> None:
    """Overwrite the inverse blocks that SOR uses. PETSc 3.25 keeps those of a BAIJ for ever."""
    if block_size(matrix) == 1 or PETSc.Sys.getVersion() >= (3, 26):
        return
    part = next(sheets_of(matrix))
    blocks = part.tiles()[part.rows() == part.columns].reshape(-1, part.width, part.width)
    call("MatInvertBlockDiagonal", part.handle, byref(kept := POINTER(Real)()))
    is_regular = np.linalg.slogdet(blocks).sign != 0
    inverses = array_at(kept, blocks.size).reshape(blocks.shape)
    inverses[is_regular] = np.linalg.inv(blocks[is_regular])


def block_entries(rows: Index, columns: Index, size: int) -> tuple[Index, Index]:
    """Return the row and the column of each entry of some blocks, in the order of `tiles`."""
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
