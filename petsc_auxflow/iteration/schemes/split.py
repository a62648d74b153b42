"""The split iteration: advance c with the old u, then solve for u with the new c."""

from collections import deque

from ...errors import Diverged
from ...numerics import HALF_DIGITS, Array
from ...options import Settings
from ..flow import Flow
from ..search import energy_change
from ..state import Iterate
from .transient import Residuals, Transient, steepness

_PATIENCE = 12
"""Steps in which a stable iteration more than halves the mismatch of c and q."""


class Split(Transient):
    """Explicit in the coupling, and so stable only if α t φ''/φ' < 2."""

    name = "split"

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._mismatches: deque[float] = deque(maxlen=_PATIENCE)

    def advance(self, iterate: Iterate, alpha: float, c_half: Array) -> Iterate | None:
        step = self.newton_step(iterate, 0.0, c_half)
        first = self.flow.ranks.norm(step.residual)
        before = Residuals(self.auxiliary_norm(iterate, iterate.q - c_half), first)
        after = Residuals(self.auxiliary_norm(iterate, step.q_along(1.0) - c_half), 0.0)
        if not self.judge(iterate.fnorm, before, after, lambda: energy_change(step, 1.0)):
            return None
        result = self.flow.advance(step, c_half)
        self._keep_stable(result, alpha, after.c)
        return result

    def _keep_stable(self, iterate: Iterate, alpha: float, mismatch: float) -> None:
        """Shorten an adaptive step, as the paper's rule would not, or give up on a fixed one."""
        assert self.dt is not None
        index, past = steepness(iterate, iterate.c), self._mismatches
        past.append(mismatch)
        if self.adapt and index > 1:
            self.dt = min(self.dt, 2 / (index - 1))
            return
        unstable = alpha * index > 2 - HALF_DIGITS  # the iteration stalls at the limit itself
        stuck = len(past) == past.maxlen and mismatch > past[1] / 2 and unstable
        if stuck and mismatch > HALF_DIGITS * self.auxiliary_norm(iterate, iterate.c):
            cause = f"split is unstable for this law with a step of {2 / (index - 2):.3g} or more"
            raise Diverged("DIVERGED_DTOL", cause)
