"""Why a scheme failed: a proof that there is no solution, or else what was seen."""

from collections.abc import Sequence

import numpy as np

from ...core.problem import Problem
from ...core.shares import SETTLED
from ...core.state import Iterate, State
from ...methods.flow import Flow
from ...methods.search import Unbounded
from ...numerics import EPS, FASTEST, HALF_DIGITS, Array
from ...numerics.integrate import integrate
from ...numerics.pointlaw import falls
from ...petsc.reasons import Diverged, Reason

_LADDER, _RAGGED = np.geomspace(1e-60, 1e60, 61), 3
"""Strain rates that span any units, and the factor by which round-off may raise a bounded flux."""


def with_cause(
    flow: Flow, failure: Diverged, at: Iterate, earlier: Sequence[Iterate] = ()
) -> Diverged:
    """Return a failure with all that can be said of its cause.

    A runaway loses its shape, so an `earlier` iterate may show the mechanism of a collapse better.
    """
    fields, fixed = flow.problem.fields, flow.problem.fixed
    rays = [failure.d * ~fixed] if isinstance(failure, Unbounded) else []
    drift = np.sign(fields.levelled(at.f, fixed)) * flow.problem.floating()
    rays += [drift, -drift]
    if not failure.final and _has_no_solution(flow, at, rays):
        return Diverged(
            Reason.DIVERGED_LINE_SEARCH,
            "the energy is convex and falls without bound, so the problem has no solution: the "
            "load is larger than the law can carry, or nothing holds the solution",
            final=True,
        )
    load = max(_load_factor(flow, flow.measured(each)) for each in (at, *earlier))
    fault = law_fault(at)
    if load > SETTLED:
        fault = "the stress is bounded, and the load may exceed what the material can carry"
        fault += f", by about {load - 1:.0%}" * (load >= 1 + SETTLED)
    if isinstance(failure, Unbounded) and not fault and not at.points.is_monotone():
        fault = "the law is not monotone: its stress falls at larger strain rates"
    failure.args = (f"{failure}; {fault}",) if fault else failure.args
    return failure


def has_descended(flow: Flow, start: State, end: State) -> bool:
    """Tell whether one state has less energy than another, and has not run away to get it."""
    problem = flow.problem
    if not (problem.traits.symmetric and energy_of(problem, end) < energy_of(problem, start)):
        return False
    return not _has_no_solution(flow, end, [(end.x - start.x) * ~problem.fixed])


def _has_no_solution(flow: Flow, at: State, rays: list[Array]) -> bool:
    """Tell whether the user's residual keeps one negative slope along a ray, far out on it.

    That is a proof if it is the derivative of a convex energy: monotone laws and a load, with no
    other term, no constraint and no callback.
    """
    problem, ranks = flow.problem, flow.ranks
    if not (problem.traits.pure and problem.is_passive) or flow.linear.is_constrained:
        return False
    for ray in rays:
        if not 0 < (size := ranks.norm(ray)) < np.inf:
            continue
        far = [at.x * problem.fixed + FASTEST**power * (ray / size) for power in (0.4, 0.8)]
        if flow.box.clip(far[1]) is not far[1]:
            continue
        forces = [problem.sign * problem.residual(x) for x in far]
        near, further = ranks.total(*(f @ (ray / size) for f in forces))
        # Loads that add up to zero leave a slope of round-off.
        is_falling = -further > HALF_DIGITS * ranks.norm(forces[1])
        if is_falling and abs(further - near) <= HALF_DIGITS * -further:
            return at.points.is_monotone()
    return False


def _load_factor(flow: Flow, at: Iterate) -> float:
    """Return the work of the loads on a state over the most that it dissipates, or 0 for no most.

    By the upper-bound theorem, the loads are at least so many times those of collapse.
    """
    problem, points = flow.problem, at.points
    if not (problem.terms and problem.is_passive):
        return 0.0
    d = at.x * (problem.lifted & ~problem.fixed)
    mechanism = d / problem.fields.sizes(d).max()  # a runaway's own size says nothing
    rate = np.linalg.norm(problem.measure(at.x, mechanism)[1], axis=0)
    stresses = (points.law.mu(np.full_like(rate, t * t)) * t for t in _LADDER)
    powers = np.nan_to_num([points.integral(stress * rate)[0] for stress in stresses])
    # Far beyond its knee a law may be all cancellation, so read its bound where that begins.
    levels = powers[:-1][(abs(np.diff(powers)) <= SETTLED * powers[:-1]) & (powers[:-1] > 0)]
    forces = (flow.frozen_residual(at, 0 * rate, x) @ mechanism for x in (at.x - d, at.x))
    unloaded, loaded = -problem.sign * flow.ranks.total(*forces)
    work = loaded - 2 * abs(unloaded - loaded)  # what is stored elastically makes no mechanism
    is_bounded = levels.size and powers.max() <= _RAGGED * levels[0]
    return float(np.nan_to_num(work / levels[0], posinf=0)) if is_bounded else 0.0


def law_fault(at: State) -> str | None:
    """Name what is wrong with the law at a state's strain rates, if anything is."""
    points = at.points
    mu, growth = points.law.mu_and_growth(at.q)
    # Nearer to rest, a law such as (1 - exp(-t))/t may be all cancellation.
    moving = at.q > EPS * points.spread(points.means(at.q))
    faults = (moving & a for a in (np.isnan(mu), mu < 0, falls(mu, growth)))
    undefined, negative, falling = points.ranks.total(*map(np.count_nonzero, faults))
    if undefined:
        return f"the law is NaN at the strain rates of {undefined:.0f} points"
    if negative:
        return f"the law is not monotone: the viscosity is negative at {negative:.0f} points"
    if falling:
        return (
            "the law is not monotone: the stress falls as the strain rate grows "
            f"at {falling:.0f} points"
        )
    return None


def energy_of(problem: Problem, at: State) -> float:
    """Return E(u). The terms that are not lifted must be `symmetric`."""
    (stored,) = at.points.integral(integrate(at.points.law.mu, np.zeros_like(at.q), at.q) / 2)
    return float(stored + problem.other_energy(at.x))
