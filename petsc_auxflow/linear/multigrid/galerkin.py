"""The matrix PᵀAP of the space of degree 1, whose pattern is found once."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...numerics import HALF_DIGITS, Array, Index, Mask
from ...petsc.blocks import rows_of
from ...petsc.storage import block_size, sheets_of
from .entries import block_entries, pattern
from .space import Space, matrix_of, values_at


class Galerkin:
    """Coarse functions that do not vanish on the Dirichlet rows, or lack a row, are left out of P.

    Their rows of the coarse matrix get a diagonal entry, so that each vertex keeps a whole block.
    """

    def __init__(self, matrix: PETSc.Mat, space: Space, fixed: Mask) -> None:
        size, comm, owned = space.components, matrix.comm, space.vertices.shape[0]
        whole = sparse.kron(space.weights, sparse.eye_array(size), "csr")[space.order]
        block = matrix.getBlockSize(), size
        self.interpolation = P = matrix_of(whole, owned * size, comm, block)
        self._held, marks = P.createVecs()
        marks.array_w[:] = fixed
        P.multTranspose(marks, self._held)
        marks.array_w[:] = ~fixed & (whole.max(axis=1).toarray().ravel() > 1 - HALF_DIGITS)
        P.multTranspose(marks, kept := self._held.duplicate())
        self._is_left_out = (self._held.array_r != 0) | (kept.array_r == 0)
        kept.array_w[:] = ~self._is_left_out
        P.diagonalScale(R=kept)
        self.unknowns = round(kept.sum())
        has_blocks = block_size(matrix) > 1
        self._blocks = _BlockProduct(matrix, space, kept.array_r) if has_blocks else None
        self.matrix = self._blocks.matrix if self._blocks else PETSc.Mat()
        self._modes = PETSc.NullSpace()
        if size == space.vertices.shape[1] > 1:
            points = PETSc.Vec().createWithArray(space.vertices.flatten(), bsize=size, comm=comm)
            self._modes.createRigidBody(points)

    def update(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the coarse matrix for the present values of the matrix."""
        if self._blocks:
            self._blocks.update(matrix)
        else:
            matrix.ptap(self.interpolation, result=self.matrix)
        diagonal = self.matrix.getDiagonal(self._held)
        diagonal.array_w[self._is_left_out] = diagonal.sum() / diagonal.size or 1
        self.matrix.setDiagonal(diagonal)
        self.matrix.setNearNullSpace(self._modes)
        return self.matrix


class _BlockProduct:
    """PETSc has no PᵀAP for BAIJ. As P treats all components alike, its blocks are sums of A's.

    The sums are kept as sparse matrices, from A's blocks to AP's and from those to the result's.
    """

    def __init__(self, matrix: PETSc.Mat, space: Space, kept: Array) -> None:
        size, comm, weights = space.components, matrix.comm, space.weights
        self._steps, places = [], []
        for part in sheets_of(matrix):
            right = _rows_at(weights, part.numbers(), len(space.vertices), comm)
            first, (nodes, columns) = _summing(part.rows(), right, part.columns, weights.shape)
            second, (columns, rows) = _summing(columns, weights, nodes, weights.shape[1:] * 2)
            self._steps.append((first, second))
            places.append(block_entries(rows, columns, size))
        rows, columns = map(np.concatenate, zip(*places, strict=True))
        self._is_kept = values_at(kept > 0, rows, comm) & values_at(kept > 0, columns, comm)
        self.matrix = pattern(kept.size, size, rows, columns, comm)

    def update(self, matrix: PETSc.Mat) -> None:
        parts = zip(self._steps, sheets_of(matrix), strict=True)
        sums = [second @ (first @ part.tiles()) for (first, second), part in parts]
        self.matrix.setValuesCOO(np.concatenate(sums).ravel() * self._is_kept)


def _summing(
    kept: Index, weights: sparse.csr_array, nodes: Index, shape: tuple[int, ...]
) -> tuple[sparse.csc_array, tuple[Index, Index]]:
    """Return what adds each block (kept, node) to the blocks (kept, vertex), and their places."""
    spread = weights[nodes]
    rows = np.repeat(kept, np.diff(spread.indptr))
    places = sparse.csr_array((np.ones(rows.size, dtype=bool), (rows, spread.indices)), shape)
    places = sparse.csr_array((np.arange(places.nnz), places.indices, places.indptr), shape)
    targets = places[rows, spread.indices] if rows.size else rows
    columns = spread.data, targets.astype(spread.indptr.dtype), spread.indptr
    return sparse.csc_array(columns, (places.nnz, nodes.size)), places.tocoo().coords


def _rows_at(
    weights: sparse.csr_array, nodes: Index, vertices: int, comm: PETSc.Comm
) -> sparse.csr_array:
    """Return the weights of any nodes, by their global numbers."""
    if comm.size == 1:
        return weights
    whole = matrix_of(weights, vertices, comm)
    rows = PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(weights.shape[1], comm=PETSc.COMM_SELF)
    return rows_of(whole.createSubMatrices(rows, columns)[0])
