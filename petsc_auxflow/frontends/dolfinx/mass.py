"""The matrix of PCViscousMass."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...numerics import Index
from ..once import once
from .quadrature import DolfinxLifting


class PressureMass:
    """The mass matrix of the second field over the viscosity, assembled when it is asked for."""

    def __init__(self, lifting: DolfinxLifting) -> None:
        self._lifting, self.is_stale = lifting, True

    @property
    def is_used(self) -> bool:
        """Whether PCViscousMass has asked for it, and so cannot serve the user's Jacobian."""
        return "made _parts" in vars(self)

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
