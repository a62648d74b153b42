"""What the paper's time steppers share: their start, and the step rule of its section 4.4."""

from collections.abc import Callable

import numpy as np

from ..errors import Diverged
from ..flow import Flow
from ..frontends.protocol import Tangent
from ..numerics import Array
from ..options import Settings
from ..step import Step
from .base import Scheme
from .start import cold_start, is_cold, solve_with, typical_c

_SHORTEST, _LONGEST = 1e-12, 1e8
_MOST_HELD = 5


class Transient(Scheme):
    """A time stepper for the auxiliary flow, with a fixed or an adaptive step."""

    adapts_by_default = False

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self.dt = settings.dt
        self.adapt = self.adapts_by_default if settings.adapt is None else settings.adapt
        self.started = False
        self._rejections = self._held = 0
        self._units, self._residual = (1.0, 1.0), 0.0

    def step(self) -> None:
        if not self.started and self.start():
            return
        assert self.dt is not None
        alpha = self.dt / (1 + self.dt)
        if self.advance(alpha, (1 - alpha) * self.flow.c + alpha * self.flow.q):
            self._rejections, self.dt = 0, min(self.dt, _LONGEST) if self.adapt else self.dt
            return
        self.flow.damping = 0.0
        self._rejections, self._held = self._rejections + 1, 0
        if not self.adapt:
            raise Diverged("DIVERGED_LINE_SEARCH", f"the time step {self.dt:g} is too long")
        self.dt /= 10
        if self.dt < _SHORTEST:
            raise Diverged("DIVERGED_LINE_SEARCH", "every time step was rejected, however short")

    def advance(self, alpha: float, c_half: Array) -> bool:
        """Try a step with α = τ/(1+τ) from c½ = (1-α)c + αq, and tell whether it was taken."""
        raise NotImplementedError

    def start(self) -> bool:
        """Work towards the first c and first step, and tell whether that took a linear solve."""
        flow, settings, solved = self.flow, self.settings, True
        if settings.dt or settings.c0:
            flow.advance(solve_with(flow, np.full_like(flow.q, settings.c0 or 1.0)))
        elif flow.flux is not None:
            flow.advance(solve_with(flow, typical_c(flow)))
        elif is_cold(flow):
            cold_start(flow)  # finds the scale; the next solve then makes u = u[c]
            return True
        else:
            flow.c, solved = np.maximum(flow.q, 1e-8 * typical_c(flow)), False
        self.started = True
        if not settings.dt:
            # The paper's rule adds c to forces and compares energies with 1e-4. Measure them
            # by the solution, so that the steps do not depend on the units. As in the paper's
            # examples, the forces dominate.
            c = typical_c(flow)
            mu = flow.problem.law.mu(c)
            volume, square, power = flow.integral(np.ones_like(c), c, mu * c)
            length = flow.problem.extents[0]
            self._units = (1e-2 * power / square / np.sqrt(square / volume) / length, power)
            self.dt = self.dt or _first_step(self.steepness(c))
        return solved

    def steepness(self, c: Array) -> float:
        """Return the mean of t φ''/φ' at c, which is p - 1 for a power law."""
        mu, growth = self.flow.problem.law.mu_and_growth(c)
        return float(self.flow.means(np.nan_to_num(1 + 2 * growth / mu, nan=1))[0])

    def linearise(self, alpha: float, c: Array) -> Step:
        """Solve for Newton's step on the backward Euler system at c, with c's equation met.

        α = 0 leaves c out of the linearisation.
        """
        flow = self.flow
        m, growth = flow.problem.law.mu_and_growth(c)
        flow.frozen_residual(flow.x, flow.problem.law.mu(flow.q), flow.rhs)
        flow.rhs.aypx(-1, flow.f)
        flow.frozen_residual(flow.x, m, flow.work)
        # The user's residual may differ by its quadrature, and it is the one that must vanish.
        if 1e-10 * flow.fnorm < flow.rhs.norm() < np.inf:
            flow.work.axpy(1, flow.rhs)
        return flow.solve(Tangent(m, 2 * alpha * growth / c, c), m, flow.work)

    def auxiliary_norm(self, difference: Array) -> float:
        """Return the 2-norm of an assembled residual of the equation for c."""
        assembled = self.flow.problem.weights * difference
        return self._units[0] * float(np.sqrt(self.flow.total(assembled @ assembled)[0]))

    def judge(
        self, before: tuple[float, float], after: tuple[float, float], rise: Callable[[], float]
    ) -> bool:
        """Apply the paper's rule to the residual norms of c and of u, at c½ and at the end."""
        assert self.dt is not None
        if not self.adapt:
            return True
        factor = 1.0
        if not after[0] <= before[0]:
            # If u is not yet u[c], even the shortest step moves it, and may raise the energy.
            if self._rejections < 3 and not rise() <= 1e-4 * self._units[1]:
                return False
            factor = min(np.hypot(*before) / np.hypot(*after), 2)
        # On some meshes the paper's rule never lengthens a short step, which then crawls.
        crawling = factor <= 1 and 0.3 * self._residual < self.flow.fnorm < self._residual
        self._held, self._residual = self._held + 1 if crawling else 0, self.flow.fnorm
        self.dt *= 2 if self._held > _MOST_HELD else factor
        return True


def _first_step(index: float) -> float:
    """Choose a step from the law's steepness, much as the paper's tables do."""
    if index > 1.001:
        return min(9, 1.5 / (index - 1) * max(1, 8 / index**1.5))
    return 1 + 9 * min(1, 4 * index**2)
