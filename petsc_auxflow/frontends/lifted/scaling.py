"""Make the complement look the same, in any units, to an iterative solver.

Dirichlet rows of 1 among viscous rows of 1e16 would spoil a smoother's estimate of the
spectrum, and a constraint's rows of 1 would not show in the residual.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...core.step import Linearisation
from ...forms.evaluate import value_if_uniform
from ...numerics import Mask
from ...numerics.dual import Value
from ...numerics.pointlaw import TermLaw
from ...numerics.pointwise import Sum, Tree
from ...petsc.factors import FACTORISATIONS
from .lifting import Lifting


class Weights(NamedTuple):
    """What the rows that are not viscous ones are multiplied by."""

    dirichlet: float = 1.0
    constraints: float = 1.0


def is_iterative(pc: PETSc.PC) -> bool:
    """Tell whether the weights matter, and the rigid-body modes may."""
    return pc.getType() not in FACTORISATIONS


def wants_positive(pc: PETSc.PC) -> bool:
    """Tell whether to undo a reversed sign. These PCs know only the matrix, and assume that."""
    return pc.getType() in ("bddc", "gamg")


def weights_for(lifting: Lifting, given: Linearisation, lifted: Mask, spacing: float) -> Weights:
    """Return weights that give those rows the size of typical viscous ones, but for the sign.

    The constraints keep theirs if the `spacing` of the nodes is 0.
    """
    points = given.at.points
    if not lifting.quads:
        return Weights()
    sums = (terms[0] for terms in points.law.map(_logarithms, points.weights, given.m))
    logarithm, volume, unknowns = points.ranks.total(*sums, np.count_nonzero(lifted))
    if not volume:
        return Weights()
    dimension = lifting.quads[0].term.integral.ufl_domain().topological_dimension
    viscosity = np.exp(logarithm / volume)
    cell = (dimension * volume / unknowns) ** (1 / dimension)
    factor = abs(value_if_uniform(lifting.constraint_factors[1][-1]) or 1) if spacing else None
    constraints = viscosity / spacing / factor if factor else 1
    return Weights(viscosity * cell ** (dimension - 2), constraints)


def _logarithms(law: TermLaw, w: Value, m: Value) -> Tree:
    return Sum(w * np.log(np.where(m > 0, m, 1))), Sum(w * (m > 0))
