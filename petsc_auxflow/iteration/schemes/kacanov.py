"""The Kačanov, or Picard, iteration: the split scheme with an infinite step."""

import numpy as np

from ...numerics import TINY
from ..state import Iterate
from .transient import Transient

_LEAST_C = 1e-24
"""A share of the mean c. Strain rates below its root, 1e-12, are close to round-off."""


class Kacanov(Transient):
    """Takes c = |Du|², clipped so that the viscosity stays positive and finite."""

    def step(self, iterate: Iterate) -> Iterate:
        if self.started or not (iterate := self.start(iterate)).flux:
            typical = iterate.points.spread(iterate.points.means(iterate.q))
            c = np.maximum(iterate.q, np.maximum(_LEAST_C * typical, TINY))
            iterate = self.flow.advance(self.newton_step(iterate, 0.0, c), c)
        self.started, self.dt = True, None
        return iterate
