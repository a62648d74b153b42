"""What the earlier solves of a time loop say of the next one, and what that adds."""

from dataclasses import replace

import numpy as np

from ..core.history import History
from ..core.problem import Problem
from ..core.shares import NEAR
from ..core.state import Evidence, Floors, Iterate
from ..methods.floor import has_plug
from ..methods.flow import Flow
from ..methods.outset import Outset
from ..methods.secant.contraction import may_leave_branch
from ..options import Settings
from ..petsc import members
from ..petsc.limits import SNES_ATOL, SNES_RTOL
from ..petsc.reasons import Reason


def outset_of(flow: Flow, guess: Iterate, settings: Settings, history: History) -> Outset:
    """Settle which shortcuts a solve may take."""
    problem, history = flow.problem, _bearing_on(flow.problem, guess, history)
    is_asked = settings.correctors == 0 or settings.gap_rtol or settings.c0  # for other steps
    is_secant = settings.scheme == "secant" and problem.terms > 0
    is_allowed = is_secant and problem.is_passive and not is_asked
    is_smooth = is_allowed and history.x is not None and history.floor is None
    is_free = is_smooth and settings.correctors is None and not flow.linear.lags.are_set
    is_default = problem.snes.getTolerances()[:2] == (SNES_RTOL, SNES_ATOL)
    is_whole = history.x is None and flow.linear.is_direct
    polishes = is_allowed and is_default and (is_whole or problem.is_taped)
    guess = guess if is_smooth else flow.measured(guess)
    guess = replace(guess, evidence=Evidence(dt=settings.dt), floors=Floors(awaits_plug=is_smooth))
    return Outset(guess, settings, history, is_smooth, is_free, polishes)


def _bearing_on(problem: Problem, guess: Iterate, history: History) -> History:
    """A guess that is near the last solution goes on from it, whatever its boundary values are."""
    x, fields = history.x, problem.fields
    if problem.ranks.any(x is None or x.size != guess.x.size) or x is None:
        return History()
    if not problem.ranks.any(x != guess.x):
        return history
    near = fields.sizes((guess.x - x) * ~problem.fixed) <= NEAR * fields.variations(x)
    is_near = np.all(near[fields.holding(problem.lifted)])
    return History(x, solves=history.solves) if is_near and history.floor is None else History()


def extended(flow: Flow, outset: Outset, last: Iterate) -> History:
    """Return the history with one more solve, which has converged."""
    snes, history, guess = flow.problem.snes, outset.history, outset.guess
    kept, solves = flow.linear.left_over(is_cold=history.x is None), history.solves
    if last.x is guess.x and history.f is not None:
        return history._replace(kept=kept)
    floor = last.floor if last.floor is not None and has_plug(last, np.sqrt(last.floor)) else None
    if history.x is not None and may_leave_branch(flow, guess, last):
        solves = History().solves  # or an earlier load would lead back to its earlier branch
    elif history.x is not None and floor is None:
        solves = solves.extended(last.x - guess.x, guess.f - last.f, flow.ranks)
    # After a looser solve, another would still gain digits, as it does with Newton's method.
    tolerances, reason = snes.getTolerances()[:3], snes.getConvergedReason()
    is_tight = reason == Reason.CONVERGED_FNORM_RELATIVE and tolerances[0] <= SNES_RTOL
    is_final = is_tight or reason == Reason.CONVERGED_SNORM_RELATIVE
    is_own = not (members.has_own_test(snes) or outset.settings.gap_rtol)
    f = last.f if is_final and is_own and last.floor is None else None
    return History(last.x, last.flux, floor, solves, f, tolerances, kept=kept)
