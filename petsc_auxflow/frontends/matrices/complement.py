"""The Schur complement as a product of matrices, with its symbolic part done once."""

import numpy as np
from petsc4py import PETSc

from ...numerics import Array

_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
_DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


class Complement:
    """S = Dᵀ W D + other terms, where W has the block w (m I + k g gᵀ) at each point."""

    def __init__(self, strain: PETSc.Mat, components: int) -> None:
        self._strain = strain
        start, end = strain.getOwnershipRange()
        rows = np.arange(start, end, dtype=PETSc.IntType).reshape(-1, components)
        self._pointers = components * np.arange(end - start + 1, dtype=PETSc.IntType)
        self._columns = np.tile(rows, components).ravel()
        sizes = strain.getSizes()[0]
        csr = (self._pointers, self._columns)
        self._blocks = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=strain.comm)
        self._product: PETSc.Mat | None = None
        self._matrix: PETSc.Mat | None = None
        self._state = -1

    def assemble(
        self,
        g: Array,
        m: Array,
        k: Array,
        others: list[tuple[float, PETSc.Mat]],
        dirichlet: PETSc.Vec,
    ) -> PETSc.Mat:
        """Return S for weighted m and k. `dirichlet` is the diagonal on those rows, else zero."""
        blocks = (k[:, None] * g)[:, :, None] * g[:, None, :]
        blocks += m[:, None, None] * np.eye(g.shape[1])
        self._blocks.setValuesCSR(self._pointers, self._columns, blocks.ravel())
        self._blocks.assemble()
        if self._state != self._strain.stateGet():  # its pattern may have changed with its values
            self._state, self._product, self._matrix = self._strain.stateGet(), None, None
            self._aij = _as_aij(self._strain)
        self._product = self._blocks.ptap(self._aij, result=self._product)
        parts = [(1.0, self._product), *((scale, _as_aij(part)) for scale, part in others)]
        if self._matrix is None:
            self._matrix = _union([part for _, part in parts], dirichlet)
        matrix = self._matrix
        matrix.zeroEntries()
        for scale, part in parts:
            matrix.axpy(scale, part, _SUBSET)
        rows = np.flatnonzero(dirichlet.array_r) + dirichlet.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 0.0)
        matrix.setDiagonal(dirichlet, PETSc.InsertMode.ADD_VALUES)
        return matrix


def _as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    return (
        matrix if matrix.getType() in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat())
    )


def _union(parts: list[PETSc.Mat], like: PETSc.Vec) -> PETSc.Mat:
    """Return a matrix with room for the diagonal and for every part."""
    sizes = like.getSizes()
    diagonal = np.arange(sizes[0] + 1, dtype=PETSc.IntType)
    csr = (diagonal, diagonal[:-1] + like.getOwnershipRange()[0], np.ones(sizes[0]))
    matrix = PETSc.Mat().createAIJ((sizes, sizes), like.getBlockSize(), csr=csr, comm=like.comm)
    for part in parts:
        matrix.axpy(1.0, part, _DIFFERENT)
    matrix.setBlockSize(like.getBlockSize())
    # A callback's matrix may gain entries later.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    return matrix
