"""Where no law is lifted, the first turn is PETSc's solver as it would run without AuxFlow.

It has the user's iterates, its own test and its own cost. Only if it fails do other methods follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..frontends.past import Contact
from ..frontends.protocol import Problem
from ..iteration.verdict.best import Best
from ..iteration.verdict.boundary import hold_boundary_values
from ..numerics import Array
from ..petsc import factors, limits, members, native
from ..petsc.composition import has_left_npc
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import as_vec
from .newton import failure_of_newton

Watch = Callable[[int, float], None]
"""Takes the number and the residual norm of each iterate, once that has been tested."""
_TOLD_TO_STOP = (Reason.DIVERGED_FUNCTION_COUNT, -12)
"""The second is SNES_DIVERGED_USER, for which petsc4py 3.25 has no name."""


class Attempt(NamedTuple):
    """How PETSc's solver has ended."""

    steps: int
    """-1 if the guess had no residual to show."""
    best: Best
    failure: Diverged | None = None
    onwards: Array | None = None
    """Where the same method should go on, if it was only interrupted."""
    is_end: bool = False
    """Whether the SNES is to be left as it is."""


class Newtonls:
    """That type's own function, run on the user's SNES."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._snes, self._ksp = problem, problem.snes, problem.ksp
        self._first_fnorm = 0.0

    def attempt(self, diagnose: Watch) -> Attempt:
        """Solve from the SNES's guess."""
        snes, x = self._snes, self._problem.layout
        last, tested = Attempt(-1, Best(self._problem.stage.guess)), 0

        def watch(iteration: int, fnorm: float) -> None:
            nonlocal last, tested
            tested, self._first_fnorm = snes.getConvergedReason(), self._first_fnorm or fnorm
            last = Attempt(iteration, last.best.after(x.array_r.copy(), x.norm(), fnorm))
            diagnose(iteration, fnorm)

        with limits.petscs_limit(snes):
            self._solve(watch)
        if snes.getConvergedReason() < 0:
            return self._failed(last, tested)
        onwards = self._unfinished()
        return last._replace(onwards=onwards, is_end=onwards is None)

    def contact(self) -> Contact | None:
        """Return where the answer touches its bounds, if it has any."""
        return None

    def _solve(self, watch: Watch) -> None:
        native.set_up_matrices_once(self._snes)
        with members.watching(self._snes, watch):
            members.invoke(members.newtonls().solve, self._snes)

    def _unfinished(self) -> Array | None:
        """Return where to go on, if an answer that has passed the test breaks its constraints."""
        exact = hold_boundary_values(self._problem, None)
        return None if exact is None or self._mends(exact) else exact

    def _mends(self, exact: Array) -> bool:
        """Let the other rows follow the exact boundary values, by a solve with the last matrix."""
        snes, x, f = self._snes, self._problem.layout, self._snes.getFunction()[0]
        rtol, atol, *_ = snes.getTolerances()
        goal, x.array_w[:] = max(rtol * self._first_fnorm, atol, snes.getFunctionNorm()), exact
        snes.computeFunction(x, f)
        with as_vec(x, 0.0) as d:
            self._ksp.solve(f, d)
            x.array_w[:] = np.where(self._problem.fixed, exact, exact - d.array_r)
        snes.computeFunction(x, f)
        return bool(f.norm() <= goal)

    def _failed(self, last: Attempt, tested: int) -> Attempt:
        snes, x, reason = self._snes, self._problem.layout.array_r, self._snes.getConvergedReason()
        is_at_limit = reason == Reason.DIVERGED_MAX_IT
        is_sound = is_at_limit and not self._problem.ranks.any(last.best.x != x)
        is_starved = reason == Reason.DIVERGED_LINEAR_SOLVE and factors.starved(self._ksp.getPC())
        failure = failure_of_newton(self._ksp, reason, snes.getIterationNumber())
        if is_at_limit:
            failure.final = limits.is_set(snes, "snes_max_it")
        else:  # the user's own test may have ended the solve
            failure.final = reason in _TOLD_TO_STOP or tested == reason != Reason.DIVERGED_DTOL
        # With a limit of one step, the user's own loop does the iterating.
        is_end = failure.final and is_at_limit and (is_sound or last.steps == 1)
        onwards = x.copy() if (is_sound or is_starved) and not failure.final else None
        return Attempt(*last[:2], failure, onwards, is_end or has_left_npc(snes))
