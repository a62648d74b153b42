"""The default solver: the secant scheme, and PETSc's Newton wherever that gets no further.

Each method goes its own way from the user's guess, so what one of them solves alone, the
polyalgorithm solves too. In a first round, a method that stops contracting is soon set aside.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum
from functools import partial

import numpy as np

from ..frontends.past import Past
from ..iteration.run import Run
from ..iteration.schemes.picard import Picard, PicardState
from ..iteration.secant.scheme import Secant, SecantState
from ..iteration.start import cold_origin, with_boundary_values
from ..iteration.state import Iterate
from ..iteration.verdict.causes import with_cause
from ..iteration.verdict.progress import Ambiguous, Progress, Stalled
from ..numerics import Array
from ..petsc.composition import use_forms
from ..petsc.limits import SNES_MAX_IT, is_set
from ..petsc.reasons import Diverged, Reason
from ..warm.scheme import WarmSecant
from .newton import Newton, line_search_of
from .unchanged import Attempt

_PATIENCE = 5
"""The steps without progress that the secant scheme may take at first. One that lowers an energy
whatever the residual does gets three times as many, and a Newton method that backtracks twice."""
_CHOSEN = 3
"""If Newton's method makes no progress for so many steps, the guess has chosen no solution."""
_NOT_WORTH_KEEPING = 2
"""After no more secant steps than this, Newton's method may as well start from the guess."""
_WARM_UP = 10
"""Picard steps before Newton's, as most scripts have it."""


class Method(Enum):
    """The methods, by their names in a message."""

    SECANT = "secant"
    NEWTON = "Newton's method"
    BACKTRACKING = "Newton's method with backtracking"
    SEMISMOOTH = "vinewtonssls"
    PICARD = "Picard's method"
    EXTRA = ""
    """A further try, whose failure is not worth a word."""


Turn = tuple[Method, Callable[[], None]]


class Polyalgorithm:
    """Tries one method after another, until one converges."""

    _newtons_kind = Newton

    def __init__(self, run: Run, forms: object, past: Past, attempt: Attempt | None) -> None:
        """`forms` stands for the lifted forms, as `use_forms` has it.

        There is an `attempt` if PETSc's solver has had the first turn.
        """
        self._run, self._forms, self._attempt = run, forms, attempt
        self._flow, self._problem, self._past = run.flow, run.flow.problem, past
        self._failures: dict[Method, Diverged] = {}
        self._waiting: tuple[Iterate, SecantState] | None = None
        """Where the secant scheme goes on, once it has been set aside."""
        self._least, self._nearest = np.inf, list[Array]()
        """The least residual after any of its steps, and the unknown there, until that is tried."""

    def solve(self, has_other_linear_solver: bool) -> None:
        """Converge, or raise a failure that says what the methods met.

        If the caller has another linear solver, the first failure of this one is the end.
        """
        for method, turn in self._turns():
            try:
                return turn()
            except Diverged as failure:
                self._failures[method] = failure.detached()
                if has_other_linear_solver and failure.reason == Reason.DIVERGED_LINEAR_SOLVE:
                    raise
                if failure.final:
                    break
        raise self._summary()

    def _turns(self) -> Iterator[Turn]:
        """Yield the methods in order. Each is chosen once those before it have failed."""
        run, problem, start = self._run, self._problem, self._problem.stage.start
        own_search, brief = line_search_of(run.snes), 2 * _PATIENCE
        newtons = {Method.NEWTON: partial(self._newton, start, False)}
        further = self._further_turns()  # at the first of two places that is reached
        if own_search != "bt":
            newtons[Method.BACKTRACKING] = partial(self._newton, start, True)
        if self._attempt:
            yield Method.NEWTON, partial(self._go_on, self._attempt)
            yield from further
        elif secant := self._scheme():
            patience = _PATIENCE * (1 + 2 * problem.traits.has_energy)
            yield Method.SECANT, partial(self._secant, secant, patience)
            if isinstance(self._failures[Method.SECANT], Ambiguous):
                yield Method.NEWTON, partial(newtons[Method.NEWTON], _CHOSEN)
            else:
                if run.steps > _NOT_WORTH_KEEPING and self._least < run.guess.fnorm:
                    yield Method.EXTRA, partial(self._newton, self._nearest.pop(), True, brief)
                # Full steps, Firedrake's default, seldom serve where the secant scheme has not.
                kind = [*newtons][-1 if own_search == "none" else 0]
                yield kind, partial(newtons[kind], brief)
            if self._is_pending(Method.SECANT):
                yield Method.SECANT, partial(self._secant, secant, 6 * _PATIENCE)
        yield from ((kind, newton) for kind, newton in newtons.items() if self._is_pending(kind))
        if self._nearest:
            yield Method.EXTRA, partial(self._newton, self._nearest.pop(), True, brief)
        yield from further
        if problem.can_lag and not problem.terms:
            yield Method.EXTRA, partial(self._newton, start, True, guarded=True)
        if problem.can_lag:
            yield Method.PICARD, self._picard

    def _scheme(self) -> Secant | None:
        """Return the method that goes first, if it is not Newton's."""
        if not self._problem.terms:
            return None
        run = self._run
        return WarmSecant(run.flow, run.settings, run.guess, self._past, SecantState())

    def _further_turns(self) -> Iterator[Turn]:
        """Yield the other solvers that PETSc has for this kind of problem."""
        yield from ()

    def _go_on(self, attempt: Attempt) -> None:
        """Finish the turn of PETSc's solver, or raise its failure."""
        if attempt.onwards is not None:
            return self._newton(attempt.onwards, False)
        assert attempt.failure is not None
        self._nearest = [attempt.best.x] if attempt.best.fnorm < np.inf else []
        raise attempt.failure

    def _is_pending(self, method: Method) -> bool:
        """Tell whether a method has yet to have its full turn."""
        return method not in self._failures or isinstance(self._failures[method], Stalled)

    def _secant(self, scheme: Secant, patience: int) -> None:
        run, progress = self._run, Progress(self._problem.fields, patience)
        iterate, state = self._waiting or (run.guess, scheme.first)
        self._resume(iterate)
        # The second turn is longer, but leaves half of the steps to the methods that follow.
        steps = max(SNES_MAX_IT, run.steps_left // 2 if self._waiting else 0)
        try:
            for _ in range(steps):
                converged, state = run.step(scheme, state)
                if converged:
                    return
                if run.last.damping and run.last.fnorm < self._least:
                    self._least = run.last.fnorm
                    self._nearest = [self._problem.stage.unknown(run.last.x)]
                progress.watch(run.last, state.errors)
            raise Stalled(f"it did not converge in {steps} steps")
        except Diverged as failure:
            self._waiting = run.last, replace(state, is_last_resort=True, may_resume=False)
            raise with_cause(self._flow, failure, run.last) from None

    def _newton(
        self, start: Array, backtracking: bool, patience: int = 0, *, guarded: bool = False
    ) -> None:
        guarded = guarded or not self._problem.has_jacobian()
        use_forms(self._problem.ksp, self._forms if guarded else None)
        self._newtons_kind(self._run, backtracking, guarded, self._progress(patience)).solve(start)

    def _progress(self, patience: int = 0) -> Progress | None:
        """A full turn has all the steps that are left. If the limit is ours, it must use them."""
        if not (patience or is_set(self._run.snes, "snes_max_it")):
            patience = SNES_MAX_IT
        return Progress(self._problem.fields, patience) if patience else None

    def _picard(self) -> None:
        """Warm up and try Newton's method. If that fails, warm up for longer."""
        run, flow, warmed = self._run, self._flow, self._run.guess
        is_lifted = bool(self._problem.terms)
        origin = cold_origin(flow, warmed) if is_lifted else with_boundary_values(flow, warmed)
        scheme, state = Picard(flow, run.settings), PicardState(origin=origin)
        for steps in (_WARM_UP + (origin is not None), 3 * _WARM_UP):
            self._resume(warmed)
            for _ in range(steps):
                converged, state = run.step(scheme, state)
                if converged:
                    return
            warmed = run.last
            try:
                return self._newton(self._problem.stage.unknown(warmed.x), True)
            except Diverged as failure:
                if failure.final or steps == 3 * _WARM_UP:
                    raise

    def _resume(self, iterate: Iterate) -> None:
        """Go back to the lifted forms, and to an earlier iterate."""
        run = self._run
        use_forms(self._problem.ksp, self._forms)
        if run.last is not iterate:
            run.verdict.restart(run.guess.fnorm)
            run.move_to(iterate)

    def _summary(self) -> Diverged:
        """Return the first method's failure, with Newton's and with whatever ended the solve."""
        named = [(m.value, f) for m, f in self._failures.items() if m is not Method.EXTRA]
        finals = [failure for failure in self._failures.values() if failure.final]
        # PETSc's solver knows why a residual is not finite, if the user has said so.
        outside = [f for _, f in named if f.reason == Reason.DIVERGED_FUNCTION_DOMAIN]
        last = [*finals, *outside, named[0][1]][0]
        parts = [f"{name} failed, as {failure}" for name, failure in named[:2] if not failure.final]
        if last.final or len(self._failures) > len(parts):
            parts.append(str(last) if last.final else "the other methods failed too")
        return Diverged(last.reason, "; ".join(parts), final=last.final)
