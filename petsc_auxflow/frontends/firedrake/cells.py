"""Describe the cells and the element of a viscous term, for the tables."""

import firedrake as fd
import gem
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import AbstractQuadratureRule
from firedrake.functionspaceimpl import WithGeometry
from gem.interpreter import evaluate
from pyop2 import op2

from ...forms.detect import region_of
from ...numerics import Array, Index
from ..tables.cells import Discretisation, Shapes, Uncovered
from .space import scalar_element


def cells_of(integral: ufl.Integral, subset: op2.Subset | None) -> Index | slice:
    """Return the cells of an integral that this rank owns. In an extruded mesh they are columns."""
    mesh, region = integral.ufl_domain(), region_of(integral)
    if region == "everywhere" and subset is None:
        return slice(mesh.cell_set.size)
    parts = [subset] if subset is not None else [mesh.cell_subset(r) for r in region]
    cells = np.unique(np.concatenate([part.indices for part in parts]))
    return cells[cells < mesh.cell_set.size]


def discretisation_of(
    numbers: fd.Function, points: WithGeometry, rule: AbstractQuadratureRule, cells: Index | slice
) -> tuple[Discretisation, Index]:
    """Return it for a field whose values are its rows' numbers, and where `points` has each one."""
    space, mesh = numbers.function_space(), points.mesh()
    unknowns = numbers.dat.data_ro_with_halos.reshape(-1, space.block_size).astype(np.intp)
    for is_unfit, why in (
        (space.mesh() is not mesh, "its field is on another mesh"),
        (mesh.geometric_dimension != mesh.topological_dimension, "the mesh is a manifold"),
        (
            mesh.extruded and (mesh.variable_layers or mesh.extruded_periodic),
            "of the mesh's layers",
        ),
        (bool(space.boundary_set), "the space is restricted"),
        (not all(map(_is_plain, (space, mesh.coordinates.function_space()))), "of its element"),
    ):
        if is_unfit:
            raise Uncovered(why)
    places, weights, dofs = PointSet(rule.point_set.points), _weights(rule), _nodes(points, cells)
    if dofs.shape[1] != weights.size:
        raise Uncovered("of its quadrature rule")
    if points.ufl_element().family() in ("DQ", "TensorProductElement"):  # in an order of their own
        dofs = dofs[:, _table(points, places)[:, 0].argmax(axis=1)]
    field, geometry = (
        Shapes(_nodes(V, cells), _table(V, places))
        for V in (space, mesh.coordinates.function_space())
    )

    def coordinates() -> Array:
        return mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)

    return Discretisation(field, unknowns, geometry, coordinates, weights), dofs.ravel()


def _is_plain(space: WithGeometry) -> bool:
    """Tell whether its functions are those of the reference cell, one for each component."""
    element = scalar_element(space)
    is_local = element.family() not in ("Real", "Quadrature") and not element.reference_value_shape
    is_blocked = space.block_size == space.value_size
    return bool(is_local and is_blocked and element.pullback == ufl.identity_pullback)


def _nodes(space: WithGeometry, cells: Index | slice) -> Index:
    mesh, nodes = space.mesh(), space.cell_node_map().values_with_halo[cells]
    if not mesh.extruded:
        return nodes
    layers = np.arange(mesh.layers - 1, dtype=nodes.dtype)[:, None] * space.cell_node_map().offset
    return (nodes[:, None] + layers).reshape(-1, nodes.shape[1])


def _table(space: WithGeometry, points: PointSet) -> Array:
    element = getattr(space.finat_element, "base_element", space.finat_element)
    found, nodes = element.basis_evaluation(1, points), element.get_indices()
    orders = np.eye(1 + points.dimension, points.dimension, -1, dtype=int)
    tables = evaluate([gem.Indexed(found[tuple(a)], nodes) for a in orders])
    shape = [index.extent for index in (*points.indices, *nodes)]
    whole = (np.broadcast_to(a.broadcast((*points.indices, *nodes)), shape) for a in tables)
    return np.stack([a.reshape(len(points.points), -1) for a in whole], axis=1).astype(float)


def _weights(rule: AbstractQuadratureRule) -> Array:
    if not hasattr(rule, "factors"):
        return np.asarray(rule.weights)
    first, *others = map(_weights, rule.factors)
    for factor in others:
        first = np.outer(first, factor).ravel()
    return first
