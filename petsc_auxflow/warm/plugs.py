"""A law that could have a plug often has none, as with Coulomb's friction under sliding ice."""

import numpy as np

from ..frontends.protocol import State
from ..iteration.floor import PLASTIC, SHARE, Floors
from ..iteration.state import Iterate
from ..numerics import TINY, Array

_REACH = 1e3
"""A plug creeps at no more than this many times the floor's δ."""


class WaitingFloors(Floors):
    """Sets no floor until it sees a plug, so that the residual stays the user's own."""

    def refreshed(self, iterate: Iterate) -> Iterate:
        delta = SHARE * iterate.points.means(np.sqrt(iterate.q))
        is_needed = iterate.floor is not None or has_plug(iterate, delta)
        return super().refreshed(iterate) if is_needed else iterate


def has_plug(at: State, delta: Array) -> bool:
    """Tell whether some point is plastic, and strained so little that each term's δ matters."""
    points, found = at.points, False
    for term, part, law in points.bare_law.pieces():
        if (slow := np.flatnonzero(at.q[part] <= (_REACH * delta[term]) ** 2)).size:
            mu, growth = law.mu_and_growth(at.q[part][slow] + max(delta[term] ** 2, TINY), slow)
            found |= bool(np.any(abs(mu + 2 * growth) < PLASTIC * mu))
    return points.ranks.any(found)
