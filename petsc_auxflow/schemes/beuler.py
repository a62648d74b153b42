"""Backward Euler: the pseudo-transient step, repeated until the implicit system is solved."""

from ..numerics import Array
from .linesearch import energy_change, search
from .transient import Transient

_MOST_SOLVES = 50


class BackwardEuler(Transient):
    """With c = (1-α)c_n + αq(u) eliminated, a step is a convex problem in u, and c > 0."""

    def advance(self, alpha: float, c_half: Array) -> bool:
        flow, law = self.flow, self.flow.problem.law
        memory = (1 - alpha) * flow.c
        start, saved = flow.x.copy(), (flow.f.copy(), flow.q, flow.fnorm, flow.flux)
        auxiliary = self.auxiliary_norm(flow.q - c_half)
        first, rise, size = None, 0.0, flow.x.norm()
        for _ in range(_MOST_SOLVES):
            step = self.linearise(alpha, memory + alpha * flow.q)
            first = first or (flow.rhs.norm(), flow.step_norm)
            damping = search(flow, step, 0.3, lambda q, part: memory[part] + alpha * q)
            rise += energy_change(flow, step, damping) if self.adapt else 0.0
            flow.advance(step, damping, others=1.0)
            c = memory + alpha * flow.q
            state = self.state_residual(law.mu(c))
            if state <= 1e-8 * first[0] or flow.step_norm <= max(1e-6 * first[1], 1e-10 * size):
                after = self.auxiliary_norm(flow.q - c), state
                if self.judge((auxiliary, first[0]), after, lambda total=rise: total):  # type: ignore[misc]
                    flow.c = c
                    return True
                break
        start.copy(flow.x)
        flow.f, flow.q, flow.fnorm, flow.flux = saved
        flow.problem.measure(flow.x)
        return False
