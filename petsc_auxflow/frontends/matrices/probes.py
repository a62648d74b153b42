"""Learn from the user's residual what no argument of `attach` says, and check what they do say."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from ...core.stage import Stage, noise
from ...errors import AuxFlowError
from ...forms.traits import Traits
from ...numerics import HALF_DIGITS, SUMMED, Array, Mask
from ...petsc.runtime import product
from ..products import traits_by_products
from .terms import Terms

_DISTURBANCE = 1e-3
"""The share by which a probe changes the strain: far above round-off, and nearly linear."""
_AGREEMENT, _NONLINEAR_AGREEMENT = 1e-3, 3e-2
"""A wrong description is off by far more. A nonlinear `other` is only right to first order."""
_FIRST_SIZE, _SIZE_AT_REST, _GROWTH, _MOST_PROBES = 1e-4, 1e-30, 1e3, 20
"""A probe for the shift starts small, as a share of x, and grows until it is seen in any units."""


def with_dirichlet_values(stage: Stage, fixed: Mask) -> Array:
    """Solve the Dirichlet rows, which are a (x - value) for some a, or just zero."""
    x = stage.guess
    residual = stage.residual(x)
    probe = np.where(fixed, 1 + abs(x) + abs(residual), 0)
    slope = (stage.residual(x + probe) - residual) / probe
    return np.where(fixed, x - residual / np.where(slope == 0, 1, slope), x)


def extent_of(terms: Terms) -> float:
    """Return a bound on |u| / |Du|. For a rough z, |z| / |Dz| is a cell, and √N of them fit."""
    rough = terms.strain(noise(terms.layout), offset=False)
    square, volume = terms.points.integral((rough * rough).sum(1), np.ones(len(rough)))
    return float(np.sqrt(terms.layout.getSize() * volume / square) / 8)


def shift_of(terms: Terms) -> float:
    """Fit the multiple of `mass` in this stage, which a TS does not tell its SNES."""
    x, free, base = terms.boundary, ~terms.fixed, terms.remainder(terms.boundary)
    size = _FIRST_SIZE * terms.points.ranks.largest(abs(x).max(initial=0))[0]
    for number in range(_MOST_PROBES):
        change = (size or _SIZE_AT_REST) * _GROWTH**number * noise(terms.layout) * free
        rise = terms.remainder(x + change) - base - terms.others_times(x, change)
        inertia = product(terms.inputs.mass, change) * free
        products = rise @ inertia, inertia @ inertia, base @ base
        along, square, level = terms.points.ranks.total(*products)
        if along**2 > HALF_DIGITS**2 * level * square:
            return float(along / square)
    return 0.0


def traits_of(terms: Terms, lifted: Mask) -> Traits:
    """Classify the other terms by their action on rough vectors."""
    if not (terms.inputs.other is None or isinstance(terms.inputs.other, PETSc.Mat)):
        return Traits()
    product = partial(terms.others_times, terms.boundary)
    return traits_by_products(product, terms.layout, lifted, terms.fixed)


def verify(terms: Terms, traits: Traits, law: object, x: Array, f: Array) -> None:
    """Disturb x, and compare the change in the user's residual with the predicted one."""
    ranks, free = terms.points.ranks, ~terms.fixed
    rough = noise(terms.layout) * free
    own = ranks.norm(terms.strain(x).ravel())
    change = rough * (own and _DISTURBANCE * own / ranks.norm(terms.strain(rough, False).ravel()))
    actual = terms.stage.residual(x + change) - f
    predicted = terms.viscous_force(x + change) - terms.viscous_force(x)
    predicted += terms.others_times(x, change)
    error, size, scale = (ranks.norm(v[free]) for v in (actual - predicted, actual, f))
    if error > (_AGREEMENT if traits.linear else _NONLINEAR_AGREEMENT) * size + SUMMED * scale:
        raise AuxFlowError(
            f"The attached operator disagrees with the residual, by {np.divide(error, size):.1e} "
            f"of its change. Check strain, weights, the law ({law}), the dirichlet rows, and "
            "that other (or mass, in a TS) holds every further term that depends on x."
        )
