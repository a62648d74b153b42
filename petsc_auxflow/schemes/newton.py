"""Newton's method with backtracking, for problems in which nothing is lifted."""

from ..errors import Diverged
from ..frontends.protocol import Tangent
from .base import Scheme


class Newton(Scheme):
    """Takes the full step of a linear problem, and backtracks on the residual otherwise."""

    def step(self) -> None:
        flow = self.flow
        step = flow.solve(Tangent(flow.q, flow.q, flow.q), flow.q, flow.f)
        settled = flow.problem.traits.linear or flow.step_norm <= 1e-8 * flow.x.norm()
        damping = 1.0
        while damping > 1e-12:
            fnorm, strain = flow.attempt(damping)
            if settled or fnorm <= (1 - 1e-4 * damping) * flow.fnorm:
                flow.accept(step, damping, fnorm, strain)
                return
            # The minimum of the parabola through |F|² at 0 and λ, kept within [λ/10, λ/2].
            ratio = fnorm / flow.fnorm
            best = damping**2 / (ratio * ratio - 1 + 2 * damping) if ratio < 1e8 else 0.0
            damping = min(max(best, damping / 10), damping / 2)
        raise Diverged(
            "DIVERGED_LINE_SEARCH",
            "no multiple of Newton's step reduces the residual; the problem may have no solution",
        )
