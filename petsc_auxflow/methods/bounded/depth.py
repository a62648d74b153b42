"""A cold start for laws that vanish on a bound, as that of shallow ice does where there is none."""

from dataclasses import replace

import numpy as np

from ...core.state import Iterate, State
from ...core.step import Linearisation
from ...numerics import Array
from ..flow import Flow
from ..scales import Drive, drive_of, driven_rate

_DECADES, _HALVINGS = 32, 8
"""The depth is sought within so many decades of 1, and so is found within a factor of 2."""


def dome(flow: Flow, origin: State) -> Iterate | None:
    """If the law needs it, return what the load raises from the bounds at a constant viscosity.

    Its height is the depth at which the law lets that load move the unknown just as far.
    """
    problem, x = flow.problem, origin.x
    if problem.traits.has_fixed_laws or not (absent := _absent(origin)):
        return None
    if _absent(_at_depth(flow, x, 1.0)) > absent / 2:
        return None
    load = _raising_load(flow, x, origin)
    drive = drive_of(flow, origin)._replace(force=flow.ranks.total(abs(load).sum())[0])
    if not (0 < drive.force < np.inf and (depth := _depth(flow, x, drive))):
        return None
    deep = _at_depth(flow, x, depth)
    c = deep.points.spread(driven_rate(deep.points, drive) ** 2)
    m = deep.points.law.mu(c)
    step = flow.solve(replace(Linearisation.frozen(deep, m), c=c, cold=True, lagged=True), m, load)
    # On a rough bed, a smooth surface is nearer the solution than a smooth thickness.
    level = np.where(problem.lifted & ~problem.fixed, problem.fields.levelled(x, problem.fixed), x)
    height = problem.fields.sizes(step.d * problem.lifted).max()
    result = flow.evaluate(level + step.d * (depth / height), origin)
    change = problem.fields.sizes(result.x - x)
    return replace(result, flux=step.flux(result.g)).told(damping=1.0, change=change)


def _depth(flow: Flow, x: Array, drive: Drive) -> float | None:
    low, high = -float(_DECADES), float(_DECADES)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        at = _at_depth(flow, x, 10**middle)
        force = flow.ranks.total(abs(_raising_load(flow, x, at)).sum())[0]  # inertia lessens it
        motion = np.max(driven_rate(at.points, drive) * drive.length)
        is_too_deep = force < drive.force / 2 or 0 < motion < 10**middle
        low, high = (low, middle) if is_too_deep else (middle, high)
    return 10**high if high < _DECADES else None


def _raising_load(flow: Flow, x: Array, at: State) -> Array:
    """Return the other terms at a state, where they pull away from the bound that is nearest x."""
    box, load = flow.box, flow.frozen_residual(at, np.zeros_like(at.q)) * ~flow.problem.fixed
    nearest = np.where(x - box.lower <= box.upper - x, box.lower, box.upper)
    return box.projected(np.where(box.is_bounded, nearest, x), load)


def _absent(at: State) -> float:
    """Count the points at which the law is zero or has no value."""
    mu = at.points.law.mu(np.ones_like(at.q))
    return float(at.points.ranks.total(np.count_nonzero(~(mu > 0)))[0])


def _at_depth(flow: Flow, x: Array, depth: float) -> State:
    box = flow.box
    depths = np.minimum(depth, (box.upper - box.lower) / 2)
    return flow.problem.measure(np.clip(x, box.lower + depths, box.upper - depths))[0]
