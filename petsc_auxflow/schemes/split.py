"""The split iteration: advance c with the old u, then solve for u with the new c."""

from ..numerics import Array
from .linesearch import energy_change, strain_along
from .transient import Transient


class Split(Transient):
    """Explicit in the coupling, so a long step is unstable for a steep law."""

    def advance(self, alpha: float, c_half: Array) -> bool:
        flow = self.flow
        step = self.linearise(0.0, c_half)
        before = self.auxiliary_norm(flow.q - c_half), flow.rhs.norm()
        after = self.auxiliary_norm(strain_along(step, 1.0) - c_half), 0.0
        if not self.judge(before, after, lambda: energy_change(flow, step, 1.0)):
            return False
        flow.advance(step)
        flow.c = c_half
        return True
