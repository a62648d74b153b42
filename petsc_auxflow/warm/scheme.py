"""The default scheme in a time loop: quasi-Newton steps, and a secant step when they slow down."""

from dataclasses import replace

import numpy as np

from ..frontends.past import Past
from ..iteration.floor import Floors
from ..iteration.flow import Flow, limit_of_mu
from ..iteration.linear.solver import along
from ..iteration.search import search
from ..iteration.secant.contraction import may_leave_branch
from ..iteration.secant.corrector import FEWEST, search_corrected
from ..iteration.secant.scheme import OVERSHOOT, S, Secant
from ..iteration.state import Iterate, Step
from ..iteration.verdict.progress import Ambiguous
from ..numerics import Array
from ..options import Settings
from ..petsc.limits import SNES_ATOL, SNES_RTOL
from ..petsc.reasons import Diverged
from .quasi_newton import PROGRESS, QuasiNewton
from .reuse import Reuse

_NEAR = 0.1
"""After a matrix whose step leaves less than this share of the residual, quasi-Newton steps pay."""


class WarmSecant(Secant[S]):
    """Without a past, its steps are those of `Secant`."""

    def __init__(
        self, flow: Flow, settings: Settings, guess: Iterate, past: Past, blank: S
    ) -> None:
        """`blank` is the state of a solve that has no past."""
        super().__init__(flow, settings)
        self._guess, self._quasi, self._reuse = guess, QuasiNewton(flow, guess, past), Reuse(flow)
        is_asked = settings.correctors == 0 or settings.gap_rtol or settings.c0  # for other steps
        is_allowed = bool(flow.problem.terms and flow.problem.is_passive and not is_asked)
        self.is_smooth = is_allowed and past.x is not None and past.floor is None
        """Whether the solve goes on from one that had no plug."""
        # A tolerance that is relative to the whole solution leaves noise in a functional of it.
        is_default = flow.problem.snes.getTolerances()[:2] == (SNES_RTOL, SNES_ATOL)
        is_whole = past.x is None and flow.linear.is_direct
        self._polishes = is_allowed and is_default and (is_whole or flow.problem.is_taped)
        self.first = replace(
            blank,
            errors=np.full(flow.problem.terms, np.inf),
            floors=Floors(inherited=past.floor, awaits_plug=self.is_smooth),
            flux=past.flux,
            may_resume=self.is_smooth,
        )

    def step(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Extrapolate and use the last solve's matrix, step if that is not enough, and polish."""
        state = self.with_goal(iterate, state)
        result = self._resumed(iterate, state)
        state = replace(state, may_resume=False)
        if result:
            state = replace(state, flux=None, is_near=result.x is not iterate.x)
        if result is None or not self._quasi.has_ended(result, state.goal):
            result, state = super().step(result or iterate, state)
        if not state.is_last_resort and may_leave_branch(self.flow, self._guess, result):
            raise Ambiguous
        if self._polishes and result.floor is None and result.fnorm <= state.goal:
            return self._quasi_newton(result, state, polishing=True)
        return result, state

    def _resumed(self, guess: Iterate, state: S) -> Iterate | None:
        is_fit = state.may_resume and guess.x is self._guess.x and not guess.is_modelled
        # Boundary values that are yet to be applied enter the residual through today's Jacobian.
        if not is_fit or self.lacks_boundary_values(guess):
            return None
        return self._quasi.resume(guess, state.goal)

    def advance(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Follow a matrix that has made good progress by quasi-Newton steps."""
        if not self._is_free(iterate) or self.flow.linear.lags.are_set:
            return super().advance(iterate, state)
        result, state = (self.secant_step if state.is_near else super().advance)(iterate, state)
        left = result.fnorm - np.nan_to_num(result.imbalance, posinf=0)
        state = replace(state, is_near=left <= _NEAR * iterate.fnorm and result.floor is None)
        return self._quasi_newton(result, state) if state.is_near else (result, state)

    def shortcut(self, iterate: Iterate, step: Step, c: Array, state: S) -> Iterate | None:
        """Near the solution, a matrix needs neither correctors nor a search."""
        if not (state.is_near and self._is_free(iterate)) or self.flow.linear.lags.are_set:
            return super().shortcut(iterate, step, c, state)
        result = self.flow.attempt(step, c, 1.0)
        return result if result.fnorm - result.imbalance <= PROGRESS * iterate.fnorm else None

    def wants_correctors(self, iterate: Iterate) -> bool:
        """Where quasi-Newton steps can follow, correctors pay only after a dear factorisation."""
        return not (self._is_free(iterate) and self._reuse.correctors() < FEWEST)

    def onwards(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Use the matrix that is kept, if that pays or the user lags it, before a new one."""
        linear = self.flow.linear
        if self.lacks_boundary_values(iterate):
            return self.secant_step(iterate, state)
        if iterate.flux is None and self._suits_plugs(iterate, state):
            result, state = self._with_kept_matrix(iterate, state)
            iterate = result if result and result.fnorm < iterate.fnorm else iterate
            if iterate.flux and iterate.fnorm <= state.goal:
                return iterate, state
        if linear.lags.keeps_matrix() and linear.kept and linear.kept.linearisation:
            result, state = self._with_kept_matrix(iterate, state)
            if result and result.fnorm <= PROGRESS * iterate.fnorm:
                return result, state
        return self.secant_step(iterate, state)

    def _suits_plugs(self, guess: Iterate, state: S) -> bool:
        """Tell whether a guess with plugs should get correctors with the last factorisation."""
        problem, has_plugs = self.flow.problem, guess.floor is not None
        corrects = state.corrects and self.settings.correctors != 0 and problem.can_correct
        is_kept = problem.is_passive and self.flow.linear.is_exact
        return has_plugs and corrects and is_kept and self._reuse.still_pays()

    def _with_kept_matrix(self, iterate: Iterate, state: S) -> tuple[Iterate | None, S]:
        flow, linear, q = self.flow, self.flow.linear, iterate.q
        assert linear.kept and linear.kept.linearisation
        d, unsolved = linear.back_solve(iterate.f)
        step = Step.of_nothing(iterate, linear.kept.linearisation, limit_of_mu(iterate), iterate.f)
        step = linear.with_stiffness(along(flow.problem, replace(step, unsolved=unsolved), d))
        found, state = self.correct(step, state)
        try:
            if found:
                return search_corrected(flow, step, found, q, 1.0), state
            return flow.attempt(step, q, search(step, longest=1.0), others=1.0), state
        except Diverged:  # an old matrix proves nothing about this problem
            return None, state

    def _quasi_newton(self, start: Iterate, state: S, polishing: bool = False) -> tuple[Iterate, S]:
        goal = OVERSHOOT * state.goal if polishing else state.goal
        result = self._quasi.onwards(start, goal, polishing=polishing)
        return (result, state) if result else (start, replace(state, is_near=False))

    def _is_free(self, iterate: Iterate) -> bool:
        """Tell whether neither a plug nor an option stands in the way of quasi-Newton steps."""
        return self.is_smooth and iterate.floor is None and self.settings.correctors is None
