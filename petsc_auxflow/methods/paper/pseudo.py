"""Pseudo-transient continuation: one Newton step on the backward Euler system."""

from functools import partial

import numpy as np

from ...core.state import Iterate
from ...numerics import HALF_DIGITS, Array
from ..search import energy_change
from .transient import Outcome, Residuals, StepperState, Transient, steepness

_HALVINGS, _HALVINGS_OF_A_FIXED_STEP = 3, 11
"""The paper's number; and more where a rejection would end the solve."""


def advance(
    scheme: Transient, iterate: Iterate, state: StepperState, alpha: float, c_half: Array
) -> Outcome | None:
    """Backtracks until c stays positive and the backward Euler residual falls."""
    flow, norm = scheme.flow, scheme.flow.ranks.norm
    step = scheme.newton_step(iterate, alpha, c_half)
    first = norm(step.residual)
    settled = step.norm <= HALF_DIGITS * norm(iterate.x)  # so that the residuals are round-off
    thinning = scheme.adapt and steepness(iterate, c_half) < 1
    for halvings in range(1 + (_HALVINGS if scheme.adapt else _HALVINGS_OF_A_FIXED_STEP)):
        damping = 0.5**halvings
        c = c_half + damping * alpha * 2 * step.strain.b
        if settled or thinning:
            # Backward Euler's own c is never below (1-α)c_n. In a plug, a few points
            # always fall to zero, and backtracking for them would hold back all others.
            c = np.where(c > 0, c, (1 - alpha) * iterate.c)
        if flow.ranks.any(~(c > 0)):
            continue
        x = iterate.x + damping * step.d
        forces = norm(flow.frozen_residual(iterate, iterate.points.law.mu(c), x))
        # What the linearisation of q leaves of (c - c_n)/τ + c - q.
        auxiliary = state.norm_of_c(iterate, damping**2 * step.strain.r)
        if settled or np.hypot(forces, auxiliary) < first:
            break
    else:
        return None
    before = Residuals(state.norm_of_c(iterate, iterate.q - c_half), first)
    after = Residuals(state.norm_of_c(iterate, step.strain.q_along(damping) - c), forces)
    rise = partial(energy_change, step, damping)
    if not (judged := scheme.judge(state, iterate.fnorm, before, after, rise)):
        return None
    if thinning and damping < 1 and state.dt:
        # For a thinning law, the paper's rule would lengthen a damped step, and then crawl.
        judged = judged.at_most(state.dt * damping**2)
    return flow.advance(step, c, damping), judged
