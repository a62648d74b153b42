"""A floor of our own on q, for laws that are singular at rest, as yield laws are.

In a plug, the strain is round-off and the law's stress points anywhere, so the user's residual
never vanishes. With mu(q + δ²) it does, and the solution changes by about δ over the strain rate.
δ is √ε of the mean strain rate, which leaves half of the digits to the answer, and half to S.
"""

from dataclasses import replace

import numpy as np

from ..core.problem import Problem
from ..core.shares import SETTLED
from ..core.state import Floors, Iterate, State
from ..numerics import EPS, HALF_DIGITS, SLOWEST, TINY, Array, Mask
from ..numerics.dual import Value
from ..numerics.pointlaw import LAW_ROUND_OFF, PerTerm, TermLaw
from ..numerics.points import Points
from ..numerics.pointwise import Sum, Tree
from .flow import Flow, limit_of_mu
from .scales import YIELDING, viscous_rate

_PLASTIC = 0.15
"""With an index t T'/T below this, a strain of ε still has a stress of 1 % of the typical one."""
_ABOVE_NOISE = 1e3
"""δ over the round-off of the strain, which a large offset raises, so that the law is smooth."""
_STOPPED = 1e-4
"""A flow that has stopped creeps at the rate δ. So δ follows the strain rate down only to this
share of the fastest iterate's, or of what the flux would drive without a yield stress."""
_CREEP = 1e3
"""A plug creeps at no more than this many times δ."""
_STALE = 10
"""A new floor costs a residual, so the old one serves while it is right within this factor."""


def floors_for(guess: Iterate, inherited: Array | None) -> Floors | None:
    """Take the scale of the flow from a guess, unless that may be the creep of a stopped one.

    Such a guess has a scale only if the solve that left it has left its floor too.
    """
    rate = guess.points.means(np.sqrt(guess.q))
    if inherited is not None:
        assumed = inherited**0.5 / HALF_DIGITS
        fastest = np.where(creeping := assumed > _STALE * rate, assumed / _STOPPED, 0)
        return Floors(fastest=fastest, had_stopped=bool(creeping.all()))
    if not (stops := _yields(guess.points)).any():
        return guess.floors
    free = _free_rate(guess)
    is_creep = all(stops & (free < np.inf) & (rate < _STALE * HALF_DIGITS * _STOPPED * free))
    return None if is_creep else guess.floors


def refreshed(flow: Flow, iterate: Iterate, floors: Floors) -> Iterate:
    """Return an iterate with the floor that suits it, and with no motion that is nothing.

    `floors` is from the iterate before it.
    """
    problem, rate = flow.problem, iterate.points.means(np.sqrt(iterate.q))
    if floors.awaits_plug and iterate.floor is None and not has_plug(iterate, HALF_DIGITS * rate):
        return replace(iterate, floors=floors)
    if np.any(rate < _STOPPED * floors.fastest) and _has_settled(flow, iterate):
        # A flow that is only slow must have a floor that is far below its own rate.
        floors = floors._replace(fastest=np.where(_has_yielded(iterate), rate, floors.fastest))
    iterate, floors = _floored(flow, iterate, rate, floors)
    iterate, least = replace(iterate, floors=floors), least_speed(problem, iterate)
    speed = problem.fields.sizes(iterate.x * problem.lifted).max() if least else np.inf
    if speed * HALF_DIGITS > least:
        return iterate
    kept = problem.fixed, problem.fixed | ~problem.lifted
    rests = (flow.evaluate(iterate.x * rows, iterate) for rows in kept)
    rest = min(rests, key=lambda at: np.nan_to_num(at.fnorm, nan=np.inf))
    # Else the creep of each time step would be the load of the next, until it underflows. A faster
    # creep is nothing too if it balances nothing, as when the round-off of a pressure drives it.
    is_nothing = speed <= least or rest.fnorm < iterate.fnorm
    return flow.instead_of(iterate, rest) if is_nothing else iterate


def _floored(flow: Flow, iterate: Iterate, rate: Array, floors: Floors) -> tuple[Iterate, Floors]:
    problem, old, fastest = flow.problem, iterate.floor, np.maximum(floors.fastest, rate)
    if rate.size > 1 and problem.fields.holding(problem.lifted).sum() == 1:
        fastest = np.max(fastest * problem.extents) / np.array(problem.extents)
    floors = floors._replace(fastest=fastest)
    if not rate.any() or (old is None and _is_near(rate, floors.needless_at)):
        return iterate, floors
    if np.any(rate < _STOPPED * fastest) and (stops := _yields(iterate.points)).any():
        rate = np.maximum(rate, stops * (_STOPPED * np.minimum(fastest, _free_rate(iterate))))
    if old is not None and _is_near(HALF_DIGITS * rate * (old > 0), old**0.5):
        return iterate, floors
    new = floor_under(flow, iterate, rate)
    floors = floors._replace(needless_at=rate if new is None else None)
    if new is not old:
        iterate = flow.instead_of(iterate, flow.iterate(iterate.floored(new)))
    return iterate, floors


def _has_settled(flow: Flow, iterate: Iterate) -> bool:
    problem, goal = flow.problem, flow.linear.goal
    is_small = iterate.evidence.change <= SETTLED * problem.fields.variations(iterate.x)
    return bool(iterate.fnorm <= goal or is_small[problem.fields.holding(problem.lifted)].all())


def _has_yielded(at: State) -> Mask:
    """Tell for each term whether its stress is above that at rest anywhere."""
    stress, at_rest = at.points.law.mu(at.q) * np.sqrt(at.q), np.zeros_like(at.q)
    limit = at.points.bare_law.mu(at_rest) * SLOWEST * (1 + LAW_ROUND_OFF)
    return at.points.means(((stress > limit) & (limit > 0)).astype(float)) > 0


def floor_under(flow: Flow, at: State, rate: Array) -> Array | None:
    """Return δ² for each term at these mean strain rates, or None if no law needs it."""
    floor = np.maximum((HALF_DIGITS * rate) ** 2, TINY)
    if not (plastic := _is_flat(at.points, floor, _PLASTIC) & (rate > 0)).any():
        return None
    rough = np.random.default_rng(0).uniform(-EPS, EPS, at.x.size) * at.x
    noise = at.points.means((flow.problem.measure(at.x, rough)[1] ** 2).sum(0))
    return np.where(plastic, np.maximum(floor, _ABOVE_NOISE**2 * noise), 0)


def has_plug(at: State, delta: Array) -> bool:
    """Tell whether some point is plastic, and strained so little that each term's δ matters."""
    return at.points.ranks.any(*at.points.bare_law.map(_plugs, at.q, PerTerm(delta)))


def _plugs(law: TermLaw, q: Value, delta: float) -> Tree:
    mu, growth = law.mu_and_growth(q + np.maximum(delta * delta, TINY))
    return [Sum((np.sqrt(q) <= _CREEP * delta) & (abs(mu + 2 * growth) < _PLASTIC * mu))]


def least_speed(problem: Problem, at: State) -> float:
    """Return the creep under a stress that is round-off beside the yield stress, or else 0."""
    floor = at.floor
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
