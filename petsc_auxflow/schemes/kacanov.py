"""The Kačanov, or Picard, iteration: the split scheme with an infinite step."""

import numpy as np

from ..numerics import Array
from .transient import Transient

_RANGE = 1e24


class Kacanov(Transient):
    """Takes c = |Du|², clipped so that the viscosity stays positive and finite."""

    def step(self) -> None:
        if self.started or not self.start():
            self.advance(1.0, self.flow.q)
        self.started, self.dt = True, None

    def advance(self, alpha: float, c_half: Array) -> bool:
        flow = self.flow
        typical = flow.spread(flow.means(c_half))
        flow.c = np.maximum(c_half, np.maximum(typical / _RANGE, 1e-280))
        flow.advance(self.linearise(0.0, flow.c))
        return True
