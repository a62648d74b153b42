"""The Reynolds number of any flow, defined so that a pipe or a channel has its usual one."""

import firedrake as fd

from ...numerics import NOT_ZERO, Array
from ..model.equations import Model
from ..model.job import Job
from .totals import Totals

_TIGHT = 0.05
"""A wall lets through less than this share of the mean speed, and only at its ends."""


def reynolds_number(job: Job, model: Model, totals: Totals, flows: dict[int, Array]) -> float:
    """Return the mean momentum, times the hydraulic diameter, over the mean viscosity.

    The `flows` begin with the area and the rate of each outer piece.
    """
    speed, (volume, motion, *_) = fd.sqrt(fd.dot(model.u, model.u)), totals
    momentum = sum(model.totals(fd.as_vector([rho * speed]), dx)[0] for rho, dx in model.densities)
    held = [m for c in job.conditions if c.kind in ("dirichlet", "friction") for m in c.pieces]
    sides = (flows[mark] for mark in (held if job.mesh_file else flows) if mark in flows)
    walls = sum(area for area, rate, _ in sides if abs(rate) <= _TIGHT * area * motion / volume)
    dimension = model.mesh.topological_dimension + (model.radial is not None)
    diameter = 4 * volume / walls if walls else volume ** (1 / dimension)
    return float(momentum / volume * diameter * 2 * totals.square / (totals.power + NOT_ZERO))
