"""What people want from a flow: rates, pressures and forces on its boundaries, and totals."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...errors import AuxFlowError
from ...forms.scalarise import Expr
from ...numerics import Array
from ...snes import AuxFlow
from ..inputs.boundaries import held_directions
from ..model.equations import Model
from ..model.job import Job
from .balance import Balance, balance_of
from .forces import forces_of
from .jumps import Jumps, jumps_of
from .peak import between_nodes
from .plugs import Plugs, has_yield_stress, plugs_of
from .reynolds import reynolds_number
from .sections import through
from .settling import Level
from .totals import Totals

_DEFORMING = 1e-4
"""A plug whose strain accounts for less than this share of its speed slides, and is not at rest."""


class Measured(NamedTuple):
    """The results of a solved model, and the check of them."""

    level: Level
    balance: Balance
    jumps: Jumps | None
    plugs: Plugs | None


def result_names(job: Job) -> list[str]:
    """Return the names of a run's results, in order."""
    names = [*_flow_names(job), *(name for probe in job.probes for name in probe.result_names)]
    return [*([job.target.option] if job.target else []), *names]


def _flow_names(job: Job) -> list[str]:
    names = ["max_speed", "dissipation", "unyielded_share"]
    if not job.stokes:
        return ["flow_rate", *names, *(f"force_{label}" for label in _boundaries(job))]
    for label in _boundaries(job):
        names += [f"flow_rate_{label}", f"mean_pressure_{label}"]
        names += [f"force_{axis}_{label}" for axis in _force_axes(job)]
    return names + ["reynolds_number"] * job.has_inertia


def viscosity_of(model: Model, plugin: AuxFlow | None) -> Expr:
    """Return the viscosity in the cells: AuxFlow's own, which has its floor, if there is one.

    To AuxFlow, the weights of the cells are a part of the law.
    """
    parts = []
    with suppress(AuxFlowError):  # the terms have run out
        for term in itertools.count() if plugin else ():
            assert plugin is not None
            parts.append(plugin.viscosity(term))
    parts = [part for part in parts if part.ufl_element().family() != "Boundary Quadrature"]
    return sum(parts) / (model.weight * model.share) if parts else model.finite_viscosity()


def measure(job: Job, model: Model, mu: Expr) -> Measured:
    """Return the results of a solved model, but for those of its probes."""
    totals, u = Totals.of(model, mu), model.solution.subfunctions[0].dat.data_ro
    speeds = np.linalg.norm(u.reshape(len(u), model.space.block_size), axis=1)
    fastest = model.mesh.comm.allreduce(speeds.max(initial=0), op=max)
    forces, flows = forces_of(job, model, mu), _flows(job, model)
    has_plugs = any(has_yield_stress(law) for law, _ in model.regions)
    jumps = jumps_of(model) if has_plugs or (job.is_adaptive and job.choices.tolerance) else None
    plugs = None
    if jumps and has_plugs:
        plugs = plugs_of(model, mu, totals.volume, jumps.share, job.choices.tolerance)
    found = {
        "flow_rate": totals.flow_rate,
        "max_speed": fastest,
        "dissipation": totals.power,
        "unyielded_share": plugs.share if plugs else 0.0,
        "reynolds_number": reynolds_number(job, model, totals, flows) if model.densities else 0.0,
        **dict(_on_boundaries(job, model, forces.by_piece, flows)),
    }
    results = {n: float(found[n]) if math.isfinite(found[n]) else None for n in _flow_names(job)}
    balance = balance_of(job, model, totals, forces, {m: flow[1] for m, flow in flows.items()})
    doubts = {"unyielded_share": plugs.doubt} if plugs else {}
    if job.choices.tolerance:
        doubts["max_speed"] = between_nodes(model, fastest)
    loads = plugs.loads if plugs else {}
    is_slow = balance.scales["shear_rate"] * balance.length > _DEFORMING * fastest
    is_at_rest = balance.is_at_rest or (len(loads) == len(model.regions) and is_slow)
    level = Level(results, balance.scales, doubts, loads, is_at_rest, jumps.share if jumps else 0.0)
    return Measured(level, balance, jumps, plugs)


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


def _on_boundaries(
    job: Job, model: Model, forces: dict[int, Array], flows: dict[int, Array]
) -> Iterator[tuple[str, float]]:
    for label, marks in _boundaries(job).items():
        mesh = job.mesh_file
        assert mesh is not None
        outer = [m for m in marks if mesh.pieces[m].outside and not mesh.pieces[m].is_cut]
        section = None if outer else through(model, mesh, marks)
        force = sum((forces[m] for m in marks if m in forces), np.zeros(model.space.block_size))
        if section and not any(mark in forces for mark in marks):
            force = section.force
        if not model.stokes:
            yield f"force_{label}", force[0]
            continue
        yield from ((f"force_{axis}_{label}", force[i]) for i, axis in enumerate(mesh.axes))
        area, rate, pressure = section[:3] if section else np.sum([flows[m] for m in outer], axis=0)
        yield from ((f"flow_rate_{label}", rate), (f"mean_pressure_{label}", pressure / area))


def _flows(job: Job, model: Model) -> dict[int, Array]:
    """Return the area, rate and pressure force of each outer piece, or of a case's boundary.

    The equation for the mass has a rate as it was imposed.
    """
    speed = fd.dot(model.u, fd.FacetNormal(model.mesh)) if model.stokes else None
    if speed is None:
        return {}
    if job.mesh_file is None:
        return {0: model.totals(fd.as_vector([1, speed, model.p]), model.ds)}
    speeds = {mark: speed for mark, piece in job.mesh_file.pieces.items() if piece.outside}
    for condition in job.conditions:
        if condition.kind != "dirichlet" and held_directions(condition, True).normal:
            value = condition.value if condition.kind == "flux" else None
            speeds |= dict.fromkeys(condition.pieces, -value.on(model.mesh) if value else 0)
    return {
        mark: model.totals(fd.as_vector([1, speed, model.p]), model.ds(mark))
        for mark, speed in speeds.items()
    }
