"""What a preconditioner has to know of the space that its matrix acts on."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ...numerics import HALF_DIGITS, Array, Index
from ...petsc.blocks import rows_of

T = TypeVar("T", bound=np.generic)


@dataclass(frozen=True)
class Space:
    """A continuous Lagrange space, and the one of degree 1 inside it, as one rank has them."""

    weights: sparse.csr_array
    """The value, at each owned node, of each vertex's basis function. Its columns are global."""
    components: int
    vertices: Array
    """The coordinates of the owned vertices."""
    cells: Index
    """The global numbers of the vertices of each owned cell."""
    corners: Array
    """Their coordinates as that cell has them, which on a periodic mesh may be others."""
    order: Index
    """For each row of the matrix, its place when the components of each node are together."""

    def per_row(self, values: Array) -> Array:
        """Repeat a value of each node for each of its rows."""
        return np.repeat(values, self.components)[self.order]


def weights_of(interpolation: PETSc.Mat) -> sparse.csr_array:
    """Return the owned rows of an interpolation, less the entries that are round-off."""
    weights = rows_of(interpolation)
    weights.data[abs(weights.data) < HALF_DIGITS] = 0
    weights.eliminate_zeros()
    return weights


def matrix_of(
    rows: sparse.csr_array, columns: int, comm: PETSc.Comm, block: tuple[int, int] = (1, 1)
) -> PETSc.Mat:
    """Return the matrix that has these owned rows, and so many owned columns."""
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (columns, None)
    return PETSc.Mat().createAIJ(sizes, block, csr=csr, comm=comm)


def values_at(owned: NDArray[T], numbers: Index, comm: PETSc.Comm) -> NDArray[T]:
    """Return some entries of a distributed array, by their global numbers."""
    if comm.size == 1:
        return owned[numbers]
    wanted, places = np.unique(numbers, return_inverse=True)
    whole = PETSc.Vec().createWithArray(owned.astype(float), comm=comm)
    found = PETSc.Vec().createSeq(wanted.size)
    rows = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(whole, rows, found, None)
    scatter(whole, found)
    scatter.destroy(), whole.destroy()
    return found.array_r.astype(owned.dtype)[places].reshape(numbers.shape)
