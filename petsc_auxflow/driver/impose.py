"""Put boundary conditions into a model."""

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import AuxFlowError
from ..runtime import report
from .boundaries import BOTH, Condition, held_directions
from .gmsh.summary import MeshFile
from .model import Model

_THIN = 1e-4
"""The thickness, in cells, of the layer that holds a slanted boundary. Its leak is as small."""
_CREASE, _PLANE = np.cos(np.radians(20)), 1 - 1e-12
"""The mean of the normals at a vertex is shorter than the first at a corner, and longer than the
second on a plane."""
_BALANCED, _NOTABLE = 1e-6, 1e-3
"""Data that are further out of balance than the first share have no solution. The mesh adds an
error of its own, which is worth a warning from the second."""
_FINE_DEGREE = 12
"""Of the quadrature that judges the data themselves."""
_TANGENTIAL = 1e-6
"""This share of a sliding wall's speed counts as flow, so that its round-off is no imbalance."""


def impose(model: Model, conditions: list[Condition], mesh: MeshFile) -> None:
    """Add the terms and the Dirichlet values of the conditions."""
    for condition in conditions:
        if (traction := given_traction(model, condition)) is not None:
            work = fd.inner(traction, model.v) * model.weight
            model.boundary_terms -= work * model.ds(condition.pieces)
    # A later Dirichlet value overrides an earlier one at the nodes that they share.
    for condition in sorted(conditions, key=lambda c: (c.kind == "flux", c.kind == "dirichlet")):
        if condition.kind == "dirichlet":
            assert condition.value is not None
            model.fix(condition.value.on(model.mesh), condition.pieces)
        elif any(held_directions(condition, model.stokes)):
            is_aligned = all(mesh.pieces[mark].axis is not None for mark in condition.pieces)
            if is_aligned and condition.kind == "flux":
                _fix_inflow(model, condition, mesh)
            elif is_aligned:
                _fix_components(model, condition, mesh)
            else:
                _hold_weakly(model, condition)
    closed = {mark for c in conditions if held_directions(c, True).normal for mark in c.pieces}
    model.enclosed = model.stokes and closed >= set(mesh.pieces_of(set()))
    if model.enclosed:
        _balance(model, conditions, mesh)


def given_traction(model: Model, condition: Condition) -> Any:
    """Return the part of the traction, or of the flux, that a condition gives, if there is one."""
    if condition.value is None or held_directions(condition, model.stokes) == BOTH:
        return None
    value, u = condition.value.on(model.mesh), model.u
    if condition.kind == "pressure":
        return -value * fd.FacetNormal(model.mesh)
    if condition.exponent:
        value = value * fd.inner(u, u) ** ((condition.exponent.on(model.mesh) - 1) / 2)
    return -value * u if condition.kind == "friction" else value


def _fix_components(model: Model, condition: Condition, mesh: MeshFile) -> None:
    """On facets that face along axes, hold the normal component, or for a pressure the others."""
    for axis in range(len(mesh.axes)):
        normal = condition.kind != "pressure"
        if marks := [m for m in condition.pieces if (mesh.pieces[m].axis == axis) == normal]:
            model.bcs.append(fd.DirichletBC(model.space.sub(axis), 0, marks))


def _fix_inflow(model: Model, condition: Condition, mesh: MeshFile) -> None:
    assert condition.value is not None
    for mark in condition.pieces:
        axis, side = mesh.pieces[mark].axis, mesh.pieces[mark].side
        inwards = fd.as_vector([-side * (i == axis) for i in range(len(mesh.axes))])
        model.fix(condition.value.on(model.mesh) * inwards, mark)


def _hold_weakly(model: Model, condition: Condition) -> None:
    """Hold a slanted or curved boundary by a thin layer of the fluid itself.

    The layer has an energy, and suits the law in any units. It bears only the viscous stress: the
    pressure, which may be far larger, has the terms of Nitsche's method.
    """
    u, v, ds = model.u, model.v, model.ds(condition.pieces)
    facet, n = fd.FacetNormal(model.mesh), _smooth_normal(model, condition)
    if condition.kind == "pressure":
        slip, test = u - fd.dot(u, n) * n, v - fd.dot(v, n) * n
    elif condition.kind == "flux":
        assert condition.value is not None
        slip, test = u + condition.value.on(model.mesh) * facet, v
    else:
        slip, test = fd.dot(u, n), fd.dot(v, n)
    thickness = model.cell_integrals(1, model.dx)
    areas = model.cell_integrals(1, ds).dat.data_ro
    thickness.dat.data[:] *= _THIN / np.where(areas > 0, areas, 1)
    # It shares the strain beside it, as many laws are singular at rest, where it would else stay.
    c = model.invariant(u) + fd.inner(slip, slip) / thickness**2
    work = fd.inner(model.strain(u), model.strain(v)) + fd.inner(slip, test) / thickness**2
    term = model.viscosity(c) * work * thickness
    if condition.kind != "pressure":
        leak = fd.dot(slip if condition.kind == "flux" else u, facet)
        term += model.p * fd.dot(v, facet) + model.q * leak
    model.boundary_terms += term * model.weight * ds


def _smooth_normal(model: Model, condition: Condition) -> Any:
    """Return the normal of the surface that flat facets stand for. Theirs would stop all slip."""
    n = fd.FacetNormal(model.mesh)
    if model.order > 1:
        return n
    size, ds = len(n), model.ds(condition.pieces)
    space = fd.VectorFunctionSpace(model.mesh, "CG", 1, dim=size + 1)
    each = fd.dot(fd.as_vector([*n, 1]), fd.TestFunction(space)) / fd.FacetArea(model.mesh)
    sums, nodal = fd.assemble(each * ds).dat.data_ro, fd.Function(space)
    length = np.linalg.norm(sums[:, :size], axis=1)
    smooth = length > _CREASE * sums[:, size]
    if not model.mesh.comm.allreduce(np.sum(length[smooth] < _PLANE * sums[smooth, size])):
        return n
    nodal.dat.data[smooth, :size] = sums[smooth, :size] / length[smooth, None]
    nodal.dat.data[~smooth, size] = 1
    blend = fd.as_vector([nodal[i] for i in range(size)]) + nodal[size] * n
    return blend / fd.sqrt(fd.dot(blend, blend))


def _balance(model: Model, conditions: list[Condition], mesh: MeshFile) -> None:
    """Refuse an enclosed flow whose data do not balance, and spread what the mesh leaves over."""
    n, nodal = fd.FacetNormal(model.mesh), fd.Function(model.solution.function_space())
    for bc in model.bcs:
        bc.apply(nodal)
    net = inflow = gross = discrete = 0.0
    for condition in conditions:
        marks = tuple(mark for mark in condition.pieces if mesh.pieces[mark].outside)
        if condition.kind not in ("dirichlet", "flux") or not marks:
            continue
        assert condition.value is not None
        value = condition.value.on(model.mesh)
        data = value if condition.kind == "dirichlet" else -value * n
        is_weak = condition.kind == "flux" and any(mesh.pieces[m].axis is None for m in marks)
        out, speed = fd.dot(data, n), fd.sqrt(fd.dot(data, data))
        fine = fd.as_vector([out, fd.max_value(-out, 0), abs(out) + _TANGENTIAL * speed])
        totals = model.totals(fine, model.ds(marks, degree=_FINE_DEGREE))
        net, inflow, gross = np.add([net, inflow, gross], totals)
        seen = out if is_weak else fd.dot(fd.split(nodal)[0], n)
        discrete += fd.assemble(seen * model.weight * model.ds(marks))
    if min(abs(net), abs(discrete)) > _BALANCED * gross:
        raise AuxFlowError(
            f"Inflow and outflow do not balance: {inflow:.6g} enters, {inflow + net:.6g} leaves, "
            "and no boundary is open. Leave one free, or give it a -pressure_<tag>."
        )
    if inflow > gross / 4 and abs(discrete) > _NOTABLE * inflow:  # no lid-driven cavity
        report(
            model.mesh.comm,
            f"Warning: at the nodes, inflow and outflow differ by {abs(discrete) / inflow:.1%}, as "
            "where two boundary values meet. The difference is spread over the fluid.",
        )
    source = fd.Constant(discrete / fd.assemble(model.weight * model.dx))
    model.boundary_terms += source * model.q * model.weight * model.dx
