"""What the earlier solves of a time loop say of the next one."""

import numpy as np

from ..frontends.past import Past
from ..frontends.protocol import Problem
from ..iteration.floor import has_plug
from ..iteration.run import Run
from ..iteration.state import Iterate
from ..petsc.limits import SNES_RTOL
from ..petsc.native import forces_iteration
from ..petsc.reasons import Reason

_NEAR = 0.1
"""A guess within this share of the last solution's range goes on from it, whatever its boundary
values are. That leaves room for the user's own extrapolation."""


def past_for(problem: Problem, guess: Iterate) -> Past:
    """Return as much of a problem's past as bears on a guess."""
    past, fields = problem.loop.past, problem.fields
    if problem.ranks.any(past.x is None or past.x.size != guess.x.size) or past.x is None:
        return Past()
    if not problem.ranks.any(past.x != guess.x):
        return past
    near = fields.sizes((guess.x - past.x) * ~problem.fixed) <= _NEAR * fields.variations(past.x)
    is_near = np.all(near[fields.holding(problem.lifted)])
    return Past(past.x, solves=past.solves) if is_near and past.floor is None else Past()


def is_repeat(past: Past, problem: Problem, guess: Iterate) -> bool:
    """Tell whether the verdict on the last solve holds for this guess too."""
    is_same = past.f is not None and past.tolerances == problem.snes.getTolerances()[:3]
    return is_same and not (problem.ranks.any(past.f != guess.f) or forces_iteration(problem.snes))


def extended(past: Past, run: Run) -> Past:
    """Return a past with one more solve, which has gone on from it and converged."""
    guess, last, solves = run.guess, run.last, past.solves
    if last is guess and past.f is not None:
        return past
    floor = last.points.floor
    floor = floor if floor is not None and has_plug(last, np.sqrt(floor)) else None
    if past.x is not None and floor is None:
        solves = solves.extended(last.x - guess.x, guess.f - last.f, run.flow.ranks)
    # After a looser solve, another would still gain digits, as it does with Newton's method.
    tolerances, reason = run.snes.getTolerances()[:3], run.snes.getConvergedReason()
    is_tight = reason == Reason.CONVERGED_FNORM_RELATIVE and tolerances[0] <= SNES_RTOL
    is_final = is_tight or reason == Reason.CONVERGED_SNORM_RELATIVE
    is_own = not (run.verdict.has_own_test or run.settings.gap_rtol)
    f = last.f if is_final and is_own and last.points.floor is None else None
    return Past(last.x, last.flux, floor, solves, f, tolerances)
