"""PCViscousMass, the pressure preconditioner of the Stokes preset."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...linear.multigrid.pressure import excess
from ...numerics import Array, Index
from ...petsc.runtime import as_vec, with_error_text
from ..once import once
from .quadrature import DolfinxLifting

_LENT: ContextVar["PressureMass"] = ContextVar("mass")
"""DOLFINx has no DM, by which a PC could find its solver."""


class PressureMass:
    """The mass matrix of the second field over the viscosity, assembled when it is asked for."""

    def __init__(self, lifting: DolfinxLifting) -> None:
        self._lifting, self.is_stale = lifting, True

    @property
    def is_used(self) -> bool:
        """Whether PCViscousMass has asked for it, and so cannot serve the user's Jacobian."""
        return "made _parts" in vars(self)

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Make this the one that PCViscousMass uses."""
        token = _LENT.set(self)
        try:
            yield
        finally:
            _LENT.reset(token)

    @once
    def _parts(self) -> tuple[fem.Form, PETSc.Mat, Index]:
        lifting = self._lifting
        if len(lifting.layout.fields) != 2:
            raise AuxFlowError("PCViscousMass needs two fields: a velocity, and then a pressure.")
        form = lifting.pressure_mass()
        return form, create_matrix(form), np.argsort(lifting.layout.fields[1].rows)

    def present(self) -> tuple[PETSc.Mat, Index]:
        """Return the matrix, and the row of it that each entry of the split belongs to."""
        form, matrix, order = self._parts()
        if self.is_stale:
            matrix.zeroEntries()
            assemble_matrix(matrix, form).assemble()
            self.is_stale = False
        return matrix, order


class PCViscousMass:
    """Approximates the pressure's Schur complement by a mass matrix over AuxFlow's viscosity.

        -fieldsplit_1_pc_type python -fieldsplit_1_pc_python_type petsc_auxflow.PCViscousMass

    Its inner PC has the prefix `Mp_`.
    """

    _inner: PETSc.PC | None = None
    _excess: Array | float | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Note that the matrix has changed."""
        self._excess = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inner PC of the mass matrix."""
        with with_error_text():
            if (mass := _LENT.get(None)) is None:
                raise AuxFlowError("Under DOLFINx, PCViscousMass needs a viscosity that is lifted.")
            matrix, order = mass.present()
        if self._inner is None or self._inner.getOperators()[1] != matrix:
            self._inner = PETSc.PC().create(pc.comm)
            self._inner.incrementTabLevel(1, parent=pc)
            self._inner.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}Mp_")
            self._inner.setOperators(matrix)
            self._inner.setFromOptions()
        self._inner.setOperators(matrix)  # which has it set up again if the values have changed
        if self._excess is None:
            self._excess = excess(pc, matrix.getDiagonal().array_r[order])
        with as_vec(x, 0.0) as given, as_vec(x, 0.0) as found:
            given.array_w[order] = x.array_r
            self._inner.apply(given, found)
            y.array_w[:] = found.array_r[order] + self._excess * x.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the inner PC."""
        if self._inner is not None:
            self._inner.view(viewer)
