"""A loop keeps to PETSc's solver for as long as that is the cheaper one.

Our steps are dearer than Newton's, and where the law depends on the unknown itself they may be no
fewer. Within bounds, PETSc's solver also works on the free rows alone. Only a trial can tell, and
one that fails costs about what it might have saved. Work is counted, so runs repeat.
"""

import numpy as np
from petsc4py import PETSc

from ..core.history import Habit
from ..core.shares import error_for
from ..linear.prices import in_newton_steps
from ..methods.flow import Flow
from ..numerics import NOISE
from ..options import Settings
from ..petsc import limits, members
from ..petsc.limits import SNES_MAX_IT, SNES_RTOL
from ..petsc.reasons import Reason
from .run import Run
from .unchanged import suits_petscs_solvers

_FEW = 3.5
"""From a good guess Newton's method takes about three steps, so a cheaper solve cannot gain."""
_START = SNES_MAX_IT / 2
"""What our own steps cost where they must find a far front, or how deep the ice is."""
_GROWTH = 4
"""Each trial that is lost makes the wait for the next so many times longer."""


class Trial:
    """Adds to PETSc's test what it lacks of ours."""

    def __init__(self, snes: PETSc.SNES) -> None:
        self._snes, self._last = snes, np.inf

    def judge(self, step: int, fnorm: float) -> None:
        """Go on while the next step would be large, and stop where the last was round-off."""
        snes, x, last, self._last = self._snes, self._snes.getSolution(), self._last, fnorm
        if not step or (reason := snes.getConvergedReason()) < 0:
            return
        change = snes.getSolutionUpdate().norm(PETSc.NormType.INFINITY)
        (_, low), (_, high) = x.min(), x.max()
        if change <= NOISE * max(-low, high):
            snes.setConvergedReason(reason or Reason.CONVERGED_SNORM_RELATIVE)
        elif change * fnorm > last * (high - low) * error_for(snes.getTolerances()[0] or SNES_RTOL):
            snes.setConvergedReason(Reason.ITERATING)


def _is_open(flow: Flow, settings: Settings) -> bool:
    """Tell whether the user's Newton may be the better one, and would run as they have set it."""
    problem, snes = flow.problem, flow.problem.snes
    is_asked = settings.correctors is not None or settings.gap_rtol or settings.c0
    is_plain = settings.scheme == "secant" and not (is_asked or members.has_own_test(snes))
    is_ours = problem.traits.has_fixed_laws and not flow.box
    is_fit = is_plain and flow.linear.is_direct and problem.has_jacobian() and not is_ours
    is_fit = is_fit and len(problem.fields.components) == 1  # a norm can hide a small field
    return bool(is_fit and suits_petscs_solvers(snes))


def first_habit(flow: Flow, settings: Settings) -> Habit:
    """A law that depends on a bounded unknown starts with active-set steps, as a rule few."""
    problem = flow.problem
    is_ice = flow.box and problem.terms and not problem.traits.has_fixed_laws
    return Habit(_START, is_petscs=True) if is_ice and _is_open(flow, settings) else Habit()


def most_steps(habit: Habit, snes: PETSc.SNES) -> int:
    """Return those of a trial, which leaves most of the user's limit to our own."""
    limit = snes.getTolerances()[3] // 3 if limits.is_set(snes, "snes_max_it") else SNES_MAX_IT
    return min(round(2 * habit.own), limit)


def after_petscs(habit: Habit, steps: int | None) -> Habit:
    """Note how many steps PETSc's solver took, or that it has not converged."""
    mean = steps if steps is None or habit.petscs is None else (habit.petscs + steps) / 2
    if mean is not None and mean <= habit.own:
        return habit._replace(petscs=mean)
    return Habit(habit.own, wait=_GROWTH * habit.interval, interval=_GROWTH * habit.interval)


def after_ours(habit: Habit, run: Run, trial_steps: int) -> Habit:
    """Note the cost of a solve that went on from the last, and see whether a trial is due."""
    flow, kept = run.flow, run.flow.linear.kept
    if not flow.problem.terms and not habit.wait:  # from here on, our steps would be PETSc's
        is_open = (
            bool(flow.box) and flow.problem.is_definite and _is_open(flow, run.outset.settings)
        )
        return habit._replace(own=_START, is_petscs=is_open)
    if run.outset.history.x is None or kept is None:
        return habit
    tally, held = flow.linear.tally, flow.linear.restraint.held
    free, unknowns = flow.ranks.total(held.size - held.sum(), held.size)
    matrices = tally.solves - trial_steps
    cost = in_newton_steps(
        kept.prices, matrices, tally.back_solves, unknowns, free if flow.box else None
    )
    own = (habit.own + cost) / 2 if habit.own else cost
    is_due = own > _FEW and not habit.wait and run.last.floor is None
    is_due = is_due and _is_open(flow, run.outset.settings)
    return Habit(own, None, is_due, max(habit.wait - 1, 0), habit.interval)
