"""The Kačanov, or Picard, iteration: the split scheme with an infinite step."""

from ..scales import off_rest
from ..state import Iterate
from .transient import Transient


class Kacanov(Transient):
    """Takes c = |Du|², clipped so that the viscosity stays positive and finite."""

    name = "kacanov"

    def step(self, iterate: Iterate) -> Iterate:
        if self.started or not (iterate := self.start(iterate)).flux:
            c = off_rest(iterate)
            iterate = self.flow.advance(self.newton_step(iterate, 0.0, c), c)
        self.started, self.dt = True, None
        return iterate
