"""What the paper's time steppers share: their start, and the step rule of its section 4.4."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import Diverged
from ...frontends.protocol import Linearisation, State
from ...numerics import HALF_DIGITS, Array
from ...options import Settings
from ..flow import Flow, finite, require_finite
from ..scales import typical_c
from ..start import cold_origin, cold_start, solve_with
from ..state import Iterate, Step
from .base import Scheme

_SHORTEST, _LONGEST = 1e-12, 1e8
"""Beyond these steps, α = τ/(1+τ) is too near 0 or 1 to make a difference."""
_ENERGY_RISE = 1e-4
"""The rise that the paper's rule allows, here as a share of the dissipation."""
_MOST_REJECTIONS = 3
"""If u is not yet u[c], even the shortest step moves it, and may raise the energy."""
_CRAWLING, _MOST_HELD = 0.3, 5
"""On some meshes the paper's rule never lengthens a short step. It is doubled once this many
steps in a row have each left more than this share of the residual."""
_WEIGHT_OF_C = 1e-2
"""The rule adds c's residual to the forces. As in the paper's examples, the forces dominate."""


class Residuals(NamedTuple):
    """The norms of the backward Euler system's two residuals."""

    c: float
    u: float


class Transient(Scheme):
    """A time stepper for the auxiliary flow, with a fixed or an adaptive step."""

    adapts_by_default = False

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self.dt = settings.dt
        self.adapt = self.adapts_by_default if settings.adapt is None else settings.adapt
        self.started = False
        self._rejections = self._held = 0
        self._unit_of_c, self._unit_of_energy, self._last_fnorm = 1.0, 1.0, 0.0

    def step(self, iterate: Iterate) -> Iterate:
        if not self.started and (iterate := self.start(iterate)).flux:
            return iterate
        assert self.dt is not None
        alpha = self.dt / (1 + self.dt)
        if result := self.advance(iterate, alpha, (1 - alpha) * iterate.c + alpha * iterate.q):
            self._rejections, self.dt = 0, min(self.dt, _LONGEST) if self.adapt else self.dt
            return result
        self._rejections, self._held = self._rejections + 1, 0
        if not self.adapt:
            raise Diverged("DIVERGED_LINE_SEARCH", f"the time step {self.dt:g} is too long")
        self.dt /= 10
        if self.dt < _SHORTEST:
            raise Diverged("DIVERGED_LINE_SEARCH", "every time step was rejected, however short")
        return iterate.unmoved()

    def advance(self, iterate: Iterate, alpha: float, c_half: Array) -> Iterate | None:
        """Try a step with α = τ/(1+τ) from c½ = (1-α)c + αq. None rejects it."""
        raise NotImplementedError

    def start(self, iterate: Iterate) -> Iterate:
        """Work towards the first c and first step. The result has a flux if that took a solve."""
        flow, settings = self.flow, self.settings
        if settings.dt or settings.c0 or iterate.flux:
            given = settings.dt or settings.c0
            c = np.full_like(iterate.q, settings.c0 or 1.0) if given else typical_c(iterate)
            iterate = flow.advance(solve_with(flow, iterate, c), c)
        elif origin := cold_origin(flow, iterate):
            # This finds the scale; the next solve then makes u = u[c].
            return finite(cold_start(flow, origin).iterate)
        else:
            require_finite(iterate.fnorm)
            least = HALF_DIGITS * typical_c(iterate)  # since c must be positive, also at rest
            iterate = replace(iterate, c=np.maximum(iterate.q, least))
        self.started = True
        if not settings.dt:
            # Measure the rule's terms by the solution, so that the steps do not depend on units.
            c, points = typical_c(iterate), iterate.points
            volume, square, power = points.integral(np.ones_like(c), c, points.law.mu(c) * c)
            force = _WEIGHT_OF_C * power / square / np.sqrt(square / volume)
            self._unit_of_c, self._unit_of_energy = force / flow.problem.extents[0], power
            self.dt = _first_step(steepness(iterate, c))
        return iterate

    def newton_step(self, iterate: Iterate, alpha: float, c: Array) -> Step:
        """Solve for Newton's step on the backward Euler system at c, with c's equation met.

        α = 0 leaves c out of the linearisation.
        """
        flow, law = self.flow, iterate.points.law
        m, growth = law.mu_and_growth(c)
        difference = iterate.f - flow.frozen_residual(iterate, law.mu(iterate.q))
        residual = flow.frozen_residual(iterate, m)
        # The user's residual may differ by its quadrature, and it is the one that must vanish.
        if HALF_DIGITS * iterate.fnorm < flow.ranks.norm(difference) < np.inf:
            residual = residual + difference
        return flow.solve(Linearisation(iterate, m, 2 * alpha * growth / c, c), m, residual)

    def auxiliary_norm(self, at: State, difference: Array) -> float:
        """Return the 2-norm of an assembled residual of the equation for c."""
        return self._unit_of_c * self.flow.ranks.norm(at.points.weights * difference)

    def judge(
        self, fnorm: float, before: Residuals, after: Residuals, rise: Callable[[], float]
    ) -> bool:
        """Apply the paper's rule to the residuals at c½ and at the end, and set the next step."""
        assert self.dt is not None
        if not self.adapt:
            return True
        factor = 1.0
        if not after.c <= before.c:
            allowed = _ENERGY_RISE * self._unit_of_energy
            if self._rejections < _MOST_REJECTIONS and not rise() <= allowed:
                return False
            factor = min(np.hypot(*before) / np.hypot(*after), 2)
        crawling = factor <= 1 and _CRAWLING * self._last_fnorm < fnorm < self._last_fnorm
        self._held, self._last_fnorm = self._held + 1 if crawling else 0, fnorm
        self.dt *= 2 if self._held > _MOST_HELD else factor
        return True


def steepness(at: State, c: Array) -> float:
    """Return the mean of t φ''/φ' at c, which is p - 1 for a power law."""
    mu, growth = at.points.law.mu_and_growth(c)
    return float(at.points.means(np.nan_to_num(1 + 2 * growth / mu, nan=1))[0])


def _first_step(index: float) -> float:
    """Return a fit, by the law's steepness, to the first steps of the paper's tables."""
    if index > 1 + HALF_DIGITS:
        return min(9, 1.5 / (index - 1) * max(1, 8 / index**1.5))
    return 1 + 9 * min(1, 4 * index**2)
