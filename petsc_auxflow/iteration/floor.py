"""A floor of our own on q, for laws that are singular at rest, as yield laws are.

In a plug, the strain is round-off and the law's stress points anywhere, so the user's residual
never vanishes. With mu(q + δ²) it does, and the solution changes by about δ over the strain rate.
"""

from dataclasses import replace

import numpy as np

from ..frontends.protocol import Problem, State
from ..numerics import EPS, HALF_DIGITS, TINY, Array, Mask
from ..numerics.points import Points
from .flow import Flow, limit_of_mu
from .scales import YIELDING, viscous_rate
from .state import Iterate

SHARE = HALF_DIGITS
"""δ over the mean strain rate. It leaves half of the digits to the answer, and half to S."""
PLASTIC = 0.15
"""With an index t T'/T below this, a strain of ε still has a stress of 1 % of the typical one."""
_ABOVE_NOISE = 1e3
"""δ over the round-off of the strain, which a large offset raises, so that the law is smooth."""
_STOPPED = 1e-4
"""A flow that has stopped creeps at the rate δ. So δ follows the strain rate down only to this
share of the fastest iterate's, or of what the flux would drive without a yield stress."""
_STALE = 10
"""A new floor costs a residual, so the old one serves while it is right within this factor."""


class Floors:
    """Keeps the floors of one sequence of iterates in step with their strain rates."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._fastest: Array | float = 0.0
        self.had_stopped = False
        """Whether the guess was the creep that an earlier solve had left."""
        self._needless_at: Array | None = None
        """The last strain rates at which no law needed a floor."""

    def accepts(self, guess: Iterate, inherited: Array | None) -> bool:
        """Take the scale of the flow from a guess, unless that may be the creep of a stopped one.

        Such a guess has a scale only if the solve that left it has left its floor too.
        """
        rate = guess.points.means(np.sqrt(guess.q))
        if inherited is not None:
            assumed = inherited**0.5 / SHARE
            self._fastest = np.where(creeping := assumed > _STALE * rate, assumed / _STOPPED, 0)
            self.had_stopped = bool(creeping.all())
            return True
        if not (stops := _yields(guess.points)).any():
            return True
        free = _free_rate(guess)
        return not all(stops & (free < np.inf) & (rate < _STALE * SHARE * _STOPPED * free))

    def refreshed(self, iterate: Iterate) -> Iterate:
        """Return an iterate with the floor that suits it, and with no motion that is nothing."""
        problem, iterate = self._flow.problem, self._floored(iterate)
        least = least_speed(problem, iterate)
        if not least or problem.ranks.any(abs(iterate.x[problem.lifted]) > least):
            return iterate
        # Else the creep of each time step would be the load of the next, until it underflows.
        kept = problem.fixed, problem.fixed | ~problem.lifted
        rests = (self._flow.evaluate(iterate.x * rows, iterate.points.floor) for rows in kept)
        rest = min(rests, key=lambda rest: np.nan_to_num(rest.fnorm, nan=np.inf))
        return replace(iterate, x=rest.x, g=rest.g, q=rest.q, f=rest.f, fnorm=rest.fnorm)

    def _floored(self, iterate: Iterate) -> Iterate:
        points, rate = iterate.points, iterate.points.means(np.sqrt(iterate.q))
        self._fastest, problem = np.maximum(self._fastest, rate), self._flow.problem
        if rate.size > 1 and problem.fields.holding(problem.lifted).sum() == 1:
            self._fastest = np.max(self._fastest * problem.extents) / np.array(problem.extents)
        if not rate.any() or (points.floor is None and _is_near(rate, self._needless_at)):
            return iterate
        if np.any(rate < _STOPPED * self._fastest) and (stops := _yields(points)).any():
            least = _STOPPED * np.minimum(self._fastest, _free_rate(iterate))
            rate = np.maximum(rate, stops * least)
        if points.floor is not None and _is_near(
            SHARE * rate * (points.floor > 0), points.floor**0.5
        ):
            return iterate
        new = self.under(iterate, rate)
        self._needless_at = rate if new is None else None
        same = new is points.floor or (
            new is not None and points.floor is not None and _is_near(new**0.5, points.floor**0.5)
        )
        return iterate if same else self._flow.with_floor(iterate, new)

    def under(self, at: State, rate: Array) -> Array | None:
        """Return δ² for each term at these mean strain rates, or None if no law needs it."""
        floor = np.maximum((SHARE * rate) ** 2, TINY)
        if not (plastic := _is_flat(at.points, floor, PLASTIC) & (rate > 0)).any():
            return None
        rough = np.random.default_rng(0).uniform(-EPS, EPS, at.x.size) * at.x
        noise = at.points.means((self._flow.problem.measure(at.x, rough)[1] ** 2).sum(0))
        return np.where(plastic, np.maximum(floor, _ABOVE_NOISE**2 * noise), 0)


def least_speed(problem: Problem, at: State) -> float:
    """Return the creep under a stress that is round-off beside the yield stress, or else 0."""
    floor = at.points.floor
    return 0.0 if floor is None else float(EPS * np.min(np.sqrt(floor) * problem.extents))


def _yields(points: Points) -> Mask:
    """Tell for each term whether it has a yield stress."""
    return _is_flat(points, np.full(len(points.law.slices), TINY), YIELDING)


def _free_rate(at: Iterate) -> Array:
    """Return the strain rate that each term's flux would drive without a yield stress."""
    flux = at.flux.norm if at.flux else limit_of_mu(at) * np.sqrt(at.q)
    return viscous_rate(at.floored(None).points, at.points.means(flux))


def _is_flat(points: Points, c: Array, index: float) -> Mask:
    """Tell for each term whether t T'/T is below an index in size, at any point with q = c."""
    laws = points.bare_law.uniformly(c)
    return points.ranks.total(*(np.any(abs(mu + 2 * g) < index * mu) for mu, g in laws)) > 0


def _is_near(a: Array, b: Array | None) -> bool:
    return b is not None and bool(np.all((a <= _STALE * b) & (b <= _STALE * a)))
