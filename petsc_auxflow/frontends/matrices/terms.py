"""The terms of a residual that the user has described by matrices, acting on arrays."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ...core.stage import Stage, nudged
from ...numerics import NOISE, Array, Mask
from ...numerics.points import Points
from ...petsc.runtime import as_vec, product, raise_together
from .inputs import Inputs, square_fault


@dataclass(frozen=True)
class Terms:
    """F(x) = Dᵀ diag(w mu(|g|²)) g + other terms, with g = D x + offset.

    The other terms are never evaluated on their own: they are what the user's residual has
    beyond the viscous one. Only their derivative has to be given.
    """

    stage: Stage
    inputs: Inputs
    components: int
    points: Points
    fixed: Mask
    boundary: Array
    """An x that has the Dirichlet values."""
    shift: float = 0.0
    """The multiple of `mass` in this stage of a TS."""

    @property
    def layout(self) -> PETSc.Vec:
        """A vector like the unknown."""
        return self.stage.layout

    def strain(self, x: Array, offset: bool = True) -> Array:
        """Return g, with a row for each point."""
        g = product(self.inputs.strain, x)
        if offset and self.inputs.offset is not None:
            g += self.inputs.offset.array_r
        return g.reshape(-1, self.components)

    def divergence(self, flux: Array) -> Array:
        """Return Dᵀ flux."""
        return product(self.inputs.strain, flux.ravel(), transposed=True)

    def viscous_force(self, x: Array) -> Array:
        """Return the viscous term."""
        g, points = self.strain(x), self.points
        return self.divergence((points.weights * points.law.mu((g * g).sum(1)))[:, None] * g)

    def remainder(self, x: Array) -> Array:
        """Return the other terms. Codes differ in whether they read boundary values from x."""
        x = np.where(self.fixed, self.boundary, x)
        residual = self.stage.residual(x)
        if self.points.ranks.any(~np.isfinite(residual[~self.fixed])):  # the law is 0/0 at rest
            x = nudged(x, self.layout, self.fixed)
            residual = self.stage.residual(x)
        viscous = self.viscous_force(x)
        lost = (abs(residual - viscous) < NOISE * abs(viscous)) | ~np.isfinite(viscous)
        return np.where(lost | self.fixed, 0, residual - viscous)

    def others(self, x: Array) -> list[tuple[float, PETSc.Mat]]:
        """Return the derivative of the other terms at x, as multiples of matrices."""
        other, mass = self.inputs.other, self.inputs.mass
        if other is not None and not isinstance(other, PETSc.Mat):
            with as_vec(self.layout, x) as state:
                other = other(state)
            raise_together(self.layout.comm, square_fault("other", other, self.layout))
        return [(a, part) for a, part in ((1.0, other), (self.shift, mass)) if part is not None]

    def others_times(self, x: Array, v: Array) -> Array:
        """Apply that derivative."""
        return sum((a * product(part, v) for a, part in self.others(x)), np.zeros_like(v))
