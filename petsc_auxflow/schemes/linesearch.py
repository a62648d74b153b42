"""A line search on the energy that needs no assembly, since q is a quadratic in λ."""

import math
from collections.abc import Callable

import numpy as np

from ..errors import Diverged
from ..flow import Flow
from ..numerics import Array
from ..numerics.integrate import integrate
from ..runtime import event
from ..step import Step

_LONGEST = 1e120


def strain_along(step: Step, damping: float, part: slice = slice(None)) -> Array:
    """Return q(u + λδu)."""
    q, b, r = (a[part] for a in step.strain)
    return np.maximum(q + damping * (2 * b + damping * r), 0)


def search(
    flow: Flow,
    step: Step,
    tolerance: float,
    c_of: Callable[[Array, slice], Array] = lambda q, part: q,
    longest: float = math.inf,
) -> float:
    """Return a λ at which the energy's slope has fallen to `tolerance` of its first value.

    The slope is F(u + λδu)·δu with multipliers at their new values and the terms that are not
    lifted linearised. Its rise from λ = 0 is close to a power of λ, so the search
    interpolates in logarithms; it can grow or shrink λ by many decades in a few trials.
    `c_of` gives the argument of the law, if that is not q itself.
    """
    (q, b, r), m, k = step.strain, step.tangent.m, step.tangent.k
    law, w = flow.problem.law, flow.problem.weights

    def viscous_rise(damping: float) -> float:
        total = 0.0
        for _, part, piece in law.pieces():
            mu = piece.mu(c_of(strain_along(step, damping, part), part))
            total += float(w[part] @ ((mu - step.m0[part]) * b[part] + mu * (damping * r[part])))
        return total

    with event("AuxFlowSearch"):
        first, descent, power = flow.total(
            viscous_rise(1), _integral(w, m, r) + _integral(w, k, b, b), _integral(w, step.m0, q)
        )
        descent += step.stiffness
        if descent <= 1e-26 * power:
            return 1.0  # the slopes are round-off
        damping, rise = 1.0, (first + step.stiffness) / descent
        low, high, highest = (0.0, 0.0), (math.inf, math.inf), 0.0
        for trial in range(100):
            if abs(rise - 1) <= tolerance or (rise < 1 and damping >= longest):
                return damping
            if damping >= _LONGEST and rise < 0.9 * highest:
                raise Diverged(
                    "DIVERGED_LINE_SEARCH",
                    "the law is not monotone: its stress falls before it can carry the load",
                )
            highest = max(highest, rise)
            if damping >= _LONGEST and rise < min(1, 1.001 * low[1]):
                raise Diverged(
                    "DIVERGED_LINE_SEARCH",
                    "the energy has no minimum, so the problem has no solution: the load exceeds "
                    "the largest flux that the law can carry, or nothing holds the solution",
                )
            if rise < 1:
                low = (damping, rise)
            else:
                high = (damping, rise)  # NaN means overflow, and lands here too
            if low[0] >= _LONGEST or high[0] <= 1 / _LONGEST or high[0] <= low[0] * (1 + 1e-6):
                break
            damping = min(_next_trial(low, high, trial), longest)
            rise = (flow.total(viscous_rise(damping))[0] + damping * step.stiffness) / descent
    if not 0 < low[0] < _LONGEST:
        raise Diverged("DIVERGED_LINE_SEARCH", "no multiple of the step minimises the energy")
    return low[0]


def _integral(*factors: Array) -> float:
    """Sum a product over this rank's points, with no temporary."""
    return float(np.einsum(",".join("i" * len(factors)) + "->", *factors))


def _next_trial(low: tuple[float, float], high: tuple[float, float], trial: int) -> float:
    reach = 2.0 ** (2 ** min(trial, 6))
    if high[0] == math.inf:
        return low[0] * reach
    if low[0] == 0:
        return high[0] / reach
    share = 0.5
    if low[1] > 0 and high[1] < math.inf:
        share = min(max(-math.log(low[1]) / (math.log(high[1]) - math.log(low[1])), 0.1), 0.9)
    return low[0] * (high[0] / low[0]) ** share


def energy_change(flow: Flow, step: Step, damping: float) -> float:
    """Return E(u + λδu) - E(u), by the same model."""
    (q, b, r), m, k = step.strain, step.tangent.m, step.tangent.k
    stored = integrate(flow.problem.law.mu, q, strain_along(step, damping)) / 2
    (viscous,) = flow.integral(stored - damping * ((step.m0 + k * b) * b + m * r))
    return viscous + (damping / 2 - 1) * damping * step.stiffness
