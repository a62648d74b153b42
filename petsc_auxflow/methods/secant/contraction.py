"""Damping for forms that have no energy, by the contraction of the error estimate S⁻¹F.

The line search sees the lifted terms only. The estimate sees all, and needs no scaling of rows.
"""

import numpy as np

from ...core.shares import NEAR
from ...core.state import Iterate
from ...core.step import Step
from ...numerics import HALF_DIGITS, Array
from ..flow import Flow, finite
from ..start import uneven

_MOST_HALVINGS = 5
"""S is not the Jacobian, so a step that still does not contract may never do so. It is taken all
the same if the residual has not doubled, since the next S is another."""


def damp(flow: Flow, iterate: Iterate, step: Step, c: Array, damping: float) -> Iterate:
    """Halve λ until the residual is halved, or the estimated error is less than the step."""
    problem, fields = flow.problem, flow.problem.fields
    units = np.maximum(*(fields.variations(iterate.x + a * step.d) for a in (0, damping)))
    # A multiplier follows the other fields, and so has no say in how far they are.
    shares = (fields.sizes(step.d) / units)[fields.holding(problem.lifted | problem.fixed)]
    for halvings in range(_MOST_HALVINGS**2):
        trial = flow.attempt(step, c, damping, others=min(damping, 1))
        if trial.fnorm <= iterate.fnorm / 2 or (
            np.isfinite(trial.fnorm)
            and (
                (halvings >= _MOST_HALVINGS and trial.fnorm <= 2 * iterate.fnorm)
                or not np.any(shares > HALF_DIGITS)  # or the estimate would be round-off
                or fields.norm(flow.linear.back_solve(trial.f).d, units)
                <= fields.norm(step.d, units)
            )
        ):
            break
        damping = min(damping / 2, 1)
    return finite(trial)


def is_far(flow: Flow, iterate: Iterate) -> bool:
    """Tell whether the step to an iterate was so large that the next should lag the other terms."""
    problem, fields = flow.problem, flow.problem.fields
    far = iterate.evidence.change > NEAR * fields.variations(iterate.x)
    return bool(far[fields.holding(problem.lifted | problem.fixed)].any())


def may_leave_branch(flow: Flow, guess: Iterate, at: Iterate) -> bool:
    """Tell whether a field has moved by half of its range, where there may be other solutions.

    A flow often does so. So if some field has no law, as a pressure has none, only a move against
    the forces on the guess counts. The solution of a monotone problem never lies that way.
    """
    problem, fields = flow.problem, flow.problem.fields
    if problem.traits.linear or not np.isfinite(guess.fnorm):
        return False
    d = at.x - guess.x
    has_left = fields.sizes(d) > fields.variations(guess.x) / 2
    if has_left.any():  # a constant guess says nothing
        shaped, free = np.zeros_like(problem.fixed), ~problem.fixed
        shaped[free] = uneven(flow, guess.x, free)
        has_left &= fields.holding(shaped)
    if flow.linear.is_constrained:
        has_left &= fields.totals(d * guess.f * ~(problem.multipliers | problem.fixed)) > 0
    return bool(has_left.any())
