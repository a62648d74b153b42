"""The default solver: the secant scheme, and other methods in turn wherever it gets no further.

Each method goes its own way from the user's guess, so what one of them solves alone, the relay
solves too. One that stalls is set aside with its iterate, and gets more time on its next turn.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ...errors import Diverged
from ...frontends.protocol import State
from ...numerics import Array
from ...options import Settings
from ..diagnostics import law_fault
from ..flow import Flow
from ..start import cold_origin, is_singular_at_rest, linear_start
from ..state import Iterate
from .base import Scheme
from .newton import Newton, UndampedNewton
from .picard import DampedPicard, PicardThenNewton, StartedPicard
from .secant import Secant

_PATIENCE, _SHORT_PATIENCE = 15, 5
"""Steps without progress before the next method's turn. A damped Newton method and Picard's are
slow by nature, and an energy falls at each secant step whatever the residual does. The secant
scheme on a form with no energy has neither excuse."""
_OVERTIME = 4
"""A method that is making progress at its limit may go on to this multiple of it."""


@dataclass
class _Runner:
    """A method, and how far it has got."""

    scheme: Scheme
    patience: int = _PATIENCE
    waiting: Iterate | None = None
    steps: int = 0
    idle: int = 0
    """Steps since one of `least` was halved."""
    least: Array | float = np.inf
    """The least of each field's residual, step and relative step, and of the scheme's `errors`."""
    failure: Diverged | None = None


class Relay(Scheme):
    """Runs one method for as long as it makes progress."""

    name = "relay"

    def __init__(self, flow: Flow, settings: Settings, guess: Iterate, most_steps: float) -> None:
        """`most_steps` limits each method."""
        super().__init__(flow, settings)
        self.limits_itself, self._most_steps = most_steps < np.inf, most_steps
        self._has_energy = flow.problem.traits.has_energy
        self._all = [_Runner(kind(flow, settings)) for kind in _methods(flow, guess)]
        if guess.points.law.slices and not self._has_energy:
            self._all[0].patience = _SHORT_PATIENCE
        self._turns = deque(self._all)
        self._running: _Runner | None = self._all[0]
        self._guess, self._best = guess.x, (guess.fnorm, guess.x, guess.points.floor)

    def step(self, iterate: Iterate) -> Iterate:
        while self._turns:
            runner = self._turns[0]
            if runner is not self._running:
                iterate = runner.waiting or self.flow.evaluate(self._guess, None)
            self._running, runner.waiting = runner, None
            try:
                result = self._advance(runner, iterate)
            except Diverged as failure:
                self._retire(runner, failure, iterate)
                continue
            self._review(runner, result)
            return result
        first, *others = (runner for runner in self._all if runner.failure)
        assert first.failure is not None
        names = ", ".join(runner.scheme.name for runner in others)
        also = f"; the other methods failed too ({names})" if others else ""
        raise Diverged(first.failure.reason, f"{first.failure}{also}")

    def best(self, last: Iterate, failure: Diverged) -> Iterate:
        """Return the last iterate if a limit cut its progress short, else the least residual's."""
        runner = self._running
        descending = self._has_energy and runner is self._all[0]
        if failure.limit and runner and (descending or not runner.idle):
            return last
        fnorm, x, floor = self._best
        return last if not fnorm < last.fnorm else self.flow.evaluate(x, floor)

    def _advance(self, runner: _Runner, iterate: Iterate) -> Iterate:
        scheme = runner.scheme
        if runner.steps >= self._most_steps * (1 if runner.idle >= _SHORT_PATIENCE else _OVERTIME):
            cause = f"{scheme.name} did not converge in {runner.steps} steps"
            raise Diverged("DIVERGED_MAX_IT", cause)
        runner.steps += 1
        if runner.steps == 1 and (origin := self._linear_origin(scheme, iterate)):
            result = replace(linear_start(self.flow, origin, scheme.floors), method="Picard")
        else:
            result = scheme.step(replace(iterate, method=None))
        return replace(scheme.floors.refreshed(result), method=result.method or scheme.name)

    def _linear_origin(self, scheme: Scheme, guess: Iterate) -> State | None:
        """Return the state for a first solve at a constant viscosity, if a method needs one."""
        lifted = bool(guess.points.law.slices)
        if isinstance(scheme, StartedPicard):
            return (cold_origin(self.flow, guess) if lifted else None) or guess
        if isinstance(scheme, Secant) or not lifted or not is_singular_at_rest(guess):
            return None
        return cold_origin(self.flow, guess)

    def _review(self, runner: _Runner, result: Iterate) -> None:
        """Note a method's progress, and pass the turn on if there is none."""
        if result.fnorm < self._best[0]:
            self._best = result.fnorm, result.x, result.points.floor
        runner.idle += 1
        if result.damping:
            fields = self.flow.problem.fields
            shares = result.change / fields.variations(result.x)
            sizes = np.r_[fields.sizes(result.f), result.change, shares, runner.scheme.errors]
            if (halved := sizes < runner.least / 2).any():
                runner.idle, runner.least = 0, np.where(halved, sizes, runner.least)
        if runner.idle >= runner.patience and len(self._turns) > 1:
            runner.waiting, runner.patience = result, 3 * runner.patience
            self._turns.rotate(-1)
            self._running = None

    def _retire(self, runner: _Runner, failure: Diverged, at: Iterate) -> None:
        """Drop the method that failed, and those that would fail for the same cause."""
        runner.failure = failure
        self._turns.popleft()
        if runner is self._all[0] and self._has_energy and (failure.limit or failure.proof):
            if failure.limit or not ("monotone" in str(failure) or law_fault(at)):
                raise failure
            # The energy has no minimum. Only Newton's method could find a saddle of it.
            self._turns = deque(other for other in self._turns if type(other.scheme) is Newton)
        self._running = None


def _methods(flow: Flow, guess: Iterate) -> list[type[Scheme]]:
    """Return the methods that suit a problem, in the order of their turns."""
    lifted = [Secant] if guess.points.law.slices else []
    if flow.problem.traits.linear and not lifted:
        return [Newton]
    lagging = [PicardThenNewton, DampedPicard, StartedPicard] if flow.problem.can_lag else []
    return [*lifted, Newton, *lagging, UndampedNewton]
