"""Newton's method, step for step as PETSc's newtonls takes it."""

import math

import numpy as np

from ...errors import Diverged
from ...frontends.protocol import Linearisation, State
from ...numerics import LEAST_C, TINY, Array
from ..flow import finite
from ..state import Iterate, Step
from .base import Scheme

_SETTLED = 1e-8
"""After a step of √ε of each field, the error is ε, and the residual only round-off."""
_ARMIJO, _SHORTEST = 1e-4, 1e-12
"""The share of the predicted fall that a step must reach, and the least λ, as in PETSc's bt."""


def off_rest(at: State) -> Array:
    """Return q, clipped so that the viscosity stays positive and finite."""
    typical = at.points.spread(at.points.means(at.q))
    return np.maximum(at.q, np.maximum(LEAST_C * typical, TINY))


class Newton(Scheme):
    """Backtracks on the residual's norm, by cubic interpolation."""

    name = "Newton"

    def step(self, iterate: Iterate) -> Iterate:
        flow, step = self.flow, self._solve(iterate)
        if flow.problem.traits.linear and not iterate.points.law.slices:
            return flow.advance(step, iterate.q)
        trial = flow.attempt(step, iterate.q, 1.0)
        tried: list[tuple[float, float]] = []
        while not np.square(trial.fnorm / iterate.fnorm) <= 1 - 2 * _ARMIJO * trial.damping:
            damping = trial.damping
            if damping == 1 and self._is_hidden_by_round_off(step, trial):
                return trial
            if damping <= _SHORTEST:
                raise Diverged(
                    "DIVERGED_LINE_SEARCH", "no multiple of Newton's step reduces the residual"
                )
            if (square := np.square(trial.fnorm / iterate.fnorm) / 2) < math.inf:
                tried.append((damping, square))
                damping = min(max(damping / 10, _interpolated(tried)), damping / 2)
            else:
                damping /= 2
            trial = flow.attempt(step, iterate.q, damping)
        return trial

    def _solve(self, iterate: Iterate) -> Step:
        c = off_rest(iterate)
        m, growth = iterate.points.law.mu_and_growth(c)
        return self.flow.solve(Linearisation(iterate, m, 2 * growth / c, c), m, iterate.f)

    def _is_hidden_by_round_off(self, step: Step, trial: Iterate) -> bool:
        """Tell whether a field has converged, whose round-off may be all that the norm shows."""
        settled = trial.change <= _SETTLED * self.flow.problem.fields.sizes(trial.x)
        return bool(settled.any() and trial.fnorm < 10 * self.flow.ranks.norm(step.residual))


class UndampedNewton(Newton):
    """Takes full steps, as Firedrake does by default. They can jump where a search gets stuck."""

    name = "undamped Newton"

    def step(self, iterate: Iterate) -> Iterate:
        return finite(self.flow.attempt(self._solve(iterate), iterate.q, 1.0))


def _interpolated(tried: list[tuple[float, float]]) -> float:
    """Minimise the parabola or cubic through the last values of ½|F|², which is ½ at λ = 0."""
    damping, square = np.array(tried[-1])
    bend = (square - 1 / 2 + damping) / damping**2
    if len(tried) == 1:
        return float(1 / (2 * bend))
    before, earlier = np.array(tried[-2])
    a = (bend - (earlier - 1 / 2 + before) / before**2) / (damping - before)
    b = bend - a * damping
    return float((np.sqrt(max(b * b + 3 * a, 0)) - b) / (3 * a) if a else 1 / (2 * b))
