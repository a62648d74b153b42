"""The default scheme in a time loop: quasi-Newton steps, and a secant step when they slow down."""

from ..iteration.flow import Flow
from ..iteration.schemes.secant import Secant
from ..iteration.state import Iterate
from ..options import Settings
from .past import Past
from .quasi_newton import PROGRESS, QuasiNewton, allows_quasi_newton

_POLISH = 1e-4
"""Newton's last step ends about this far below the tolerance, and derivatives count on that."""


class WarmSecant(Secant):
    """Without a past, its steps are those of `Secant`."""

    def __init__(self, flow: Flow, settings: Settings, guess: Iterate, past: Past) -> None:
        super().__init__(flow, settings, past.flux, past.floor)
        self._guess, self._past = guess, past
        self._quasi = QuasiNewton(flow, past)
        self._is_allowed = allows_quasi_newton(flow, settings)
        # A tolerance that is relative to the whole solution leaves noise in a functional of it.
        is_whole = past.x is None and flow.linear.is_direct
        self._polishes = (is_whole or flow.problem.is_taped) and flow.linear.has_default_goal()

    def step(self, iterate: Iterate) -> Iterate:
        if not self._is_allowed:
            return super().step(iterate)
        self._set_goal(iterate)
        result = self._resumed(iterate) if iterate.x is self._guess.x else None
        if result is None or not self._quasi.has_ended(result, self._goal):
            result = super().step(result or iterate)
        if self._polishes and result.points.floor is None and result.fnorm <= self._goal:
            return self._quasi.onwards(result, _POLISH * self._goal, polishing=True)
        return result

    def _resumed(self, guess: Iterate) -> Iterate | None:
        past, self._past = self._past, Past()
        if past.x is None or past.floor is not None or guess.is_modelled:
            return None
        if result := self._quasi.resume(guess, self._goal):
            self._inherited = None
        return result

    def _step(self, iterate: Iterate) -> Iterate:
        """Near the solution, a matrix needs neither a line search nor correctors."""
        is_near = self._quasi.is_near and self.settings.correctors is None
        if not is_near or iterate.points.floor is not None or self.flow.linear.is_lagged:
            return super()._step(iterate)
        step, c = self._solve(iterate)
        result = self.flow.attempt(step, c, 1.0)
        if not result.fnorm <= PROGRESS * iterate.fnorm:
            self._quasi.is_near = False
            return self._advance(iterate, step, c)
        return self._quasi.onwards(result, self._goal)
