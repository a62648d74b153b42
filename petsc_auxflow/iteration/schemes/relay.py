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
from .picard import PicardThenNewton
from .secant import Secant

_PATIENCE, _PATIENCE_WITH_ENERGY, _PATIENCE_OF_FALLBACKS = 5, 15, 15
"""Steps without progress before the next method's turn. An energy falls at each secant step
whatever the residual does, and a damped Newton method or Picard's is slow by nature."""


@dataclass
class _Runner:
    """A method, and how far it has got."""

    scheme: Scheme
    patience: int
    iterate: Iterate | None = None
    steps: int = 0
    idle: int = 0
    """Steps since one of `least` was halved."""
    least: Array | float = np.inf
    """The least sizes of each field's residual, and of its step."""


class Relay(Scheme):
    """Runs one method for as long as it makes progress."""

    name = "relay"

    def __init__(self, flow: Flow, settings: Settings, guess: Iterate, most_steps: float) -> None:
        """`most_steps` limits each method."""
        super().__init__(flow, settings)
        self.limits_itself = most_steps < np.inf
        self._guess, self._most_steps = (guess.x, guess.points.floor), most_steps
        self._energy = flow.problem.traits.symmetric or flow.problem.traits.pure
        kinds = [Newton, PicardThenNewton, UndampedNewton]
        self._runners = deque(
            _Runner(kind(flow, settings), _PATIENCE_OF_FALLBACKS) for kind in kinds
        )
        if guess.points.law.slices:
            patience = _PATIENCE_WITH_ENERGY if self._energy else _PATIENCE
            self._runners.appendleft(_Runner(Secant(flow, settings), patience))
        elif flow.problem.traits.linear:
            self._runners = deque([self._runners[0]])
        self._active: _Runner | None = self._runners[0]
        self._failures: list[tuple[str, Diverged]] = []
        if not flow.problem.can_lag:
            self._runners = deque(r for r in self._runners if r.scheme.name != "Picard")
        self._best = guess.fnorm, guess.x, guess.points.floor

    def step(self, iterate: Iterate) -> Iterate:
        while self._runners:
            runner = self._runners[0]
            try:
                result = self._advance(
                    runner, iterate if runner is self._active else runner.iterate
                )
            except Diverged as failure:
                self._retire(failure, iterate)
                continue
            self._review(runner, result)
            return result
        (_, first), *others = self._failures
        names = " and ".join(
            filter(None, (", ".join(n for n, _ in others[:-1]), *(n for n, _ in others[-1:])))
        )
        raise Diverged(first.reason, f"{first}; {names} failed too" if others else str(first))

    def best(self, last: Iterate, failure: Diverged) -> Iterate:
        """Return the last iterate if it was cut off while making progress, else the least residual."""
        active = self._active
        if (
            failure.limit
            and active
            and (
                not active.idle
                or (self._energy and not self._failures and isinstance(active.scheme, Secant))
            )
        ):
            return last
        fnorm, x, floor = self._best
        return last if last.fnorm <= fnorm else self.flow.evaluate(x, floor)

    def _advance(self, runner: _Runner, iterate: Iterate | None) -> Iterate:
        flow, name = self.flow, runner.scheme.name
        if runner.steps >= self._most_steps:
            cause = f"{name} did not converge in {runner.steps} steps"
            raise Diverged("DIVERGED_MAX_IT", cause)
        runner.steps, runner.iterate, self._active = runner.steps + 1, None, runner
        iterate = iterate or flow.evaluate(*self._guess)
        scheme = runner.scheme
        if runner.steps == 1 and (origin := self._needs_a_start(scheme, iterate)):
            result = replace(linear_start(flow, origin, scheme.floors), method="Picard")
        else:
            result = scheme.step(replace(iterate, method=None))
        return replace(scheme.floors.refreshed(result), method=result.method or name)

    def _needs_a_start(self, scheme: Scheme, guess: Iterate) -> State | None:
        """Return the state for a first, linear solve, if a method cannot begin at the guess."""
        picard = isinstance(scheme, PicardThenNewton)
        if not guess.points.law.slices:
            return guess if picard else None
        if isinstance(scheme, Secant) or not (picard or is_singular_at_rest(guess)):
            return None
        return cold_origin(self.flow, guess)

    def _review(self, runner: _Runner, result: Iterate) -> None:
        """Note a method's progress, and pass the turn on if there is none."""
        if result.fnorm < self._best[0]:
            self._best = result.fnorm, result.x, result.points.floor
        runner.idle += 1
        if result.damping:
            sizes = np.concatenate([self.flow.problem.fields.sizes(result.f), result.change])
            if (halved := sizes < runner.least / 2).any():
                runner.idle, runner.least = 0, np.where(halved, sizes, runner.least)
        if runner.idle >= runner.patience and len(self._runners) > 1:
            runner.iterate, runner.idle, runner.patience = result, 0, 2 * runner.patience
            self._runners.rotate(-1)
            self._active = None

    def _retire(self, failure: Diverged, at: Iterate) -> None:
        """Drop the method that failed, or give up if its failure would be every method's."""
        if (
            self._energy
            and not self._failures
            and (failure.limit or (failure.proof and not law_fault(at)))
        ):
            raise failure
        self._failures.append((self._runners.popleft().scheme.name, failure))
        self._active = None
