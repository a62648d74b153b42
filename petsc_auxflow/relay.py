"""The default solver: the secant scheme, and PETSc's Newton wherever that gets no further.

Each method goes its own way from the user's guess, so what one of them solves alone, the relay
solves too.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .composition import use_forms
from .errors import Diverged
from .frontends.protocol import State
from .iteration.causes import explained
from .iteration.progress import PATIENCE, Progress, Stalled
from .iteration.schemes.picard import Picard
from .iteration.schemes.secant import Secant
from .iteration.start import cold_origin, with_boundary_values
from .iteration.state import Iterate
from .newton import Newton, line_search_of
from .numerics import Array
from .run import Run

_WARM_UP = 10
"""Picard steps before Newton's, as most scripts have it."""
_NOT_WORTH_KEEPING = 2
"""After no more steps than this, Newton's method may as well start from the guess."""


class Relay:
    """Tries one method after another, until one converges."""

    def __init__(self, run: Run, newton_steps: int, forms: object) -> None:
        """`forms` stands for the lifted forms, if a preconditioner can read them."""
        self._run, self._newton_steps, self._forms = run, newton_steps, forms
        self._flow, self._problem = run.flow, run.flow.problem
        self._failures: dict[str, Diverged] = {}
        self._waiting = run.guess
        """Where the secant scheme goes on."""
        self._nearest: tuple[float, Array | None] = np.inf, None
        """The least residual after any of its steps, and the SNES's unknown there."""
        self.descended: Iterate | None = None
        """The iterate that is best by its energy, if it was cut short on its way down."""

    def solve(self) -> None:
        """Converge, or raise a failure that says what each method met."""
        for name, method in self._methods():
            try:
                return method()
            except Diverged as failure:
                self._failures[name] = failure.detached()
                if failure.final:
                    break
        raise self._summary()

    def _methods(self) -> Iterator[tuple[str, Callable[[], None]]]:
        guess, problem, stalled = self._run.guess, self._problem, self._has_stalled
        is_lifted, start = bool(guess.points.law.slices), problem.stage.start
        searches = {"Newton's method": False, "Newton's method with backtracking": True}
        if (kind := line_search_of(self._run.snes)) == "bt":
            searches.popitem()
        if is_lifted:
            secant = Secant(self._flow, self._run.settings)
            patience = PATIENCE * (3 if problem.traits.has_energy else 1)
            yield "secant", partial(self._secant, secant, patience)
            if self._run.steps > _NOT_WORTH_KEEPING and self._nearest[0] < guess.fnorm:
                yield "", self._newton_from_nearest
            # Full steps are Firedrake's default, and seldom serve where the secant scheme has not.
            name = [*searches][-1 if kind == "none" else 0]
            yield name, partial(self._newton, start, searches[name], 2 * PATIENCE)
            if stalled("secant"):
                secant.is_last_resort = True
                yield "secant", partial(self._secant, secant, 6 * PATIENCE)
        for name, backtracking in searches.items():
            if stalled(name):
                yield name, partial(self._newton, start, backtracking)
        if self._nearest[1] is not None:
            yield "", self._newton_from_nearest
        if problem.can_lag:
            if not is_lifted:
                yield "guarded Newton", partial(self._newton, start, True, guarded=True)
            cold = cold_origin(self._flow, guess) if is_lifted else None
            yield "Picard", partial(self._picard, cold, 1.0)
            yield "damped Picard", partial(self._picard, cold or with_boundary_values(self._flow, guess), 1 / 2)

    def _has_stalled(self, name: str) -> bool:
        """Tell whether a method has yet to have its full turn."""
        return name not in self._failures or isinstance(self._failures[name], Stalled)

    def _secant(self, scheme: Secant, patience: int) -> None:
        run, progress = self._run, Progress(self._problem.fields, patience)
        self._resume(self._waiting)
        try:
            while not run.step(scheme):
                if run.last.damping and run.last.fnorm < self._nearest[0]:
                    self._nearest = run.last.fnorm, self._problem.stage.unknown(run.last.x)
                progress.watch(run.last, scheme.errors)
        except Diverged as failure:
            self._waiting = run.last
            is_cut_short = failure.final or failure.reason == "DIVERGED_LINEAR_SOLVE"
            self.descended = run.last if self._problem.traits.has_energy and is_cut_short else None
            raise explained(self._flow, failure, run.last) from None

    def _newton(
        self, start: Array, backtracking: bool, patience: int = 0, *, guarded: bool = False
    ) -> None:
        if guarded or not self._problem.has_jacobian():
            use_forms(self._problem.ksp, self._forms)
        progress = Progress(self._problem.fields, patience) if patience else None
        Newton(self._run, self._newton_steps, backtracking, guarded).solve(start, progress)

    def _newton_from_nearest(self) -> None:
        start, self._nearest = self._nearest[1], (self._nearest[0], None)
        assert start is not None
        self._newton(start, True, 2 * PATIENCE)

    def _picard(self, origin: State | None, relaxation: float) -> None:
        """Warm up and try Newton's method. If that stalls, warm up for longer."""
        run, scheme = self._run, Picard(self._flow, self._run.settings, origin, relaxation)
        warmed = run.guess
        for steps in (_WARM_UP + (origin is not None), 3 * _WARM_UP):
            self._resume(warmed)
            if any(run.step(scheme) for _ in range(steps)):
                return
            warmed = run.last
            try:
                return self._newton(self._problem.stage.unknown(warmed.x), True, 3 * PATIENCE)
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
        failures = [(name, failure) for name, failure in self._failures.items() if name]
        first = failures[0][1]
        last = next((failure for failure in self._failures.values() if failure.final), first)
        parts = [
            str(failure) if failure.final else f"{name} failed, as {failure}"
            for name, failure in failures[:2]
        ]
        if last.final and str(last) not in parts:
            parts.append(str(last))
        elif failures[2:]:
            parts.append("the other methods failed too")
        return Diverged(last.reason, "; ".join(parts), final=last.final)
