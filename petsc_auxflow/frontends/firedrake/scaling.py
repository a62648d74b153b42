"""Make the complement look the same, in any units, to an iterative solver.

Dirichlet rows of 1 among viscous rows of 1e16 would spoil a smoother's estimate of the
spectrum, and a constraint's rows of 1 would not show in the residual.
"""

import numpy as np
from petsc4py import PETSc

from ...forms.evaluate import value_if_uniform
from ...numerics import Mask
from ..protocol import Linearisation
from .context import LiftedContext
from .linearise import Lifting
from .multigrid import add_rigid_body_modes


class Scaling:
    """Weighs the rows that are not viscous ones."""

    def __init__(
        self, lifting: Lifting, context: LiftedContext, lifted: Mask, fixed: Mask, balance: bool
    ) -> None:
        self._lifting, self._context, self._balance = lifting, context, balance
        self._unknowns, self.constraints = np.count_nonzero(lifted), ~lifted & ~fixed
        self._has_modes = False

    def wants_positive(self, pc: PETSc.PC) -> bool:
        """Tell whether to undo a reversed sign. These PCs know only the matrix, and assume that."""
        return pc.getType() in ("bddc", "gamg") and not self._context.is_matrix_free

    def prepare(self, pc: PETSc.PC, linearisation: Linearisation, sign: float) -> float:
        """Set the weight of the Dirichlet rows, and return the scale of the constraints."""
        lifting, points = self._lifting, linearisation.at.points
        if pc.getType() in ("lu", "cholesky") or not lifting.sites:
            return 1.0
        if not self._has_modes:
            add_rigid_body_modes(self._context.matrices[1], lifting.u, lifting.fields)
            self._has_modes = True
        w, m = points.weights[points.law.slices[0]], linearisation.m[points.law.slices[0]]
        logarithms = np.log(m, out=np.zeros_like(m), where=m > 0)
        logarithm, volume, unknowns = points.ranks.total(
            w @ logarithms, w @ (m > 0), self._unknowns
        )
        if not volume:
            return 1.0
        dimension = lifting.sites[0].space.mesh().topological_dimension
        viscosity = np.exp(logarithm / volume)
        cell = (dimension * volume / unknowns) ** (1 / dimension)
        self._context.weigh_dirichlet_rows(sign * viscosity * cell ** (dimension - 2))
        if not self._balance:
            return 1.0
        return viscosity / cell / abs(value_if_uniform(lifting.constraint_factors[1]) or 1)
