"""The blocks of an assembled (c, u) system, for PCSchur on its own."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..numerics import NOISE
from .runtime import NULL_SPACES, as_aij, raise_together

_LARGEST_BLOCK = 1000
"""No element has more unknowns in a cell, so a larger dense block is no cell's."""
_SMALL_BLOCK = 8
"""Up to this size, a block need not be stored densely."""


def rows_of(matrix: PETSc.Mat) -> sp.csr_array:
    """Return a copy of the owned rows, with global columns."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape)


class MatrixBlocks:
    """Splits a preconditioner's matrix into [[M, B], [C, K]], and forms K - C M⁻¹ B."""

    def __init__(self, pc: PETSc.PC, c: PETSc.IS | None) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        if matrix.getType() in ("python", "shell", "mffd"):
            raise AuxFlowError(
                "PCSchur needs an assembled matrix (aij or nest), not a matrix-free one."
            )
        self._c, *self._fields = _fields(pc, matrix, c)
        start, end = matrix.getOwnershipRange()
        rows = [field.indices for field in self._fields]
        together = np.sort(np.concatenate([self._c.indices, *rows]))
        fit = np.array_equal(together, np.arange(start, end))
        message = (
            "PCSchur: the index set of c must list each of its rows once, on the rank that owns it."
        )
        raise_together(pc.comm, None if fit else message)
        self._u = self._fields[0]
        if len(rows) > 1:
            self._u = PETSc.IS().createGeneral(np.concatenate(rows), comm=pc.comm)
        self._local = self._c.indices - start, self._u.indices - start
        self._states: list[int] = []

    def fits(self, pc: PETSc.PC) -> bool:
        """Tell whether the preconditioner still has the matrix that was split."""
        return bool(pc.getOperators()[1] == self._matrix)

    def is_stale(self) -> bool:
        """Tell whether a block has changed, which a nested matrix does not report."""
        return self._states != [block.stateGet() for block in self._nested()]

    def update(self) -> PETSc.Mat:
        """Read the blocks' present values, and return the complement."""
        matrix, c, u = as_aij(self._matrix), self._c, self._u
        self._inverse, self._block_size = _invert(matrix.createSubMatrix(c, c))
        self._upper, self._lower = matrix.createSubMatrix(c, u), matrix.createSubMatrix(u, c)
        complement = matrix.createSubMatrix(u, u)
        product = self._lower.matMult(self._inverse.matMult(self._upper))
        complement.axpy(-1, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._r_c, self._work = self._inverse.createVecs()
        self.u, self._r_u = complement.createVecs()
        self._pass_null_spaces(complement)
        self._states = [block.stateGet() for block in self._nested()]
        return complement

    def configure(self, ksp: PETSc.KSP) -> None:
        """Read the inner solver's options, and tell a fieldsplit of the remaining fields."""
        ksp.setFromOptions()
        start = self.u.getOwnershipRange()[0]
        for number, field in enumerate(self._fields if len(self._fields) > 1 else []):
            rows = PETSc.IS().createStride(field.getLocalSize(), start, 1, comm=ksp.comm)
            rows.setBlockSize(field.getBlockSize())
            for name in ("nullspace", "nearnullspace"):
                rows.compose(name, field.query(name))
            ksp.getPC().setFieldSplitIS((str(number), rows))
            start += field.getLocalSize()

    def describe(self) -> str:
        """Say what was eliminated."""
        shape = "diagonal" if self._block_size <= 1 else f"in blocks of up to {self._block_size}"
        return f"eliminates {self._c.getSize()} unknowns exactly; their matrix is {shape}"

    def split(self, x: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Return the parts of a vector."""
        values = x.getArray(readonly=True)
        for part, rows in zip((self._r_c, self._r_u), self._local, strict=True):
            part.array_w[:] = values[rows]
        return self._r_c, self._r_u

    def join(self, c: PETSc.Vec, u: PETSc.Vec, y: PETSc.Vec) -> None:
        """Put the parts of a vector together."""
        with y as values:
            for part, rows in zip((c, u), self._local, strict=True):
                values[rows] = part.array_r

    def eliminate(self, r_c: PETSc.Vec, r_u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        (self._inverse.multTranspose if transpose else self._inverse.mult)(r_c, self._work)
        self._work.scale(-1)
        (self._upper.multTransposeAdd if transpose else self._lower.multAdd)(self._work, r_u, r_u)
        return r_u

    def recover(self, r_c: PETSc.Vec, u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        (self._lower.multTranspose if transpose else self._upper.mult)(u, self._work)
        r_c.axpy(-1, self._work)
        (self._inverse.multTranspose if transpose else self._inverse.mult)(r_c, self._work)
        return self._work

    def _nested(self) -> list[PETSc.Mat]:
        shape = self._matrix.getNestSize() if self._matrix.getType() == "nest" else (0, 0)
        blocks = (self._matrix.getNestSubMatrix(i, j) for i, j in np.ndindex(shape))
        return [block for block in blocks if block]

    def _pass_null_spaces(self, complement: PETSc.Mat) -> None:
        """Use those of u's own block or index set, or else the u-parts of the whole matrix's."""
        pair = self._matrix.getType() == "nest" and len(self._fields) == 1
        block = self._matrix.getNestSubMatrix(1, 1) if pair else None
        for kind in NULL_SPACES:
            space = (block and getattr(block, f"get{kind}")()) or self._u.query(kind.lower())
            if not space and (whole := getattr(self._matrix, f"get{kind}")()):
                space = self._restrict(whole)
            if space:
                getattr(complement, f"set{kind}")(space)

    def _restrict(self, space: PETSc.NullSpace) -> PETSc.NullSpace:
        parts = [self.split(vector)[1].copy() for vector in space.getVecs()]
        if space.hasConstant():
            parts.append(self.u.duplicate())
            parts[-1].set(1)
        basis: list[PETSc.Vec] = []
        for part in parts:
            size = part.norm()
            for other in basis:
                part.axpy(-part.dot(other), other)
            if part.normalize() > NOISE * size:
                basis.append(part)
        return PETSc.NullSpace().create(vectors=basis, comm=space.comm)


def _fields(pc: PETSc.PC, matrix: PETSc.Mat, c: PETSc.IS | None) -> list[PETSc.IS]:
    """Return the rows of each field, c first."""
    if c := c or pc.query("auxflow_c") or matrix.query("auxflow_c"):
        others = np.setdiff1d(np.arange(*matrix.getOwnershipRange()), c.indices)
        return [c, PETSc.IS().createGeneral(others.astype(PETSc.IntType), comm=pc.comm)]
    fields = []
    if matrix.getType() == "nest":
        fields = matrix.getNestISs()[0]
    elif dm := pc.getDM():
        fields = dm.createFieldDecomposition()[1] or []
    if len(fields) < 2:
        raise AuxFlowError(
            "PCSchur cannot tell which rows are c's. Give it a MatNest or a mixed space with c "
            'first, call pc.getPythonContext().setIS(rows), or compose an IS as "auxflow_c".'
        )
    return list(fields)


def _invert(matrix: PETSc.Mat) -> tuple[PETSc.Mat, int]:
    """Return the inverse of a block-diagonal matrix, and the size of its largest block."""
    start, end = matrix.getOwnershipRange()
    stored = rows_of(matrix)
    local = stored[:, start:end].tocoo()
    count, labels = sp.csgraph.connected_components(local != 0, directed=False)
    sizes = np.bincount(labels, minlength=count)
    inside = labels[local.row] == labels[local.col]
    dense = np.bincount(labels[local.row[inside]], minlength=count) == sizes**2
    cellwise = np.where(dense, sizes <= _LARGEST_BLOCK, (sizes <= _SMALL_BLOCK) & (count > 1))
    fault, inverse = None, sp.csr_array(local.shape)
    if np.count_nonzero(local.data) != np.count_nonzero(stored.data) or not cellwise.all():
        fault = (
            "is neither diagonal nor block-diagonal by cells, so it has no sparse inverse. "
            "Put c first, and in a discontinuous or a quadrature space."
        )
    else:
        try:
            inverse = _invert_blocks(local.tocsr(), labels, sizes)
        except np.linalg.LinAlgError:
            fault = "is singular, or holds NaN."
    raise_together(matrix.comm, fault and f"PCSchur: the block of c {fault}")
    csr = (inverse.indptr, inverse.indices + start)
    csr = (*(a.astype(PETSc.IntType) for a in csr), inverse.data)
    result = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    return result, matrix.comm.tompi4py().allreduce(int(sizes.max(initial=0)), op=max)


def _invert_blocks(matrix: sp.csr_array, labels: np.ndarray, sizes: np.ndarray) -> sp.csr_array:
    """Invert all blocks of one size together."""
    order = np.argsort(labels, kind="stable")
    inverse = sp.csr_array(matrix.shape)
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = np.linalg.inv(matrix[rows, columns].reshape(-1, size, size))
        if not np.isfinite(blocks).all():
            raise np.linalg.LinAlgError
        inverse += sp.csr_array((blocks.ravel(), (rows, columns)), shape=matrix.shape)
    inverse.sort_indices()
    return inverse
