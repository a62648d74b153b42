"""The strain rate that a problem's data lead one to expect, whatever their units."""

from typing import NamedTuple

import numpy as np

from ..frontends.protocol import State
from ..numerics import FASTEST, SLOWEST, TINY, Array
from ..numerics.invert import strain_rate_for
from ..numerics.points import Points
from .flow import Flow

_SATURATED = FASTEST**0.25
"""No units make a strain rate this large, so a law that needs more cannot carry the flux."""
_MARGIN = 10
"""A root within this factor of the ends of the floating-point range was not found."""


class Drive(NamedTuple):
    """What sets the material in motion. The arrays have an entry for each term."""

    force: float
    """The sum of the load's sizes."""
    resistance: float
    """The force with which the other terms resist a unit of u."""
    volume: Array
    length: Array
    """L, the distance to a wall."""
    forced: Array
    """The mean strain rate that the boundary values force."""


def drive_of(flow: Flow, origin: State) -> Drive:
    """Measure the data. With z = 1 at the free unknowns, L = |Ω| / ∫|Dz|."""
    problem, points = flow.problem, origin.points
    free, inviscid = problem.lifted & ~problem.fixed, np.zeros_like(origin.q)
    rest = np.where(problem.lifted, 0, origin.x)
    load = (flow.frozen_residual(origin, inviscid, rest) if origin.load is None else origin.load)[
        free
    ]
    resistance = 0.0
    if problem.traits.linear and not problem.traits.pure:
        resistance = abs(flow.frozen_residual(origin, inviscid, rest + free)[free] - load).sum()
    volumes = (points.weights[term].sum() for term in points.law.slices)
    force, resistance, *volume = flow.ranks.total(abs(load).sum(), resistance, *volumes)
    slope = points.means(np.sqrt(problem.measure(origin.x, free.astype(float))[1].r))
    length = np.minimum(1 / slope, problem.extents)
    return Drive(force, resistance, np.array(volume), length, points.means(np.sqrt(origin.q)))


def starting_c(points: Points, drive: Drive) -> Array:
    """Return t² at every point, with t the larger of the rates that load and boundaries give."""
    rate = drive.forced
    if 0 < drive.force < np.inf:
        rate = np.maximum(rate, driven_rate(points, drive))
    # A term that neither load nor boundary values reach takes the speed of the others.
    speed = np.max(np.nan_to_num(rate * drive.length)) or 1.0
    return points.spread(np.where(rate > 0, rate, speed / drive.length) ** 2)


def driven_rate(points: Points, drive: Drive) -> Array:
    """Solve T(t) = |f| L for each term, unless the other terms stop the motion sooner."""
    flux = points.spread(drive.force * drive.length / drive.volume)
    rate = _mean_rate_for(points, flux)
    if drive.resistance:
        rate = np.minimum(rate, drive.force / drive.resistance / drive.length)
    if np.any(rate > _SATURATED):
        # The flux is bounded, so the law has a knee, which is the only scale there is.
        ceiling = points.law.mu(np.full_like(flux, FASTEST)) * np.sqrt(FASTEST)
        rate = np.where(rate > _SATURATED, _mean_rate_for(points, np.fmin(flux, ceiling / 2)), rate)
    return rate


def _mean_rate_for(points: Points, flux: Array) -> Array:
    """Return each term's geometric mean of the strain rates that carry the flux."""
    t = np.empty_like(flux)
    for _, part, law in points.law.pieces():
        t[part] = strain_rate_for(law, flux[part], np.ones_like(flux[part]))
    # Points where the law vanishes or saturates have no say, unless all are such.
    found = ((t > _MARGIN * SLOWEST) & (t < FASTEST / _MARGIN)).astype(float)
    return np.where(points.means(found) > 0, np.exp(points.means(np.log(t), found)), np.inf)


def typical_c(at: State) -> Array:
    """Return each term's mean of q, weighted by the dissipation, at every point."""
    dissipation = at.points.law.mu(at.q) * at.q
    return at.points.spread(np.maximum(at.points.means(at.q, dissipation), TINY))
