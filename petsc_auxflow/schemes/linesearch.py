"""A line search on the energy that needs no assembly, since q is a quadratic in λ."""

import math
from collections.abc import Callable

import numpy as np

from ..errors import Diverged
from ..flow import Flow, Step
from ..numerics import Array
from ..numerics.integrate import integrate
from ..runtime import event

_LONGEST = 1e120


def strain_along(step: Step, damping: float) -> Array:
    """Return q(u + λδu)."""
    q, b, r = step.strain
    return np.maximum(q + damping * (2 * b + damping * r), 0)


def search(
    flow: Flow, step: Step, tolerance: float, mu: Callable[[Array], Array] | None = None
) -> float:
    """Return a λ at which the energy's slope has fallen to `tolerance` of its first value.

    The slope is F(u + λδu)·δu with multipliers at their new values and the terms that are not
    lifted linearised. Its rise from λ = 0 is close to a power of λ, so the search
    interpolates in logarithms; it can grow or shrink λ by many decades in a few trials.
    """
    mu = mu or flow.problem.law.mu
    (q, b, r), m, k = step.strain, step.tangent.m, step.tangent.k

    def viscous_rise(damping: float) -> Array:
        viscosity = mu(strain_along(step, damping))
        return (viscosity - step.m0) * b + viscosity * (damping * r)

    with event("AuxFlowSearch"):
        first, descent, power = flow.integral(viscous_rise(1), m * r + k * b * b, step.m0 * q)
        descent += step.stiffness
        if descent <= 1e-26 * power:
            return 1.0  # the slopes are round-off
        damping, rise = 1.0, (first + step.stiffness) / descent
        low, high = (0.0, 0.0), (math.inf, math.inf)
        for trial in range(100):
            if abs(rise - 1) <= tolerance:
                return damping
            if rise < 1:
                low = (damping, rise)
            else:
                high = (damping, rise)  # NaN means overflow, and lands here too
            if low[0] >= _LONGEST:
                raise Diverged(
                    "DIVERGED_LINE_SEARCH",
                    "the energy has no minimum, so the problem has no solution: the load exceeds "
                    "the largest flux that the law can carry, or nothing holds the solution",
                )
            if high[0] <= 1 / _LONGEST or high[0] <= low[0] * (1 + 1e-6):
                break
            damping = _next_trial(low, high, trial)
            rise = (flow.integral(viscous_rise(damping))[0] + damping * step.stiffness) / descent
    if low[0] == 0:
        raise Diverged("DIVERGED_LINE_SEARCH", "no multiple of the step lowers the energy")
    return low[0]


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
