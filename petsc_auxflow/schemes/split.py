"""The split iteration: advance c with the old u, then solve for u with the new c."""

from collections import deque

from ..errors import Diverged
from ..flow import Flow
from ..numerics import Array
from ..options import Settings
from .linesearch import energy_change, strain_along
from .transient import Transient


class Split(Transient):
    """Explicit in the coupling, and so stable only if α t φ''/φ' < 2."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._mismatches: deque[float] = deque(maxlen=12)

    def advance(self, alpha: float, c_half: Array) -> bool:
        flow = self.flow
        step = self.linearise(0.0, c_half)
        before = self.auxiliary_norm(flow.q - c_half), flow.rhs.norm()
        after = self.auxiliary_norm(strain_along(step, 1.0) - c_half), 0.0
        if not self.judge(before, after, lambda: energy_change(flow, step, 1.0)):
            return False
        flow.advance(step)
        flow.c = c_half
        self._keep_stable(alpha, after[0])
        return True

    def _keep_stable(self, alpha: float, mismatch: float) -> None:
        """Shorten an adaptive step, as the paper's rule would not, or give up on a fixed one."""
        assert self.dt is not None
        index, past = self.steepness(self.flow.c), self._mismatches
        past.append(mismatch)
        if self.adapt and index > 1:
            self.dt = min(self.dt, 2 / (index - 1))
            return
        stuck = len(past) == past.maxlen and mismatch > past[1] / 2
        if (
            stuck
            and alpha * index > 2 - 1e-9
            and mismatch > 1e-8 * self.auxiliary_norm(self.flow.c)
        ):
            cause = f"split is unstable for this law with a step of {2 / (index - 2):.3g} or more"
            raise Diverged("DIVERGED_DTOL", cause)
