"""PCViscousMass, where no Firedrake makes its matrix."""

from contextvars import ContextVar
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ...numerics import Index
from ...petsc.runtime import as_vec, with_error_text
from .pressure import Supplement, stand_in_for_mass


class Mass(Protocol):
    """The pressure's mass matrix over the viscosity, as a front end makes it."""

    def present(self) -> tuple[PETSc.Mat, Index] | None:
        """Return the matrix, and the row of it that each entry of the split belongs to."""


MASS: ContextVar[Mass] = ContextVar("mass")
"""The one that PCViscousMass uses, since a PC has no way to find its solver."""


class PCViscousMass:
    """Approximates the pressure's Schur complement by a mass matrix over AuxFlow's viscosity.

        -fieldsplit_1_pc_type python -fieldsplit_1_pc_python_type petsc_auxflow.PCViscousMass

    Its inner PC has the prefix `Mp_`. Where nothing is lifted, it takes a diagonal from the blocks.
    """

    def __init__(self) -> None:
        self._inner: PETSc.PC | None = None
        self._order: Index | None = None
        self._supplement = Supplement()

    def setUp(self, pc: PETSc.PC) -> None:
        """Note that the matrix has changed."""
        self._order = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inner PC of the mass matrix."""
        order = self._order = self._make(pc) if self._order is None else self._order
        assert self._inner is not None
        with as_vec(x, 0.0) as given, as_vec(x, 0.0) as found:
            given.array_w[order] = x.array_r
            self._inner.apply(given, found)
            y.array_w[:] = found.array_r[order] + self._supplement.apply(pc, x.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the inner PC."""
        if self._inner is not None:
            self._inner.view(viewer)
            self._supplement.view(viewer)

    def _make(self, pc: PETSc.PC) -> Index:
        with with_error_text():
            found = (mass := MASS.get(None)) and mass.present()
        matrix, order = found or (None, np.arange(pc.getOperators()[0].getLocalSize()[0]))
        matrix = stand_in_for_mass(pc, matrix, order)
        if self._inner is None or self._inner.getOperators()[1] != matrix:
            self._inner = PETSc.PC().create(pc.comm)
            self._inner.incrementTabLevel(1, parent=pc)
            self._inner.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}Mp_")
            self._inner.setOperators(matrix)
            self._inner.setFromOptions()
        self._inner.setOperators(matrix)  # which has it set up again if the values have changed
        self._supplement.update(pc, matrix.getDiagonal().array_r[order])
        return order
