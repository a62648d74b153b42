"""A floor of our own on q, for laws that are singular at rest, as yield laws are.

In a plug, the strain is round-off and the law's stress points anywhere, so the user's residual
never vanishes. With mu(q + δ²) it does, and the solution changes by about δ over the strain rate.
"""

import numpy as np

from ..frontends.protocol import State
from ..numerics import EPS, TINY, Array, Mask
from ..numerics.points import Points
from .flow import Flow
from .scales import YIELDING, expected_rate
from .state import Iterate

_SHARE = EPS**0.5
"""δ over the mean strain rate. It leaves half of the digits to the answer, and half to S."""
_PLASTIC = 0.15
"""With an index t T'/T below this, a strain of ε still has a stress of 1 % of the typical one."""
_ABOVE_NOISE = 1e3
"""δ over the round-off of the strain, which a large offset raises, so that the law is smooth."""
_STOPPED = 1e-4
"""A flow that has stopped creeps at the rate δ. So δ follows the strain rate down only to this
share of the rate that the data would give without a yield stress."""
_STALE = 10
"""A new floor costs a residual, so the old one serves while it is right within this factor."""


class Floors:
    """Keeps the floors of one sequence of iterates in step with their strain rates."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._rate: Array | None = None
        self._stopped: Array | None = None

    def refreshed(self, iterate: Iterate) -> Iterate:
        """Return an iterate with the floor that suits it."""
        rate = iterate.points.means(np.sqrt(iterate.q))
        if not rate.size or (self._rate is not None and _is_near(rate, self._rate)):
            return iterate
        old, new = iterate.points.floor, self.under(iterate, rate)
        same = old is new or (old is not None and new is not None and _is_near(old**0.5, new**0.5))
        return iterate if same else self._flow.with_floor(iterate, new)

    def under(self, at: State, rate: Array) -> Array | None:
        """Return δ² for each term at these mean strain rates, or None if no law needs it."""
        problem, points, self._rate = self._flow.problem, at.points, rate
        if self._stopped is None:
            stops = _is_flat(points, np.full_like(rate, TINY), YIELDING)
            self._stopped = stops * _STOPPED * (expected_rate(self._flow, at) if stops.any() else 0)
        rate = np.maximum(rate, self._stopped)
        floor = np.maximum((_SHARE * rate) ** 2, TINY)
        if not (plastic := _is_flat(points, floor, _PLASTIC) & (rate > 0)).any():
            return None
        rough = np.random.default_rng(0).uniform(-EPS, EPS, at.x.size) * at.x
        noise = points.means((problem.measure(at.x, rough)[1] ** 2).sum(0))
        return np.where(plastic, np.maximum(floor, _ABOVE_NOISE**2 * noise), 0)


def _is_flat(points: Points, c: Array, index: float) -> Mask:
    """Tell for each term whether t T'/T is below an index in size, at any point with q = c."""
    laws = points.bare_law.uniformly(c)
    return points.ranks.total(*(np.any(abs(mu + 2 * g) < index * mu) for mu, g in laws)) > 0


def _is_near(a: Array, b: Array) -> bool:
    return bool(np.all((a <= _STALE * b) & (b <= _STALE * a)))
