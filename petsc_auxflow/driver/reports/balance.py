"""Every run checks that its mass and its forces balance."""

from typing import NamedTuple

import numpy as np

from ...numerics import NOT_ZERO
from ..model.equations import Model
from ..model.job import Job
from .forces import Forces
from .plugs import has_yield_stress
from .totals import Totals

_OFF = 0.01
"""An imbalance above this share spoils the numbers that an engineer would design with."""
_NOISE = 1e-6
"""A viscous stress below this share of the whole one, or of mu |u| / L, may be round-off."""
_ROUND_OFF = 1e-9
"""A strain rate below this share of |u| / L is nothing, as is such a share of the whole stress."""
_NOTABLE = 0.01
"""The share of the flow that may pass through facets with no name before that is worth a word."""
_ADVICE = "The solver stopped too early: tighten or remove your -snes_* and -ksp_* tolerances."


class Balance(NamedTuple):
    """What is left over, as shares of all that flows and of all forces."""

    mass: float | None
    """A scalar problem has only the other, which is the balance of its flux."""
    force: float
    fault: str | None
    """Why the results must not be used, if they must not."""
    warnings: list[str]
    scales: dict[str, float]
    """The typical size in this flow of some kinds of result, beside which one may be nothing."""
    length: float
    is_at_rest: bool = False


def balance_of(
    job: Job, model: Model, totals: Totals, forces: Forces, rates: dict[int, float]
) -> Balance:
    """Compare the forces on the boundaries with the load, and add up the rates through them."""
    volume, motion, shear, dragged, stress, pressure, *_ = totals
    length = volume ** (1 / (model.mesh.topological_dimension + (model.radial is not None)))
    radial = [] if model.radial is None or not model.stokes else [model.radial]
    left = np.delete(forces.unbalanced, radial)
    force = float(np.linalg.norm(left) / (forces.gross + _NOISE * dragged / length**2 + NOT_ZERO))
    scales = {
        "flow_rate": motion / length if model.stokes else motion,
        "force": (stress + pressure) / length,
        "mean_pressure": (stress + pressure) / volume,
        "shear_rate": shear / volume,
    }
    if shear * length < _ROUND_OFF * motion and not any(
        has_yield_stress(r.law) for r in model.regions
    ):
        rate = motion / volume / length  # which the round-off of a uniform motion is a share of
        scales["force"] += dragged / length**2
        scales |= {"shear_rate": rate, "dissipation": dragged * rate / length}
    fault = None
    if not force <= _OFF:
        fault = f"The boundary forces miss the load by {force:.1%} of all forces. {_ADVICE}"
    if not model.stokes:
        return Balance(None, force, fault, [], scales, length)
    if stress <= _NOISE * pressure:  # the fluid may be at rest, or under a great ambient pressure
        return Balance(0.0, force, fault, [], scales, length, stress <= _ROUND_OFF * pressure)
    net = sum(rates.values())
    gross = max(sum(map(abs, rates.values())) / 2, motion / length) + NOT_ZERO
    if not abs(net - model.spread) <= _OFF * gross:
        fault = f"Inflow and outflow differ by {abs(net) / gross:.1%} of the flow. {_ADVICE}"
    return Balance(abs(net) / gross, force, fault, _unnamed_flow(job, rates, gross), scales, length)


def _unnamed_flow(job: Job, rates: dict[int, float], gross: float) -> list[str]:
    if job.mesh_file is None:
        return []
    held = {mark for condition in job.conditions for mark in condition.pieces}
    free = (mark for mark in rates if not job.mesh_file.pieces[mark].groups and mark not in held)
    if (rate := sum(abs(rates[mark]) for mark in free)) <= _NOTABLE * gross:
        return []
    return [
        f"a flow of {rate:.3g} crosses facets that are in no group, and so are free of traction."
    ]
