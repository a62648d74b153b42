"""What the paper's time steppers share: their start, and the step rule of its section 4.4."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.state import Iterate, State
from ...core.step import Linearisation, Step
from ...numerics import HALF_DIGITS, Array
from ...options import Settings
from ...petsc.reasons import Diverged, Reason
from ..flow import Flow, require_finite
from ..scales import clipped_q, typical_c
from ..start import cold_origin, cold_start, solve_with

_SHORTEST, _LONGEST = 1e-12, 1e8
"""Beyond these steps, α = τ/(1+τ) is too near 0 or 1 to make a difference."""
_ENERGY_RISE = 1e-4
"""The rise that the paper's rule allows, here as a share of the dissipation."""
_MOST_REJECTIONS = 3
"""If u is not yet u[c], even the shortest step moves it, and may raise the energy."""
_CRAWLING, _MOST_CRAWLED = 0.3, 5
"""On some meshes the paper's rule never lengthens a short step. It is doubled once this many
steps in a row have each left more than this share of the residual."""
_WEIGHT_OF_C = 1e-2
"""The rule adds c's residual to the forces. As in the paper's examples, the forces dominate."""


class Residuals(NamedTuple):
    """The norms of the backward Euler system's two residuals."""

    c: float
    u: float


@dataclass(frozen=True)
class StepperState:
    """What the step rule remembers."""

    dt: float | None = None
    """The time step that will be tried next."""
    started: bool = False
    rejections: int = 0
    crawled: int = 0
    """The steps in a row that were not lengthened, though the residual fell slowly."""
    last_fnorm: float = 0.0
    unit_of_c: float = 1.0
    unit_of_energy: float = 1.0
    mismatches: tuple[float, ...] = ()
    """The latest distances between c and q, if the scheme may be unstable."""

    def at_most(self, dt: float) -> "StepperState":
        """Return the state with a step that is no longer than this."""
        return replace(self, dt=min(self.dt or dt, dt))

    def norm_of_c(self, at: State, difference: Array) -> float:
        """Return the 2-norm of an assembled residual of the equation for c."""
        return self.unit_of_c * at.points.ranks.norm(at.points.weights * difference)


Outcome = tuple[Iterate, StepperState]
Rise = Callable[[], float]
Advance = Callable[["Transient", Iterate, StepperState, float, Array], Outcome | None]
"""Tries a step with α = τ/(1+τ) from c½ = (1-α)c + αq. None rejects it."""


class Transient:
    """A time stepper for the auxiliary flow, with a fixed or an adaptive step."""

    def __init__(self, flow: Flow, settings: Settings, advance: Advance) -> None:
        self.flow, self.settings, self._advance = flow, settings, advance
        self.name, self.first = str(settings.scheme), StepperState(settings.dt)
        self.adapt = self.name == "pseudo" if settings.adapt is None else settings.adapt

    def step(self, iterate: Iterate, state: StepperState) -> Outcome:
        """Return the next iterate, or this one with no damping if the step is rejected."""
        result, state = self._step(iterate, state)
        return result.told(dt=None if self._advance is kacanov else state.dt), state

    def _step(self, iterate: Iterate, state: StepperState) -> Outcome:
        if not state.started:
            iterate, state = self.start(iterate, state)
            if iterate.flux:
                return iterate, state
        assert state.dt is not None
        alpha = state.dt / (1 + state.dt)
        c_half = (1 - alpha) * iterate.c + alpha * iterate.q
        if taken := self._advance(self, iterate, state, alpha, c_half):
            result, after = taken[0], replace(taken[1], rejections=0)
            return result, after.at_most(_LONGEST) if self.adapt else after
        if not self.adapt:
            raise Diverged(Reason.DIVERGED_LINE_SEARCH, f"the time step {state.dt:g} is too long")
        if (dt := state.dt / 10) < _SHORTEST:
            raise Diverged(
                Reason.DIVERGED_LINE_SEARCH, "every time step was rejected, however short"
            )
        state = replace(state, dt=dt, rejections=state.rejections + 1, crawled=0)
        return iterate.told(damping=0.0), state

    def start(self, iterate: Iterate, state: StepperState) -> Outcome:
        """Work towards the first c and first step. The result has a flux if that took a solve."""
        flow, settings = self.flow, self.settings
        if settings.dt or settings.c0 or iterate.flux:
            given = settings.dt or settings.c0
            c = np.full_like(iterate.q, settings.c0 or 1.0) if given else typical_c(iterate)
            iterate = flow.advance(solve_with(flow, iterate, c), c)
        elif origin := cold_origin(flow, iterate):
            # This finds the scale; the next solve then makes u = u[c].
            return cold_start(flow, origin), state
        else:
            require_finite(iterate.fnorm)
            least = HALF_DIGITS * typical_c(iterate)  # since c must be positive, also at rest
            iterate = replace(iterate, c=np.maximum(iterate.q, least))
        if not settings.dt:
            # Measure the rule's terms by the solution, so that the steps do not depend on units.
            c, points = typical_c(iterate), iterate.points
            volume, square, power = points.integral(np.ones_like(c), c, points.law.mu(c) * c)
            force = _WEIGHT_OF_C * power / square / np.sqrt(square / volume)
            dt, unit = _first_step(steepness(iterate, c)), force / flow.problem.extents[0]
            state = replace(state, dt=dt, unit_of_c=unit, unit_of_energy=power)
        return iterate, replace(state, started=True)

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

    def judge(
        self, state: StepperState, fnorm: float, before: Residuals, after: Residuals, rise: Rise
    ) -> StepperState | None:
        """Apply the paper's rule to the residuals at c½ and at the end. None rejects the step."""
        assert state.dt is not None
        if not self.adapt:
            return state
        factor = 1.0
        if not after.c <= before.c:
            allowed = _ENERGY_RISE * state.unit_of_energy
            if state.rejections < _MOST_REJECTIONS and not rise() <= allowed:
                return None
            factor = min(np.hypot(*before) / np.hypot(*after), 2)
        crawling = factor <= 1 and _CRAWLING * state.last_fnorm < fnorm < state.last_fnorm
        crawled = state.crawled + 1 if crawling else 0
        dt = state.dt * (2 if crawled > _MOST_CRAWLED else factor)
        return replace(state, dt=dt, crawled=crawled, last_fnorm=fnorm)


def kacanov(scheme: Transient, iterate: Iterate, state: StepperState, *_: object) -> Outcome:
    """Take c = |Du|², kept from making the viscosity vanish: a split step of infinite length."""
    c = clipped_q(iterate)
    return scheme.flow.advance(scheme.newton_step(iterate, 0.0, c), c), state


def steepness(at: State, c: Array) -> float:
    """Return the mean of t φ''/φ' at c, which is p - 1 for a power law."""
    mu, growth = at.points.law.mu_and_growth(c)
    return float(at.points.means(np.nan_to_num(1 + 2 * growth / mu, nan=1))[0])


def _first_step(index: float) -> float:
    """Return a fit, by the law's steepness, to the first steps of the paper's tables."""
    if index > 1 + HALF_DIGITS:
        return min(9, 1.5 / (index - 1) * max(1, 8 / index**1.5))
    return 1 + 9 * min(1, 4 * index**2)
