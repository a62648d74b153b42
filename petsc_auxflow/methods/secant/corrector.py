"""Correctors: more progress from a matrix that has been factorised, for a back-solve each.

One is a step of Peaceman and Rachford's splitting in the metric H. It goes from the pair (Dv, σ),
which is in equilibrium, to a point of the law, and from there to a new pair in equilibrium.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.shares import NEAR, OVERSHOOT
from ...core.state import Iterate, State
from ...core.step import NO_STEP, PointStep, Step, Strain
from ...numerics import Array, inner
from ...numerics.pointlaw import TermLaw
from ...numerics.pointwise import Tree
from ...petsc.runtime import event
from ..flow import Flow, limit_of_mu
from ..search import search_or_not
from .resolvent import flux_correction

_SMALL, _FAST = 0.02, 0.05
"""Under a Krylov solver a corrector costs half a step, even with a rough back-solve. One is tried
after a step below the first share of the solution, for as long as it leaves the second."""


class Corrected(NamedTuple):
    """What correctors have made of a step."""

    step: Step
    last: Array
    """The last correction."""
    force: float
    """The size of the forces that it answered. It says nothing of a residual that is larger."""


def correct(flow: Flow, step: Step, count: int | None) -> Corrected | None:
    """Step 5. Apply `count` correctors, or as many as pay."""
    linear, result, goal = flow.linear, None, flow.linear.goal
    if count == 0 or not (flow.problem.can_correct and linear.corrects):
        return None
    goal *= OVERSHOOT if goal == flow.problem.snes.getTolerances()[1] else 1
    size = _size(flow, step.d, step.residual)
    if count is None and not linear.is_exact:
        (power,) = step.origin.points.integral(step.m0 * step.origin.q)
        if not (linear.is_krylov and size <= _SMALL * np.sqrt(power)):
            return None
    for number in itertools.count(1):
        with event("AuxFlowPoints"):
            more = flux_correction(step)
        forces = np.where(linear.restraint.held, 0, flow.problem.forces(more))
        forces += 0 if linear.is_exact else step.unsolved
        if not (fnorm := flow.ranks.norm(forces)) < np.inf:
            break
        d, unsolved = linear.back_solve(forces, NEAR)
        before, size = size, _size(flow, d, forces)
        if not size < np.inf:
            break
        if step.correction is not None:
            more += step.correction
        step = linear.along(replace(step, correction=more, unsolved=unsolved), step.d + d)
        result, rate = Corrected(step, d, fnorm), size / before
        linear.corrects = bool(count or linear.is_exact or rate <= _FAST)
        needed = goal / 2 / (fnorm * rate)
        pays = linear.is_exact and needed < 1 and linear.pays_to_correct(number, rate, needed)
        if number == count if count else not pays:
            break
    return result


def _size(flow: Flow, d: Array, residual: Array) -> np.float64:
    """Return the root of a solve's energy."""
    return np.sqrt(abs(flow.ranks.total((d * flow.problem.lifted) @ residual)[0]))


def search_corrected(flow: Flow, step: Step, found: Corrected, c: Array, longest: float) -> Iterate:
    """Step 6. Take the corrected step whole, or search along δu and from there towards its end."""
    traits, sizes = flow.problem.traits, flow.problem.fields.sizes
    final = flow.linear.with_stiffness(found.step)
    damping = search_or_not(final, traits, longest)
    if damping != 1:
        first = search_or_not(step, traits, longest)
        final = flow.linear.with_stiffness(_onwards(flow, step, first, found.step))
        damping = search_or_not(final, traits, longest)
    result = flow.attempt(final, c, damping or NO_STEP, others=1.0)
    is_estimate = damping == 1 and traits.linear and result.fnorm <= found.force
    result = replace(result, c=result.q if damping == 1 else c)  # the correctors have taken c along
    return result.told(
        step_norm=found.step.norm,
        change=max(damping, 1) * sizes(found.step.d),
        error=sizes(found.last) if is_estimate else None,
    )


def _onwards(flow: Flow, plain: Step, damping: float, corrected: Step) -> Step:
    """Return the step from u + λδu to the end of the corrected one, with the same flux."""
    start, d = plain.origin, damping * plain.d * flow.problem.lifted
    g = start.g + damping * plain.strain.e
    origin = State(start.x + d, start.points, g, inner(g, g), defect=start.defect)
    strain = Strain.of(origin, corrected.strain.e - damping * plain.strain.e)
    m0, d = limit_of_mu(origin), corrected.d - d
    step = replace(corrected, origin=origin, m0=m0, d=d, strain=strain, correction=None)
    (correction,) = start.points.law.map(_difference, corrected.at_points, step.at_points)
    return replace(step, correction=correction)


def _difference(law: TermLaw, first: PointStep, second: PointStep) -> Tree:
    return [first.sigma() - second.sigma()]
