"""PCViscousMass, the pressure preconditioner of the Stokes preset."""

import firedrake as fd
import ufl
from petsc4py import PETSc

from ...linear.multigrid.pressure import excess


class PCViscousMass(fd.MassInvPC):
    """Approximates the pressure's Schur complement by a mass matrix over AuxFlow's viscosity.

        -fieldsplit_1_pc_type python -fieldsplit_1_pc_python_type petsc_auxflow.PCViscousMass

    Its inner PC has the prefix `Mp_`. Where nothing is lifted, it is Firedrake's MassInvPC.
    """

    def form(self, pc: PETSc.PC, test: fd.Argument, trial: fd.Argument) -> tuple[ufl.Form, None]:
        """Return the weighted mass matrix, and its boundary conditions."""
        plain, bcs = super().form(pc, test, trial)
        lifting = self.get_appctx(pc).get("auxflow_lifting")
        if lifting is None:
            return plain, bcs
        return lifting.viscous_mass(test, trial, self.get_appctx(pc).get("mu", 1.0)), bcs

    def setUp(self, pc: PETSc.PC) -> None:
        """Assemble the matrix, and find the rows on which it is too large."""
        super().setUp(pc)
        is_lifted = "auxflow_lifting" in self.get_appctx(pc)
        self._excess = excess(pc, self.P.petscmat.getDiagonal().array_r) if is_lifted else 0.0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inner PC, and mend those rows."""
        super().apply(pc, x, y)
        y.array[:] += self._excess * x.array_r
