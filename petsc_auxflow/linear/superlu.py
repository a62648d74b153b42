"""A direct solver for a PETSc that has none which pivots. It is SciPy's SuperLU."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from ..numerics import LAST_DIGITS
from ..petsc.blocks import rows_of
from ..petsc.runtime import as_aij

_SWEEPS = 6
"""Each takes the root of what is left between the sizes of the rows, or of the columns."""
_PIVOT = 0.01
"""A diagonal of this share of its column is taken, as by MUMPS. That keeps the factor sparse."""


class SuperLU:
    """Each rank factorises the whole matrix."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Scale the matrix and factorise it. Round-off on the diagonal allows for a null space."""
        own = rows_of(as_aij(pc.getOperators()[1]))
        matrix = sparse.vstack(pc.comm.tompi4py().allgather(own), "csr")
        self._scales = np.ones((2, matrix.shape[0]))
        for _ in range(_SWEEPS):
            sizes = np.array([abs(matrix).max(axis=axis).toarray().ravel() for axis in (1, 0)])
            self._scales *= (step := np.where(sizes > 0, sizes, 1) ** -0.5)
            matrix = sparse.diags_array(step[0]) @ matrix @ sparse.diags_array(step[1])
        matrix = sparse.csc_array(matrix + LAST_DIGITS * sparse.eye_array(matrix.shape[0]))
        ordering = "MMD_AT_PLUS_A" if np.all(abs(matrix.diagonal()) > _PIVOT) else "COLAMD"
        try:
            self._factor = splu(matrix, ordering, _PIVOT)
        except RuntimeError:
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        """Solve."""
        before, after = self._scales[::-1] if transposed else self._scales
        whole = np.concatenate(pc.comm.tompi4py().allgather(x.array_r))
        solution = after * self._factor.solve(before * whole, "T" if transposed else "N")
        y.array_w[:] = solution[slice(*y.getOwnershipRange())]

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve with the transpose."""
        self.apply(pc, x, y, transposed=True)
