"""PCViscousMass, the pressure preconditioner of the Stokes preset."""

import firedrake as fd
import ufl
from petsc4py import PETSc

from ...linear.multigrid.pressure import Supplement


class PCViscousMass(fd.MassInvPC):
    """Approximates the pressure's Schur complement by a mass matrix over AuxFlow's viscosity.

        -fieldsplit_1_pc_type python -fieldsplit_1_pc_python_type petsc_auxflow.PCViscousMass

    Its inner PC has the prefix `Mp_`. Where nothing is lifted, it is Firedrake's MassInvPC.
    """

    _supplement: Supplement | None = None

    def form(self, pc: PETSc.PC, test: fd.Argument, trial: fd.Argument) -> tuple[ufl.Form, None]:
        """Return the weighted mass matrix, and its boundary conditions."""
        plain, bcs = super().form(pc, test, trial)
        lifting = self.get_appctx(pc).get("auxflow_lifting")
        if lifting is None:
            return plain, bcs
        return lifting.viscous_mass(test, trial, self.get_appctx(pc).get("mu", 1.0)), bcs

    def setUp(self, pc: PETSc.PC) -> None:
        """Assemble the matrix. What it lacks is found once the velocity's solver is ready."""
        super().setUp(pc)
        self._supplement, self._is_stale = self._supplement or Supplement(), True

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inner PC, and add the rest."""
        assert self._supplement is not None
        if self._is_stale:
            if "auxflow_lifting" in self.get_appctx(pc):
                self._supplement.update(pc, self.P.petscmat.getDiagonal().array_r)
            else:  # the user's own mass has a sign and a scale that nothing tells
                self._supplement = Supplement()
            self._is_stale = False
        super().apply(pc, x, y)
        y.array[:] += self._supplement.apply(pc, x.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Show both."""
        super().view(pc, viewer)
        if viewer and self._supplement:
            self._supplement.view(viewer)
