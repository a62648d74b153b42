"""Backward Euler: the pseudo-transient step, repeated until the implicit system is solved."""

from functools import partial

from ..numerics import Array
from .linesearch import energy_change, search
from .transient import Transient

_MOST_SOLVES = 100


class BackwardEuler(Transient):
    """With c = (1-α)c_n + αq(u) eliminated, a step is a convex problem in u, and c > 0."""

    def advance(self, alpha: float, c_half: Array) -> bool:
        flow = self.flow
        memory = (1 - alpha) * flow.c
        start, saved = flow.x.copy(), (flow.f.copy(), flow.q, flow.fnorm, flow.flux)
        auxiliary = self.auxiliary_norm(flow.q - c_half)
        first, rise = None, 0.0
        for _ in range(_MOST_SOLVES):
            step = self.linearise(alpha, memory + alpha * flow.q)
            first = first or flow.rhs.norm()
            damping = search(flow, step, 0.3, lambda q, part: memory[part] + alpha * q)
            rise += energy_change(flow, step, damping) if self.adapt else 0.0
            flow.advance(step, damping, others=1.0)
            change, size = flow.integral(step.m0 * step.strain.r, step.m0 * step.strain.q)
            if change <= 1e-12 * size:  # Newton's error is the square of its last update
                c = memory + alpha * flow.q
                after = self.auxiliary_norm(flow.q - c), 0.0
                if self.judge((auxiliary, first), after, partial(float, rise)):
                    flow.c = c
                    return True
                break
        start.copy(flow.x)
        flow.f, flow.q, flow.fnorm, flow.flux = saved
        flow.problem.measure(flow.x)
        return False
