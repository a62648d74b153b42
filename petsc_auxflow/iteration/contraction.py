"""Damping for forms that have no energy, by the contraction of the error estimate S⁻¹F.

The line search sees the lifted terms only. The estimate sees all, and needs no scaling of rows.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import Array
from .flow import Flow, finite
from .state import Iterate, Step

_MOST_HALVINGS, _MOST_HALVINGS_FROM_NAN = 5, 29
"""S is not the Jacobian, so a step that still does not contract may never do so. It is taken all
the same, since the next S is another, and the relay steps in if that goes on."""
_FAR = 0.1
"""While a step changes a field by this share of its variation, Picard's coupling is the safer."""
_NEAR = 1e-6
"""A step below this share is in the range of Newton's method, and its estimate may be round-off."""


class Damped(NamedTuple):
    """The outcome of a step."""

    iterate: Iterate
    lag_next: bool
    """Whether the next step should lag the nonlinear factors that are not lifted."""


def damp(flow: Flow, iterate: Iterate, step: Step, c: Array, damping: float) -> Damped:
    """Halve λ until the residual is halved, or the estimated error is less than the step."""
    problem, fields = flow.problem, flow.problem.fields
    units = np.maximum(*(fields.variations(iterate.x + a * step.d) for a in (0, damping)))
    # A multiplier follows the other fields, and so has no say in how far they are.
    shares = (fields.sizes(step.d) / units)[fields.holding(problem.lifted | problem.fixed)]
    for halvings in range(_MOST_HALVINGS_FROM_NAN + 1):
        trial = flow.attempt(step, c, damping, others=min(damping, 1))
        if trial.fnorm <= iterate.fnorm / 2 or (
            np.isfinite(trial.fnorm)
            and (
                halvings >= _MOST_HALVINGS
                or not np.any(shares > _NEAR)
                or fields.norm(flow.back_solve(trial.f).d, units) <= fields.norm(step.d, units)
            )
        ):
            break
        damping = min(damping / 2, 1)
    doubtful = step.linearisation.lagged or trial.fnorm > iterate.fnorm / 2
    return Damped(finite(trial), doubtful and bool(np.any(max(damping, 1) * shares > _FAR)))
