"""Newton's method with backtracking, for problems in which nothing is lifted."""

from ...errors import Diverged
from ...frontends.protocol import Linearisation
from ..state import Iterate
from .base import Scheme

_SETTLED = 1e-8
"""After a step of √ε of x, the error is ε, and the residual only round-off."""
_ARMIJO, _SHORTEST = 1e-4, 1e-12
"""The share of the predicted fall that a step must reach, and the least λ, as in PETSc's bt."""


class Newton(Scheme):
    """Takes the full step of a linear problem, and backtracks on the residual otherwise."""

    def step(self, iterate: Iterate) -> Iterate:
        flow, none = self.flow, iterate.q
        step = flow.solve(Linearisation.frozen(iterate, none), none, iterate.f)
        if flow.problem.traits.linear or step.norm <= _SETTLED * flow.ranks.norm(iterate.x):
            return flow.advance(step, none)
        damping = 1.0
        while damping > _SHORTEST:
            trial = flow.attempt(step, none, damping)
            ratio = trial.fnorm / iterate.fnorm
            if ratio <= 1 - _ARMIJO * damping:
                return trial
            # The minimum of the parabola through |F|² at 0 and λ, kept within [λ/10, λ/2].
            best = damping**2 / (ratio * ratio - 1 + 2 * damping)
            damping = min(max(damping / 10, best), damping / 2)
        raise Diverged(
            "DIVERGED_LINE_SEARCH",
            "no multiple of Newton's step reduces the residual; the problem may have no solution",
        )
