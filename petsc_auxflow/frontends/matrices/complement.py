"""The Schur complement as a product of matrices, with its symbolic part done once."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...numerics import NOT_ZERO, Array, Mask
from ...petsc.blocks import rows_of
from ...petsc.runtime import as_aij, global_rows

_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
_DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


class Product:
    """S = Dᵀ W D + other terms, where W has the block w (m I + k g gᵀ) at each point."""

    def __init__(self, strain: PETSc.Mat, components: int, like: PETSc.Vec) -> None:
        self._strain, self._diagonal = strain, like.duplicate()
        start, end = strain.getOwnershipRange()
        rows = np.arange(start, end, dtype=PETSc.IntType).reshape(-1, components)
        self._pointers = components * np.arange(end - start + 1, dtype=PETSc.IntType)
        self._columns = np.tile(rows, components).ravel()
        sizes = strain.getSizes()[0]
        csr = (self._pointers, self._columns)
        self._blocks = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=strain.comm)
        self._product: PETSc.Mat | None = None
        self._matrix: PETSc.Mat | None = None
        self._subassembled: PETSc.Mat | None = None
        self._state, self._shell = -1, PETSc.DMShell().create(strain.comm)

    def assemble(
        self,
        g: Array,
        m: Array,
        k: Array,
        others: list[tuple[float, PETSc.Mat]],
        fixed: Mask,
        pc: PETSc.PC,
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return S for weighted m and k, and S as the PC needs it.

        The `fixed` rows get a diagonal of typical size.
        """
        blocks = (k[:, None] * g)[:, :, None] * g[:, None, :]
        blocks += m[:, None, None] * np.eye(g.shape[1])
        self._blocks.setValuesCSR(self._pointers, self._columns, blocks.ravel())
        self._blocks.assemble()
        if self._state != self._strain.stateGet():  # its pattern may have changed with its values
            self._state, self._product, self._matrix = self._strain.stateGet(), None, None
            self._aij, self._subassembled = as_aij(self._strain), None
        self._product = self._blocks.ptap(self._aij, result=self._product)
        parts = [(1.0, self._product), *((scale, as_aij(part)) for scale, part in others)]
        if self._matrix is None:
            self._matrix = _union([part for _, part in parts], self._diagonal)
        matrix = self._matrix
        matrix.zeroEntries()
        for scale, part in parts:
            matrix.axpy(scale, part, _SUBSET)
        total = matrix.getDiagonal(self._diagonal).norm(PETSc.NormType.NORM_1)
        matrix.zeroRowsColumns(global_rows(fixed, matrix), typical := total / matrix.getSize()[0])
        if pc.getType() != "bddc":
            return matrix, matrix
        pc.setDM(self._shell)  # with a DMDA, it would expect that grid's subdomains
        return matrix, self._by_subdomains(others, fixed, typical)

    def _by_subdomains(
        self, others: list[tuple[float, PETSc.Mat]], fixed: Mask, typical: float
    ) -> PETSc.Mat:
        """Return S as a MATIS for BDDC: each rank's points make one subdomain."""
        start, end = self._diagonal.getOwnershipRange()
        strain, first = rows_of(self._aij), self._blocks.getOwnershipRange()[0]
        extras = [(scale, rows_of(as_aij(part))) for scale, part in others]
        touched = [np.arange(start, end), strain.indices, *(rows.indices for _, rows in extras)]
        unknowns = np.unique(np.concatenate(touched)).astype(PETSc.IntType)
        strain = strain[:, unknowns]
        local = strain.T @ rows_of(self._blocks)[:, first : first + strain.shape[0]] @ strain
        place = sp.eye(unknowns.size, end - start, -np.searchsorted(unknowns, start))
        for scale, rows in extras:
            half = place @ rows[:, unknowns] * (scale / 2)
            local = local + half + half.T
        local = sp.csr_array(local + NOT_ZERO * sp.eye(unknowns.size))  # stores the whole diagonal
        local.sort_indices()
        if self._subassembled is None:
            mapping = PETSc.LGMap().create(unknowns, comm=self._aij.comm)
            sizes = self._diagonal.getSizes()
            self._subassembled = PETSc.Mat().createIS(
                (sizes,) * 2, None, mapping, mapping, mapping.comm
            )
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        part = PETSc.Mat().createAIJ(local.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._subassembled.setISLocalMat(part)
        self._subassembled.assemble()
        self._subassembled.zeroRowsColumns(global_rows(fixed, self._diagonal), typical)
        return self._subassembled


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
