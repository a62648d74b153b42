"""Backward Euler: the pseudo-transient step, repeated until the implicit system is solved."""

from dataclasses import replace
from functools import partial

from ...core.state import Iterate
from ...numerics import NUDGE, Array
from ..search import energy_change, search
from .transient import Outcome, Residuals, StepperState, Transient

_MOST_SOLVES = 100
"""A step is a convex problem, so one that needs more is too long."""


def advance(
    scheme: Transient, iterate: Iterate, state: StepperState, alpha: float, c_half: Array
) -> Outcome | None:
    """With c = (1-α)c_n + αq(u) eliminated, a step is a convex problem in u, and c > 0."""
    flow, memory = scheme.flow, (1 - alpha) * iterate.c
    inner, first, rise = iterate, 0.0, 0.0
    for _ in range(_MOST_SOLVES):
        step = scheme.newton_step(inner, alpha, memory + alpha * inner.q)
        first = first or flow.ranks.norm(step.residual)
        damping = search(step, blend=(memory, float(alpha)))
        rise += energy_change(step, damping) if scheme.adapt else 0.0
        inner = flow.advance(step, iterate.c, damping, others=1.0)
        change, size = inner.points.integral(step.m0 * step.strain.r, step.m0 * step.strain.q)
        if change <= NUDGE**2 * size:  # Newton's error is the square of that nudge
            c = memory + alpha * inner.q
            before = Residuals(state.norm_of_c(iterate, iterate.q - c_half), first)
            after = Residuals(state.norm_of_c(inner, inner.q - c), 0.0)
            judged = scheme.judge(state, inner.fnorm, before, after, partial(float, rise))
            return (replace(inner, c=c), judged) if judged else None
    return None
