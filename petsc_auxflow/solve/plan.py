"""The plan: which method runs when, from where, and for how long.

Each method goes its own way from the user's guess, so what one of them solves alone, the plan
solves too. A method that stops making progress is set aside, and its next turn from the guess goes
on from there. A turn is skipped if the problem has no such method, or that has failed for good.
"""

import sys
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from ..methods.method import Ambiguous, Method
from ..petsc.reasons import Diverged
from . import methods
from .run import Run

_COLD_STEPS = 2
"""After a cold start and one more step, Newton's method may as well start from the guess."""


class Start(Enum):
    """Where a turn begins."""

    GUESS = auto()
    NEAREST = auto()
    """The iterate with the least residual that the first method has reached, if it is untried."""
    HANDED = auto()
    """Where the turn above has been set aside."""
    LEVEL = auto()
    """The guess, with its lifted fields made constant if they were not. That gets a cold start."""


class Turn(NamedTuple):
    """A row of the plan."""

    method: Callable[[Run], Method | None]
    start: Start = Start.GUESS
    patience: int | None = None
    """The steps that it may take without progress. By default it is a full turn."""
    steps: int | None = None
    """The most that it takes. With any such limit, it leaves half of the steps to later turns."""
    when: Callable[[Run, Diverged | None], bool] = lambda run, first: True
    """Decides from the first method's failure."""


def _has_energy(run: Run, first: Diverged | None) -> bool:
    return run.flow.problem.traits.has_energy


def _has_no_energy(run: Run, first: Diverged | None) -> bool:
    return not run.flow.problem.traits.has_energy and not _left_branch(run, first)


def _left_branch(run: Run, first: Diverged | None) -> bool:
    return isinstance(first, Ambiguous)


def _got_lost(run: Run, first: Diverged | None) -> bool:
    return first is not None and methods.is_understood(run) and not _left_branch(run, first)


def _got_nearer(run: Run, first: Diverged | None) -> bool:
    is_nearer = run.steps > _COLD_STEPS and run.least.fnorm < run.outset.guess.fnorm
    return _got_lost(run, first) and is_nearer


PLAN = (
    # In a loop whose law depends on the unknown itself, a search does more harm than good.
    Turn(methods.whole_secant, patience=4, steps=20),
    # Our own steps, for no longer than PETSc allows Newton's by default. Those that lower an
    # energy make progress whatever the residual does, and so get more patience.
    Turn(methods.wary_secant, patience=15, steps=50, when=_has_energy),
    Turn(methods.wary_secant, patience=5, steps=50, when=_has_no_energy),
    # If the user's Newton makes progress from its first few steps, it finds the solution that
    # their guess means. If it wanders for longer, the guess has chosen none.
    Turn(methods.newton, patience=3, when=_left_branch),
    # Brief tries of Newton's method, which near a solution needs under ten steps. Then our own
    # again, which may take some tens of steps to move a yield surface while the residual stays.
    Turn(methods.backtracking, Start.NEAREST, patience=10, when=_got_nearer),
    Turn(methods.searching_newton, patience=10, when=_got_lost),
    Turn(methods.secant, patience=30, steps=sys.maxsize),
    # PETSc's solvers in full.
    Turn(methods.newton),
    Turn(methods.semismooth, steps=1),
    Turn(methods.backtracking, Start.HANDED),
    Turn(methods.backtracking),
    Turn(methods.backtracking, Start.NEAREST, patience=10),
    Turn(methods.guarded_newton),
    # What users script by hand: a solve at a constant viscosity, ten of Picard's, and Newton's.
    Turn(methods.picard, steps=11),
    Turn(methods.backtracking, Start.HANDED),
    # A guess from which nothing converges has chosen no solution. New boundary values alone can
    # make it that bad, since they strain one layer of cells.
    Turn(methods.secant, Start.LEVEL, patience=5, steps=50),
)

PAPERS_PLAN = (Turn(methods.papers, patience=0),)
"""A scheme that the user has named is all that runs."""
