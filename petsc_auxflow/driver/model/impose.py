"""Put boundary conditions into a model."""

import firedrake as fd
import numpy as np
import ufl

from ...errors import AuxFlowError
from ...forms.scalarise import Expr
from ...petsc.runtime import report
from ..inputs.boundaries import BOTH, Condition, held_directions, is_weak
from ..meshes.summary import MeshFile
from .equations import Model
from .layers import hold_weakly

_BALANCED, _NOTABLE = 1e-6, 1e-3
"""Data that are further out of balance than the first share have no solution. The mesh adds an
error of its own, which is worth a warning from the second."""
_FINE_DEGREE = 12
"""Of the quadrature that judges the data themselves."""
_TANGENTIAL = 1e-6
"""This share of a sliding wall's speed counts as flow, so that its round-off is no imbalance."""


def impose(
    model: Model, conditions: list[Condition], mesh: MeshFile, normals: list[list[fd.Function]]
) -> None:
    """Add the terms and Dirichlet values of the conditions. The weak ones have their normals."""
    for condition in conditions:
        if (traction := given_traction(model, condition)) is not None:
            work = fd.inner(traction, model.v) * model.weight
            if outer := tuple(mark for mark in condition.pieces if mesh.pieces[mark].outside):
                model.boundary_terms -= work * model.ds(outer)
            if inner := tuple(mark for mark in condition.pieces if mark not in outer):
                model.boundary_terms -= work("+") * model.dS(inner)
    if weak := [c for c in conditions if is_weak(c, mesh, model.stokes)]:
        hold_weakly(model, list(zip(weak, normals or [[]] * len(weak), strict=True)))
    # A later Dirichlet value overrides an earlier one at the nodes that they share.
    ranks = {"dirichlet": 1, "flux": 2, "axis": 3 * model.magnet}
    for condition in sorted(conditions, key=lambda c: ranks.get(c.kind, 0)):
        if condition.kind == "dirichlet":
            assert condition.value is not None
            model.fix(condition.value.on(model.mesh), condition.pieces)
        elif condition.kind == "axis" and model.magnet:
            model.fix(0, condition.pieces)
        elif any(held_directions(condition, model.stokes)) and condition not in weak:
            (_fix_inflow if condition.kind == "flux" else _fix_components)(model, condition, mesh)
    closed = {mark for c in conditions if held_directions(c, True).normal for mark in c.pieces}
    parts = set(mesh.parts.values()) if model.stokes else set()
    opened = {piece.part for m, piece in mesh.pieces.items() if piece.outside and m not in closed}
    for part in sorted(parts - opened):
        zones = tuple(zone for zone, own in mesh.parts.items() if own == part)
        model.enclosed = True
        model.pockets += [zones] * (len(parts) > 1)
        _balance(model, conditions, mesh, part, model.dx(zones) if len(parts) > 1 else model.dx)


def given_traction(model: Model, condition: Condition) -> Expr:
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


def _balance(
    model: Model, conditions: list[Condition], mesh: MeshFile, part: int, dx: ufl.Measure
) -> None:
    """Refuse an enclosed flow whose data do not balance, and spread what the mesh leaves over."""
    n, nodal = fd.FacetNormal(model.mesh), fd.Function(model.solution.function_space())
    for bc in model.bcs:
        bc.apply(nodal)
    net = inflow = gross = discrete = 0.0
    for condition in conditions:
        marks = tuple(mark for mark in condition.pieces if mesh.pieces[mark].part == part)
        if condition.kind not in ("dirichlet", "flux") or not marks:
            continue
        assert condition.value is not None
        value = condition.value.on(model.mesh)
        data = value if condition.kind == "dirichlet" else -value * n
        out, speed = fd.dot(data, n), fd.sqrt(fd.dot(data, data))
        fine = fd.as_vector([out, fd.max_value(-out, 0), abs(out) + _TANGENTIAL * speed])
        totals = model.totals(fine, model.ds(marks, degree=_FINE_DEGREE))
        net, inflow, gross = np.add([net, inflow, gross], totals)
        seen = out if is_weak(condition, mesh, True) else fd.dot(fd.split(nodal)[0], n)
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
    source = fd.Constant(discrete / fd.assemble(model.weight * dx))
    model.boundary_terms += source * model.q * model.weight * dx
    model.spread += discrete
