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
        sites = [s for s in lifting.sites if s.term.invariant.of_gradient and s.on_cells]
        a, b = lifting.constraint_factors
        mass = -a * b * lifting.row_scale * firedrake.inner(trial, test)
        forms = [site.integrate(mass / site.m) for site in sites]
        covered = [region for site in sites for region in site.term.integral.subdomain_id()]
        if "otherwise" not in covered:
            # Elsewhere the fluid is Newtonian, with the viscosity that MassInvPC is given.
            mu = self.get_appctx(pc).get("mu", 1.0)
            forms += [
                mass / mu * firedrake.dx,
                *(-mass / mu * firedrake.dx(r) for r in set(covered)),
            ]
        return sum(forms), bcs
