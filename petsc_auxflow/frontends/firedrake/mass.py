"""PCViscousMass, the pressure preconditioner of the Stokes preset."""

from typing import Any

import firedrake
from petsc4py import PETSc


class PCViscousMass(firedrake.MassInvPC):
    """Approximates the pressure's Schur complement by a mass matrix over AuxFlow's viscosity.

        -fieldsplit_1_pc_type python -fieldsplit_1_pc_python_type petsc_auxflow.PCViscousMass

    Its inner PC has the prefix `Mp_`. Where nothing is lifted, it is Firedrake's MassInvPC.
    """

    def form(self, pc: PETSc.PC, test: Any, trial: Any) -> tuple[Any, Any]:
        """Return the weighted mass matrix, and its boundary conditions."""
        plain, bcs = super().form(pc, test, trial)
        lifting = self.get_appctx(pc).get("auxflow_lifting")
        if lifting is None:
            return plain, bcs
        return lifting.viscous_mass(test, trial, self.get_appctx(pc).get("mu", 1.0)), bcs
