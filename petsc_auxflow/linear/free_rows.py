"""A PC that factorises only the rows that no bound holds."""

import numpy as np
from petsc4py import PETSc

from ..numerics import Mask
from ..numerics.points import Ranks
from ..petsc.runtime import global_rows


class FreeRows:
    """The held rows and columns of its matrix have nothing but a diagonal."""

    def __init__(self) -> None:
        self.pc, self._part = PETSc.PC(), PETSc.Mat()
        self._free: Mask = np.empty(0, bool)
        self._kind = "", ""

    def follow(self, users: PETSc.PC, kind: str, held: Mask) -> None:
        """Prepare for a new matrix, with the package of the user's factorisation."""
        both = kind, users.getFactorSolverType()
        is_new = both != self._kind or not np.array_equal(~held, self._free)
        if Ranks(users.comm.tompi4py()).any(is_new):
            self.pc.destroy(), self._part.destroy()
            self._free, self._kind = ~held, both
            self.pc.create(users.comm).setOptionsPrefix(users.getOptionsPrefix())
            self.pc.setType(kind)
            self.pc.setFactorSolverType(both[1])

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise. The symbolic part lasts while the same rows are held."""
        matrix = pc.getOperators()[1]
        rows = PETSc.IS().createGeneral(global_rows(self._free, matrix), pc.comm)
        self._part = matrix.createSubMatrix(rows, rows, self._part)
        self._diagonal, self._vectors = matrix.getDiagonal().array_r.copy(), self._part.createVecs()
        self.pc.setOperators(self._part)
        self.pc.setUp()
        pc.setFailedReason(self.pc.getFailedReason())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve."""
        given, found = self._vectors
        given.array_w[:] = x.array_r[self._free]
        self.pc.apply(given, found)
        y.array_w[:] = x.array_r / np.where(self._free, 1, self._diagonal)
        y.array[self._free] = found.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the factorisation."""
        self.pc.view(viewer)
