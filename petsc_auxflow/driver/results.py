"""What people want from a flow: rates, pressures and forces on its boundaries, and totals."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import AuxFlowError
from ..laws import Law
from ..numerics import EPS, TINY, Array
from ..snes import AuxFlow
from .boundaries import Condition, held_directions
from .impose import given_traction
from .job import Job
from .model import Model

Results = dict[str, float | None]
_PLANE = 1 - 1e-9
"""A section is plane if this share of its normals' square lies along one direction."""


def result_names(job: Job) -> list[str]:
    """Return the names of a run's results, in order."""
    names = ["max_speed", "dissipation", "unyielded_share"]
    if not job.stokes:
        return ["flow_rate", *names, *(f"force_{label}" for label in _boundaries(job))]
    for label in _boundaries(job):
        names += [f"flow_rate_{label}", f"mean_pressure_{label}"]
        names += [f"force_{axis}_{label}" for axis in _force_axes(job)]
    return names


def viscosity_of(model: Model, plugin: AuxFlow | None) -> Any:
    """Return the viscosity in the cells: AuxFlow's own, which has its floor, if there is one.

    To AuxFlow, the weight of an axisymmetric form is a part of the law.
    """
    parts = []
    with suppress(AuxFlowError):  # the terms have run out
        for term in itertools.count() if plugin else ():
            assert plugin is not None
            parts.append(plugin.viscosity(term))
    parts = [part for part in parts if part.ufl_element().family() != "Boundary Quadrature"]
    return sum(parts) / model.weight if parts else _finite_viscosity(model)


def is_unyielded(model: Model, law: Law, mu: Any) -> Any:
    """Return 1 where the stress is below a law's yield stress, and 0 elsewhere."""
    return fd.conditional(mu * fd.sqrt(model.invariant(model.u)) < getattr(law, "sigma", 0), 1, 0)


def measure(job: Job, model: Model, mu: Any) -> Results:
    """Return the results of a solved model."""
    q, u = model.invariant(model.u), model.solution.subfunctions[0].dat.data_ro
    speeds = np.linalg.norm(u.reshape(len(u), model.space.block_size), axis=1)
    totals = np.zeros(4)
    for law, dx in model.regions:
        parts = [1, mu * q, is_unyielded(model, law, mu), 0 if model.stokes else model.u]
        totals += model.totals(fd.as_vector(parts), dx)
    found = {
        "flow_rate": totals[3],
        "max_speed": model.mesh.comm.allreduce(speeds.max(initial=0), op=max),
        "dissipation": totals[1],
        "unyielded_share": totals[2] / totals[0],
        **dict(_on_boundaries(job, model, mu)),
    }
    return {n: float(found[n]) if math.isfinite(found[n]) else None for n in result_names(job)}


def _boundaries(job: Job) -> dict[str, tuple[int, ...]]:
    """Return the pieces under each name that gets results. An axis has no area, and gets none."""
    if (mesh := job.mesh_file) is None:
        return {}
    groups: dict[str, set[int]] = {}
    for tag in mesh.boundaries.names:
        groups.setdefault(mesh.boundaries.label(tag), set()).add(tag)
    if any(condition.is_default for condition in job.conditions):
        groups["all"] = set()
    axis = {mark for c in job.conditions if c.kind == "axis" for mark in c.pieces}
    pieces = {label: set(mesh.pieces_of(tags)) - axis for label, tags in groups.items()}
    return {label: tuple(sorted(marks)) for label, marks in pieces.items() if marks}


def _force_axes(job: Job) -> str:
    assert job.mesh_file is not None
    return job.choices.axisymmetric or job.mesh_file.axes


def _finite_viscosity(model: Model) -> Any:
    q = model.invariant(model.u)
    mean = fd.assemble(q * model.dx) / fd.assemble(1 * model.dx)
    return model.viscosity(q + fd.Constant(EPS * mean + TINY))


def _on_boundaries(job: Job, model: Model, mu: Any) -> Iterator[tuple[str, float]]:
    if not (boundaries := _boundaries(job)):
        return
    assert job.mesh_file is not None
    pieces, axes, forces = job.mesh_file.pieces, job.mesh_file.axes, _forces(job, model, mu)
    for label, marks in boundaries.items():
        force = np.sum([forces[mark] for mark in marks], axis=0)
        if not model.stokes:
            yield f"force_{label}", force[0]
            continue
        yield from ((f"force_{axis}_{label}", force[axes.index(axis)]) for axis in axes)
        if outside := tuple(mark for mark in marks if pieces[mark].outside):
            area, rate, pressure = _through_boundary(job, model, outside)
        else:
            area, rate, pressure = _through_section(model, marks)
        yield from ((f"flow_rate_{label}", rate), (f"mean_pressure_{label}", pressure / area))


def _through_boundary(job: Job, model: Model, marks: tuple[int, ...]) -> Array:
    """Return the area, rate and pressure force. The mass balance has a rate as it was imposed."""
    speeds = dict.fromkeys(marks, fd.dot(model.u, fd.FacetNormal(model.mesh)))
    for condition in job.conditions:
        if condition.kind != "dirichlet" and held_directions(condition, True).normal:
            value = condition.value if condition.kind == "flux" else None
            given = -value.on(model.mesh) if value else fd.as_ufl(0)
            speeds |= {mark: given for mark in condition.pieces if mark in speeds}
    totals = np.zeros(3)
    for speed in dict.fromkeys(speeds.values()):
        alike = tuple(mark for mark in marks if speeds[mark] is speed)
        totals += model.totals(fd.as_vector([1, speed, model.p]), model.ds(alike))
    return totals


def _through_section(model: Model, marks: tuple[int, ...]) -> tuple[float, float, float]:
    """Return the area, rate and pressure force of inner facets. Only a plane has a direction."""
    n, dS = (
        fd.FacetNormal(model.mesh),
        fd.dS(marks, domain=model.mesh, metadata=model.ds.metadata()),
    )

    def total(integrand: Any) -> float:
        return float(fd.assemble((integrand * model.weight)("+") * dS))

    spread = np.array([[total(a * b) for a in n] for b in n])
    sizes, directions = np.linalg.eigh(spread)
    forwards = directions[:, -1] * np.sign(max(directions[:, -1], key=abs))
    rate = total(fd.dot(model.u, fd.Constant(forwards)))
    return sizes.sum(), rate if sizes[-1] > _PLANE * sizes.sum() else math.nan, total(model.p)


def _forces(job: Job, model: Model, mu: Any) -> dict[int, Array]:
    """Return the force of the fluid on each piece.

    The reactions at the nodes are far more accurate than the stress on the facets, and balance the
    load exactly. So the stress only says how pieces share the nodes that they have in common.
    """
    assert job.mesh_file is not None
    size = model.space.block_size
    work = fd.assemble(model.viscous(model.u, mu) + model.other_terms())
    remainder = work.subfunctions[0].dat.data_ro.reshape(-1, size).copy()
    space, on_facets, forces, shares = model.space.collapse(), _finite_viscosity(model), {}, {}
    for mark, condition in ((m, c) for c in job.conditions if c.kind != "axis" for m in c.pieces):
        piece, held = job.mesh_file.pieces[mark], held_directions(condition, model.stokes)
        components = [
            any(held) if piece.axis is None else held[i != piece.axis] for i in range(size)
        ]
        nodes = np.isin(np.arange(len(remainder)), fd.DirichletBC(space, 0, mark).nodes)
        shares[mark], forces[mark] = np.outer(nodes, components), np.zeros(size)
        if piece.outside and (traction := _traction(model, condition, on_facets)) is not None:
            form = fd.inner(traction, fd.TestFunction(space)) * model.weight * model.ds(mark)
            loads = fd.assemble(form).dat.data_ro.reshape(-1, size)
            forces[mark] -= loads.sum(0)
            remainder -= loads
    remainder /= np.maximum(sum(shares.values()), 1)
    for mark, share in shares.items():
        forces[mark] -= (remainder * share).sum(0)
    local = (forces.get(mark, np.zeros(size)) for mark in job.mesh_file.pieces)
    return dict(zip(job.mesh_file.pieces, map(model.mesh.comm.allreduce, local), strict=True))


def _traction(model: Model, condition: Condition, mu: Any) -> Any:
    """Return the traction that is given, and the stress's where u is held instead."""
    held, given = held_directions(condition, model.stokes), given_traction(model, condition)
    if not any(held):
        return given
    n = fd.FacetNormal(model.mesh)
    if not model.stokes:
        return mu * fd.dot(fd.grad(model.u), n)
    whole = mu * fd.dot(fd.sym(fd.grad(model.u)), n) - model.p * n
    normal = fd.dot(whole, n) * n
    part = whole if all(held) else normal if held.normal else whole - normal
    return part if given is None else part + given
