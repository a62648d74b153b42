"""The pressure preconditioners that PCViscousMass is compared with."""

from typing import Any

import firedrake as fd
from petsc4py import PETSc

import petsc_auxflow

_SHIFT = 1e-8
"""Makes the pressure's Laplacian regular in a closed box."""


class PlainMass(fd.MassInvPC):
    """The mass matrix over the viscosity, with no safeguard."""

    def form(self, pc: PETSc.PC, test: Any, trial: Any) -> tuple[Any, Any]:
        return petsc_auxflow.PCViscousMass().form(pc, test, trial)


class WeightedBFBT(fd.PCBase):
    """K⁻¹ (B W A W Bᵀ) K⁻¹ with K = B W Bᵀ, after Rudi, Stadler and Ghattas (2017).

    1 / W is the diagonal of the velocity's mass matrix times the root of the viscosity. K is
    factorised, which is in the method's favour at this size.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        lifting = self.get_appctx(pc)["auxflow_lifting"]
        space, quad = lifting.u.function_space()[0].collapse(), lifting.quads[0]
        mass = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
        self._form = quad.integrate(fd.sqrt(quad.m) * mass)
        self.update(pc)

    def weights(self) -> PETSc.Vec:
        """Return 1 / W."""
        with fd.assemble(self._form, diagonal=True).dat.vec_ro as diagonal:
            return diagonal.copy()

    def update(self, pc: PETSc.PC) -> None:
        self._A, _, gradient, divergence, _ = pc.getOperators()[0].getSchurComplementSubMatrices()
        self._right, self._left, weights = gradient.copy(), divergence.copy(), self.weights()
        weights.reciprocal()
        self._right.diagonalScale(L=weights)
        laplacian = self._left.matMult(self._right)
        self._left.diagonalScale(R=weights)
        laplacian.setDiagonal((1 + _SHIFT) * laplacian.getDiagonal())
        self._inverse = PETSc.PC().create(pc.comm)
        self._inverse.setOperators(laplacian)
        self._inverse.setType("lu")
        self._inverse.setFactorSolverType("mumps")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inverse.apply(-self._left(self._A(self._right(self._inverse(x)))), y)

    applyTranspose = apply


class ScaledBFBT(WeightedBFBT):
    """The same with the diagonal of A as 1 / W, after May and Moresi (2008)."""

    def weights(self) -> PETSc.Vec:
        return self._A.getDiagonal()
