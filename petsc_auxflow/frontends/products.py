"""Classify affine terms that have no form, by what their matrix does to rough vectors."""

from collections.abc import Callable

from petsc4py import PETSc

from ..core.stage import noise
from ..forms.traits import Traits
from ..numerics import ACCUMULATED, Array, Mask
from ..numerics.points import Ranks


def traits_by_products(
    times: Callable[[Array], Array], layout: PETSc.Vec, lifted: Mask, fixed: Mask
) -> Traits:
    """They have an energy if the lifted rows are symmetric, and the others are constraints."""
    rough = noise(layout) * ~fixed
    a, b, z = rough * lifted, rough**2 * lifted, rough * ~lifted
    of_a, of_b, of_z = map(times, (a, b, z))
    products = a @ of_b, b @ of_a, a @ of_a, z @ of_z
    ab, ba, aa, zz = Ranks(layout.comm.tompi4py()).total(*products)
    symmetric = not zz and abs(ab - ba) <= ACCUMULATED * (abs(aa) + abs(ab))
    return Traits(linear=True, symmetric=symmetric, pure=symmetric and not aa)
