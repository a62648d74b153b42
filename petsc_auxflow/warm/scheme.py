"""The default scheme in a time loop: quasi-Newton steps, and a secant step when they slow down."""

from ..iteration.floor import Floors
from ..iteration.flow import Flow
from ..iteration.schemes.secant import Secant
from ..iteration.state import Iterate
from ..options import Settings
from .past import Past
from .quasi_newton import PROGRESS, QuasiNewton, allows_quasi_newton

_NEAR = 0.1
"""After a matrix whose step leaves less than this share of the residual, quasi-Newton steps pay."""
_POLISH = 1e-4
"""Newton's last step ends about this far below the tolerance, and derivatives count on that."""


class WarmSecant(Secant):
    """Without a past, its steps are those of `Secant`."""

    def __init__(self, flow: Flow, settings: Settings, guess: Iterate, past: Past) -> None:
        super().__init__(flow, settings, past.flux, past.floor)
        self._guess, self._has_begun = guess, False
        self._quasi = QuasiNewton(flow, past)
        self._is_allowed = allows_quasi_newton(flow, settings)
        self._is_smooth = self._is_allowed and past.x is not None and past.floor is None
        """Whether the solve goes on from one that had no plug."""
        self.floors = Floors(flow, waits=self._is_smooth)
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
        is_first, self._has_begun = not self._has_begun, True
        if not (is_first and self._is_smooth) or guess.is_modelled:
            return None
        if result := self._quasi.resume(guess, self._goal):
            self._inherited = None
        return result

    def _step(self, iterate: Iterate) -> Iterate:
        """Near the solution, a matrix needs neither a line search nor correctors."""
        is_free = self._is_smooth and self.settings.correctors is None
        is_free = is_free and iterate.points.floor is None and not self.flow.linear.is_lagged
        self._set_goal(iterate)
        self._correctors.are_rationed = is_free
        if not is_free:
            return super()._step(iterate)
        if not self._quasi.is_near:
            result = super()._step(iterate)
        else:
            step, c = self._solve(iterate)
            result = self.flow.attempt(step, c, 1.0)
            if not result.fnorm <= PROGRESS * iterate.fnorm:
                result = self._advance(iterate, step, c)
        self._quasi.is_near = result.fnorm <= _NEAR * iterate.fnorm and result.points.floor is None
        return self._quasi.onwards(result, self._goal) if self._quasi.is_near else result
