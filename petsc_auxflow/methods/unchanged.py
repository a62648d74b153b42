"""Where no law is lifted, the first turn is PETSc's solver as it would run without AuxFlow.

It has the user's iterates, its own test and its own cost. Only if it fails do other methods follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..frontends.protocol import Problem
from ..numerics import Array
from ..petsc import factors, limits, members, native
from ..petsc.reasons import Diverged, Reason
from .newton import failure_of_newton

Watch = Callable[[int, float], None]
"""Takes the number and the residual norm of each iterate, once that has been tested."""
Solver = Callable[[PETSc.SNES, Watch], None]
_TOLD_TO_STOP = (Reason.DIVERGED_FUNCTION_COUNT, -12)
"""The second is SNES_DIVERGED_USER, for which petsc4py 3.25 has no name."""


class Attempt(NamedTuple):
    """How PETSc's solver has ended."""

    failure: Diverged | None
    steps: int
    """-1 if the guess had no residual to show."""
    least: float
    best: Array
    """The iterate that had the least residual."""
    onwards: Array | None = None
    """Where the same method should go on, if it was only interrupted."""


def newtonls(snes: PETSc.SNES, watch: Watch) -> None:
    """Run that type's own function on the user's SNES."""
    native.set_up_matrices_once(snes)
    with members.watching(snes, watch):
        members.invoke(members.newtonls().solve, snes)


def attempt_with(solver: Solver, problem: Problem, diagnose: Watch) -> Attempt:
    """Solve from the SNES's guess."""
    snes, x, ksp = problem.snes, problem.layout, problem.ksp
    last, is_refused = Attempt(None, -1, np.inf, problem.stage.guess), False

    def watch(iteration: int, fnorm: float) -> None:
        nonlocal last, is_refused
        last = last._replace(steps=iteration)
        if fnorm < last.least:
            last = last._replace(least=fnorm, best=x.array_r.copy())
        is_refused = snes.getConvergedReason() not in (
            0,
            Reason.DIVERGED_DTOL,
            Reason.DIVERGED_MAX_IT,
        )
        diagnose(iteration, fnorm)

    has_own_limit = limits.is_set(snes, "snes_max_it")
    try:
        with limits.petscs_limit(snes):
            solver(snes, watch)
        if (reason := snes.getConvergedReason()) > 0:
            return last
        is_at_limit, onwards = reason == Reason.DIVERGED_MAX_IT, None
        if is_at_limit and not problem.ranks.any(last.best != x.array_r):
            onwards = last.best
        elif reason == Reason.DIVERGED_LINEAR_SOLVE and factors.starved(ksp.getPC()):
            onwards = x.array_r.copy()
        failure = failure_of_newton(ksp, reason, snes.getIterationNumber())
        failure.final = is_refused or reason in _TOLD_TO_STOP or (is_at_limit and has_own_limit)
        return last._replace(failure=failure, onwards=onwards)
    finally:
        if native.has_operators(ksp.getPC()) and ksp.getOperators()[0].size[0] != x.size:
            ksp.reset()  # it was left with the rows that no bound holds
