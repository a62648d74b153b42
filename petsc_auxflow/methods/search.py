"""A line search on the energy that needs no assembly, since q is a quadratic in λ."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from ..core.step import Step, Strain
from ..forms.traits import Traits
from ..numerics import HALF_DIGITS, Array
from ..numerics.dual import Value
from ..numerics.integrate import integrate
from ..numerics.pointlaw import LAW_ROUND_OFF, TermLaw
from ..numerics.pointwise import Sum, Tree
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import event

_TOLERANCE = 0.1
"""The next flux does not depend on λ, so a closer search saves no step."""
_LEAST_FALL = 0.005
"""The share of the first slope that a step past the minimum must keep on average: Armijo's c."""
_LONGEST = 1e120
"""λ and 1/λ stay below this, so that λ² e:e is a float."""
_LEAST_SHARE = 0.1
"""An interpolated trial cuts at least this much off the bracket, so that it always shrinks."""


class Unbounded(Diverged):
    """The energy still falls at the longest λ."""

    def __init__(self, d: Array) -> None:
        super().__init__(
            Reason.DIVERGED_LINE_SEARCH,
            "the energy kept falling along a step, so the load may be more than the law can carry",
        )
        self.d = d


class _Trial(NamedTuple):
    damping: float
    rise: float
    """The slope's rise from λ = 0, over the rise that the minimum needs."""


def search(
    step: Step,
    tolerance: float = _TOLERANCE,
    blend: tuple[Array, float] | None = None,
    longest: float = math.inf,
) -> float:
    """Return a λ at which the energy's slope has fallen to `tolerance` of its first value.

    The slope is F(u + λδu)·δu with multipliers at their new values and the terms that are not
    lifted linearised. Its rise from λ = 0 is close to a power of λ, so the search
    interpolates in logarithms; it can grow or shrink λ by many decades in a few trials.
    With a `blend` (a, α), the argument of the law is a + αq.
    """
    points, total = step.origin.points, step.origin.points.ranks.total
    given = points.weights, step.strain._replace(e=None), step.m0, blend

    def viscous_rise(damping: float) -> float:
        rise, negative = points.law.map(_rise, float(damping), *given)
        return math.inf if negative.any() else rise.sum()  # beyond a pole is as good as overflow

    with event("AuxFlowSearch"):
        first, descent, power = total(viscous_rise(1), *step.powers()[1:])
        stiffness = max(step.stiffness, 0)
        descent += stiffness
        if descent <= (noise := LAW_ROUND_OFF**2 * power):
            return 1.0 if step.correction is None or descent >= -noise else 0.0
        return _root(
            lambda damping: (total(viscous_rise(damping))[0] + damping * stiffness) / descent,
            _Trial(1.0, (first + stiffness) / descent),
            tolerance,
            longest,
            step.d,
        )


def _rise(
    law: TermLaw, damping: float, w: Value, strain: Strain, m0: Value, blend: Tree | None
) -> Tree:
    q = strain.q_along(damping)
    mu = law.mu(q if blend is None else blend[0] + blend[1] * q)
    return Sum(w * ((mu - m0) * strain.b + mu * (damping * strain.r))), Sum(mu < 0)


def search_or_not(
    step: Step, traits: Traits, longest: float = math.inf, tolerance: float = _TOLERANCE
) -> float:
    """Search as above. Where there is no energy, it means nothing if that fails: return 1."""
    try:
        return search(step, tolerance, longest=longest)
    except Diverged:
        if traits.has_energy:
            raise
        return 1.0


def _root(
    rise: Callable[[float], float], now: _Trial, tolerance: float, longest: float, d: Array
) -> float:
    """Return a λ whose rise is 1, within the tolerance."""
    low, high = _Trial(0.0, 0.0), _Trial(math.inf, math.inf)
    for number in itertools.count():  # each trial leaps towards an end, or shrinks the bracket
        if now.rise <= 1 and (now.rise >= 1 - tolerance or now.damping >= longest):
            return now.damping
        # Past the minimum, a slope that is slight but long can undo all of the descent. The slope
        # halfway shows that it has not: see the proof in docs/theory.md.
        if (
            1 < now.rise <= 1 + tolerance
            and rise(now.damping / 2) + now.rise <= 2 - 2 * _LEAST_FALL
        ):
            return now.damping
        if now.damping >= _LONGEST:
            raise Unbounded(d)
        low, high = (now, high) if now.rise < 1 else (low, now)  # NaN is overflow, and is high
        if high.damping <= max(1 / _LONGEST, low.damping * (1 + HALF_DIGITS)):
            break  # at a kink of the slope
        damping = min(_between(low, high, number), longest)
        now = _Trial(damping, rise(damping))
    if not low.damping:
        raise Diverged(Reason.DIVERGED_LINE_SEARCH, "no multiple of the step lowers the energy")
    return low.damping


def _between(low: _Trial, high: _Trial, number: int) -> float:
    """Leap by 2, 4, 16 ... 2⁶⁴ until the root is bracketed, and then interpolate."""
    reach = 2.0 ** (2 ** min(number, 6))
    if high.damping == math.inf:
        return low.damping * reach
    if low.damping == 0:
        return high.damping / reach
    share = 1 / 2
    if low.rise > 0 and high.rise < math.inf:
        share = -math.log(low.rise) / (math.log(high.rise) - math.log(low.rise))
        share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
    return low.damping * (high.damping / low.damping) ** share


def energy_change(step: Step, damping: float) -> float:
    """Return E(u + λδu) - E(u), by the same model."""
    (q, b, _, _), points = step.strain, step.origin.points
    stored = integrate(points.law.mu, q, step.strain.q_along(damping)) / 2
    (viscous,) = points.integral(stored - damping * (step.m0 * b + step.at_points.work()))
    return viscous + (damping / 2 - 1) * damping * max(step.stiffness, 0)
