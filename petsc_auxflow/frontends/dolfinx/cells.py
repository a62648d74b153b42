"""Describe the cells and the element of a viscous term, for the tables."""

import basix
import numpy as np
from dolfinx import fem, la

from ...numerics import Array, Index
from ..tables.cells import Discretisation, Shapes, Uncovered
from .layout import Layout


def discretisation_of(
    layout: Layout, number: int, points: Array, weights: Array, cells: Index
) -> Discretisation:
    """Return it for one of a problem's fields."""
    (space, rows), mesh = layout.fields[number], layout.mesh
    element, geometry, width = space.ufl_element(), mesh.geometry, space.dofmap.index_map_bs
    is_blocked = width == np.prod(space.value_shape) and not element.is_quadrature
    is_plain = is_blocked and element.map_type == basix.MapType.identity and not element.is_real
    if not is_plain or space.element.needs_dof_transformations:
        raise Uncovered("of its element")
    if geometry.dim != mesh.topology.dim:
        raise Uncovered("the mesh is a manifold")
    numbers = la.vector(space.dofmap.index_map, width)
    numbers.array[: rows.size] = rows + (mesh.comm.exscan(layout.ends[-1]) or 0)
    numbers.scatter_forward()
    shapes = mesh.ufl_domain().ufl_coordinate_element()
    return Discretisation(
        Shapes(space.dofmap.list[cells], _table(element, points)),
        numbers.array.reshape(-1, width).astype(np.intp),
        Shapes(geometry.dofmaps[0][cells], _table(shapes, points)),
        lambda: geometry.x,
        weights,
    )


def _table(element: fem.ElementMetaData, points: Array) -> Array:
    return element.basix_element.tabulate(1, points)[..., 0].swapaxes(0, 1)
