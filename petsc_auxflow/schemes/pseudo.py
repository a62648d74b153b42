"""Pseudo-transient continuation: one Newton step on the backward Euler system."""

import numpy as np

from ..numerics import Array
from .linesearch import energy_change, strain_along
from .transient import Transient


class Pseudo(Transient):
    """Backtracks until c stays positive and the backward Euler residual falls."""

    adapts_by_default = True

    def advance(self, alpha: float, c_half: Array) -> bool:
        flow = self.flow
        step = self.linearise(alpha, c_half)
        first = flow.rhs.norm()
        settled = flow.step_norm <= 1e-10 * flow.x.norm()  # the residuals are round-off
        thinning = self.adapt and self.steepness(c_half) < 1
        for damping in (0.5 ** np.arange(4 if self.adapt else 12)).tolist():
            c = c_half + damping * alpha * step.dc
            if settled or thinning:
                # Backward Euler's own c is never below (1-α)c_n. In a plug, a few points
                # always fall to zero, and backtracking for them would hold back all others.
                c = np.where(c > 0, c, (1 - alpha) * flow.c)
            if flow.total(np.count_nonzero(~(c > 0)))[0]:
                continue
            flow.frozen_residual(flow.propose(damping), flow.problem.law.mu(c), flow.work)
            state = flow.work.norm()
            # What the linearisation of q leaves of (c - c_n)/τ + c - q.
            auxiliary = self.auxiliary_norm(damping**2 * step.strain.r)
            if settled or np.hypot(state, auxiliary) < first:
                break
        else:
            return False
        before = self.auxiliary_norm(flow.q - c_half), first
        after = self.auxiliary_norm(strain_along(step, damping) - c), state
        assert self.dt is not None
        dt = self.dt
        if not self.judge(before, after, lambda: energy_change(flow, step, damping)):
            return False
        if thinning and damping < 1:
            # For a thinning law, the paper's rule would lengthen a damped step, and then crawl.
            self.dt = min(self.dt, dt * damping**2)
        flow.advance(step, damping)
        flow.c = c
        return True
