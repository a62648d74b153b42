"""The one loop that takes steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.state import Iterate
from ..methods.method import Method, Stalled, Stuck
from ..methods.start import without_shape
from ..petsc.limits import SNES_MAX_IT, is_set
from ..petsc.reasons import Diverged, Reason
from . import methods
from .plan import Start, Turn
from .run import Run
from .unchanged import Attempt
from .verdict.causes import with_cause
from .verdict.progress import Progress


def take_turns(run: Run, plan: Sequence[Turn], attempt: Attempt | None, has_reserve: bool) -> None:
    """Converge, or raise a failure that says what the methods met.

    PETSc's solver may have made an `attempt`. If there is another linear solver in reserve, the
    first failure of this one is the end.
    """
    trail = Trail(run, attempt)
    if attempt and attempt.steps >= 0:
        run.go_on(attempt.steps, attempt.best)
    elif run.record(run.last):
        return
    for turn in plan:
        method = turn.method(run) if turn.when(run, trail.first_failure()) else None
        if not (start := trail.start_of(turn, method)) or not method:
            continue
        iterate, state = start
        if iterate is not run.last:
            run.verdict.restart(run.outset.guess.fnorm)
            run.move_to(iterate)
        progress = Progress(run.flow.problem.fields, _patience(run, turn), _steps(run, turn))
        try:
            while True:
                converged, state = run.step(method, state)
                if converged:
                    return
                trail.note(method, run.last)
                progress.watch(run.last)
        except Diverged as met:
            run.move_to(run.measured())
            if isinstance(met, Stuck) and run.verdict.is_final(run.last):
                return run.snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
            failure = trail.end(turn, method, met, state)
        if has_reserve and failure.reason == Reason.DIVERGED_LINEAR_SOLVE:
            raise failure
        if failure.final:
            break
    raise trail.summary(is_alone=len(plan) == 1)


def _patience(run: Run, turn: Turn) -> float:
    """A full turn has all the steps that are left. If the limit is ours, it must use them."""
    if turn.patience is None:
        return np.inf if is_set(run.snes, "snes_max_it") else SNES_MAX_IT
    return turn.patience or np.inf


def _steps(run: Run, turn: Turn) -> float:
    """A turn that has a limit leaves half of the steps to those that follow, if they are many."""
    half = max(SNES_MAX_IT, (run.snes.getTolerances()[3] - run.steps) // 2)
    return np.inf if turn.steps is None else min(turn.steps, half)


class Trail:
    """Where each method has got to. A turn that is not from the guess has no name here."""

    def __init__(self, run: Run, attempt: Attempt | None) -> None:
        self._run, self._failures = run, dict[str, Diverged]()
        self._aside: dict[str, tuple[Iterate, Any]] = {}
        self._starts: dict[Start, Iterate] = {}
        self._least, self._escape = np.inf, list[Iterate]()
        if attempt is None:
            return
        newton, flow, stage = methods.newton(run), run.flow, run.flow.problem.stage
        x = attempt.best.x if attempt.onwards is None else attempt.onwards
        at = flow.evaluate(stage.state(x), run.last)
        if attempt.onwards is not None:
            self._aside[newton.name] = at, newton.first
        elif attempt.failure:
            self._failures[newton.name] = attempt.failure
            self._starts = {Start.NEAREST: at} if attempt.best.fnorm < np.inf else {}

    def first_failure(self) -> Diverged | None:
        """Return the latest of the method that went first."""
        return next(iter(self._failures.values()), None)

    def start_of(self, turn: Turn, method: Method | None) -> tuple[Iterate, Any] | None:
        """Return the iterate and the state with which a turn begins, or None to skip it."""
        handed, guess = self._starts.pop(Start.HANDED, None), self._run.outset.guess
        if method is None or any(failure.final for failure in self._failures.values()):
            return None
        if turn.start is Start.LEVEL:
            iterate = without_shape(self._run.flow, guess)
            return (iterate, method.first) if iterate else None
        if turn.start is not Start.GUESS:
            iterate = handed if turn.start is Start.HANDED else self._starts.pop(turn.start, None)
            return (iterate, method.first) if iterate else None
        if method.name in self._failures or method.name in self._aside:
            return self._aside.pop(method.name, None)
        return self._run.flow.measured(guess) if self._failures else guess, method.first

    def note(self, method: Method, iterate: Iterate) -> None:
        """Keep the first method's best iterate, and the first that has run away."""
        if not self._escape and self._run.least.is_wild(self._run.snes.getSolution().norm()):
            self._escape = [iterate]
        if self._is_first(method) and iterate.evidence.damping and iterate.fnorm < self._least:
            self._least, self._starts[Start.NEAREST] = iterate.fnorm, iterate

    def end(self, turn: Turn, method: Method, failure: Diverged, state: Any) -> Diverged:
        """Note how a turn has ended, and return its failure with all that is known of the cause."""
        name, last = method.name if turn.start is Start.GUESS else "", self._run.last
        if name and self._is_first(method):
            failure = with_cause(self._run.flow, failure, last, self._escape)
        if isinstance(failure, Stalled):
            self._aside[name], self._starts[Start.HANDED] = (last, state), last
        self._failures[name] = failure.detached()
        return failure

    def summary(self, is_alone: bool) -> Diverged:
        """Return the first method's failure, with Newton's and with whatever ended the solve."""
        named = [(name, failure) for name, failure in self._failures.items() if name]
        finals = [failure for failure in self._failures.values() if failure.final]
        # PETSc's solver knows why a residual is not finite, if the user has said so.
        outside = [f for _, f in named if f.reason == Reason.DIVERGED_FUNCTION_DOMAIN]
        last = [*finals, *outside, named[0][1]][0]
        parts = [f"{name} failed, as {failure}" for name, failure in named[:2] if not failure.final]
        if last.final or len(self._failures) > len(parts):
            parts.append(str(last) if last.final else "the other methods failed too")
        return last if is_alone else Diverged(last.reason, "; ".join(parts), final=last.final)

    def _is_first(self, method: Method) -> bool:
        return next(iter(self._failures), method.name) == method.name
