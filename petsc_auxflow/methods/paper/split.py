"""The split iteration: advance c with the old u, then solve for u with the new c."""

from dataclasses import replace

from ...core.state import Iterate
from ...numerics import HALF_DIGITS, Array
from ...petsc.reasons import Diverged, Reason
from ..search import energy_change
from .transient import Outcome, Residuals, StepperState, Transient, steepness

_PATIENCE = 12
"""Steps in which a stable iteration more than halves the mismatch of c and q."""


def advance(
    scheme: Transient, iterate: Iterate, state: StepperState, alpha: float, c_half: Array
) -> Outcome | None:
    """Explicit in the coupling, and so stable only if α t φ''/φ' < 2."""
    step = scheme.newton_step(iterate, 0.0, c_half)
    first = scheme.flow.ranks.norm(step.residual)
    before = Residuals(state.norm_of_c(iterate, iterate.q - c_half), first)
    after = Residuals(state.norm_of_c(iterate, step.strain.q_along(1.0) - c_half), 0.0)
    judged = scheme.judge(state, iterate.fnorm, before, after, lambda: energy_change(step, 1.0))
    if not judged:
        return None
    result = scheme.flow.advance(step, c_half)
    mismatches = (*state.mismatches, after.c)[-_PATIENCE:]
    return result, _stable(scheme, result, replace(judged, mismatches=mismatches), alpha)


def _stable(scheme: Transient, iterate: Iterate, state: StepperState, alpha: float) -> StepperState:
    """Shorten an adaptive step, as the paper's rule would not, or give up on a fixed one."""
    index, past = steepness(iterate, iterate.c), state.mismatches
    if scheme.adapt and index > 1:
        return state.at_most(2 / (index - 1))
    unstable = alpha * index > 2 - HALF_DIGITS  # the iteration stalls at the limit itself
    stuck = len(past) == _PATIENCE and past[-1] > past[1] / 2 and unstable
    if stuck and past[-1] > HALF_DIGITS * state.norm_of_c(iterate, iterate.c):
        cause = f"split is unstable for this law with a step of {2 / (index - 2):.3g} or more"
        raise Diverged(Reason.DIVERGED_DTOL, cause)
    return state
