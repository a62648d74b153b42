"""The strain rate that a problem's data lead one to expect, whatever their units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.state import State
from ..core.step import Linearisation
from ..numerics import FASTEST, LEAST_C, NOISE, SLOWEST, TINY, Array, Mask
from ..numerics.dual import Value
from ..numerics.invert import strain_rate_for
from ..numerics.passes import Formula
from ..numerics.pointlaw import PerTerm, PointLaw, TermLaw
from ..numerics.points import Points
from ..numerics.pointwise import Sum, Tree
from .flow import Flow

YIELDING = 1e-3
"""A law whose index t T'/T at rest is below this has a yield stress, within the range of floats."""
_SATURATED = FASTEST**0.25
"""No units make a strain rate this large, so a law that needs more cannot carry the flux."""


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
    free = problem.lifted & ~problem.fixed
    inviscid = replace(Linearisation.frozen(origin, np.zeros_like(origin.q)), weak=False)
    rest, load = origin.x, origin.load
    if load is None:
        rest = np.where(problem.lifted, problem.fields.levelled(origin.x, free), origin.x)
        load = problem.frozen_residual(rest, inviscid)
    # A unit of u, unless an offset would swallow that.
    unit = max(1, problem.fields.sizes(rest * free).max()) if origin.load is None else 1
    resistance = 0.0
    if problem.traits.linear and not problem.traits.pure:
        resistance = abs(problem.frozen_residual(rest + unit * free, inviscid) - load)[free].sum()
    volumes = (points.weights[term].sum() for term in points.law.slices)
    force, resistance, *volume = flow.ranks.total(abs(load[free]).sum(), resistance, *volumes)
    slope = points.means(np.linalg.norm(problem.measure(origin.x, free.astype(float))[1], axis=0))
    length = np.minimum(1 / slope, problem.extents)
    forced = points.means(np.sqrt(origin.q) * is_strained(flow, origin))
    if problem.traits.weak:
        # The terms that impose boundary values are a viscosity times u less those values.
        viscous = replace(inviscid, c=np.ones_like(origin.q), cold=True, weak=True)
        pull, more = (problem.frozen_residual(rest + a * unit * free, viscous) for a in (0, 1))
        pull, more = flow.ranks.total(abs(pull - load)[free].sum(), abs(more - pull)[free].sum())
        forced = np.fmax(forced, unit * pull / more / length)
    return Drive(force, resistance / unit, np.array(volume), length, forced)


def is_strained(flow: Flow, at: State) -> Mask:
    """Mark the points whose strain is more than the round-off of a constant or a rigid motion."""
    problem = flow.problem
    sizes = problem.fields.sizes(at.x * (problem.lifted & ~problem.fixed))
    size = min(sizes[sizes > 0], default=0.0)  # another field may have far larger units
    return at.q > at.points.spread((NOISE * size / np.array(problem.extents)) ** 2)


def levelled(flow: Flow, at: State) -> State:
    """Return the state whose lifted fields are as constant as their boundary values allow."""
    problem = flow.problem
    level = problem.fields.levelled(at.x, problem.fixed)
    x = flow.box.clip(np.where(problem.lifted & ~problem.fixed, level, at.x))
    return replace(problem.measure(x)[0], defect=at.defect)


def starting_c(points: Points, drive: Drive) -> Array:
    """Return t² at every point, with t the larger of the rates that load and boundaries give."""
    rate = drive.forced
    if 0 < drive.force < np.inf:
        rate = np.maximum(rate, driven_rate(points, drive))
    # A term that neither load nor boundary values reach takes the speed of the others.
    speed = np.max(np.nan_to_num(rate * drive.length)) or 1.0
    return points.spread(np.where(rate > 0, rate, speed / drive.length) ** 2)


def driven_rate(points: Points, drive: Drive) -> Array:
    """Solve T(t) - T(0+) = |f| L for each term, unless the other terms stop the motion sooner."""
    flux = drive.force * drive.length / drive.volume
    rate = viscous_rate(points, flux)
    if drive.resistance:
        rate = np.minimum(rate, drive.force / drive.resistance / drive.length)
    if np.any(rate > _SATURATED):
        # The flux is bounded, so the law's knee is the only scale there is, if it has one.
        knee = _mean_rate_for(points, _knee, flux)
        rate = np.where(rate > _SATURATED, knee, rate)
    return np.where(rate < np.inf, rate, 0)


def viscous_rate(points: Points, flux: Array) -> Array:
    """Return the strain rate at which each term would carry its flux without a yield stress."""
    return _mean_rate_for(points, _beyond_yield, flux)


def _beyond_yield(law: TermLaw, w: Value, flux: float) -> Tree:
    mu, growth = law.mu_and_growth(np.full_like(w, 0))
    return _rates(law, w, flux + np.where(abs(mu + 2 * growth) < YIELDING * mu, mu * SLOWEST, 0))


def _knee(law: TermLaw, w: Value, flux: float) -> Tree:
    return _rates(law, w, np.fmin(flux, law.mu(np.full_like(w, FASTEST)) * FASTEST**0.5 / 2))


def _rates(law: TermLaw, w: Value, flux: Value) -> Tree:
    """Points where the law vanishes or saturates have no say."""
    t = strain_rate_for(law, flux, np.full_like(flux, 1))
    w = w * ((t > 2 * SLOWEST) & (t < FASTEST / 2))
    return Sum(w * np.log(t)), Sum(w)


def _mean_rate_for(points: Points, formula: Formula, flux: Array) -> Array:
    """Return each term's geometric mean of the strain rates that carry a flux, if any do."""
    law, weights = points.law, points.weights
    if all(term.is_uniform for term in law.terms):  # one point stands for all
        weights = np.array([weights[term].sum() for term in law.slices])
        law = PointLaw(law.terms, [1] * len(law.terms))
    logarithm, volume = points.ranks.total(*law.map(formula, weights, PerTerm(flux)))
    return np.where(volume > 0, np.exp(logarithm / volume), np.inf)


def typical_c(at: State) -> Array:
    """Return each term's mean of q, weighted by the dissipation, at every point."""
    dissipation = at.points.law.mu(at.q) * at.q
    return at.points.spread(np.maximum(at.points.means(at.q, dissipation), TINY))


def clipped_q(at: State) -> Array:
    """Return q, clipped so that the viscosity stays positive and finite."""
    typical = at.points.spread(at.points.means(at.q))
    return np.maximum(at.q, np.maximum(LEAST_C * typical, TINY))
