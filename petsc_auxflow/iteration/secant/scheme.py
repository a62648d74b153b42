"""The secant scheme: a pseudo-time step of its own at every point, and no parameter."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ...frontends.protocol import State
from ...numerics import Array
from ...numerics.points import Flux
from ...petsc.runtime import event
from ..floor import Floors, floors_for, refreshed
from ..flow import Flow, finite, require_finite
from ..scales import levelled
from ..schemes.base import Scheme, SchemeState
from ..search import search_or_not
from ..start import Start, cold_origin, cold_start, scale_load_part, with_boundary_values
from ..state import Iterate, Step
from ..verdict.progress import Stalled
from .chord import linearise
from .contraction import damp, is_far
from .corrector import Corrected, correct, search_corrected

OVERSHOOT = 1e-4
"""Newton's last step ends about this far below the tolerance. Users who choose an absolute one
count on that, and so do derivatives."""
_LONGEST_CONSTRAINED = 2.0
"""Beyond twice the step, an error in a constraint would grow. At twice it stays, so a step that
long is followed by one that removes it."""


@dataclass(frozen=True)
class SecantState(SchemeState):
    """What a secant step leaves to the next."""

    floors: Floors = Floors()
    flux: Flux | None = None
    """That of an earlier solve, which serves a guess that is its solution."""
    overshot: Start | None = None
    """A cold start that is yet to be finished."""
    goal: float = 0.0
    """The residual at which PETSc's test will pass."""
    last_fnorm: float = 0.0
    """The residual at the last matrix."""
    lags: bool = False
    """Whether to lag the nonlinear terms that are not lifted, as Picard's method would."""
    corrects: bool = True
    """Whether correctors still pay."""
    skips_correctors: bool = False
    """Whether the last matrix of this solve went without them, for the sake of cheaper steps."""
    is_last_resort: bool = False
    """Whether to go on where the law falls, though the steps then converge slowly at best."""
    may_resume: bool = False
    """Whether quasi-Newton steps from an earlier solve are yet to be tried."""
    is_near: bool = False
    """Whether such steps make progress, and so should follow the next matrix too."""


S = TypeVar("S", bound=SecantState)


class Secant(Scheme[S]):
    """The default scheme. Time loops and bounds each add to it in a subclass."""

    name = "secant"

    def secant_step(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Take the six steps of docs/theory.md."""
        flow = self.flow
        # 1 to 3. From the last flux, find the stress s, the c that carries it, and the chord.
        with event("AuxFlowPoints"):
            linearisation, mu, c, errors, rises = linearise(iterate, iterate.flux or state.flux)
        if not state.is_last_resort and flow.ranks.any(not rises):
            raise Stalled("its tangent is not the law's")
        # 4. Solve S δu = -F(u), as closely as the progress warrants.
        fnorm = iterate.fnorm
        rtol = flow.linear.tolerance(*np.divide([fnorm, state.goal], [state.last_fnorm, fnorm]))
        step = flow.solve(replace(linearisation, lagged=state.lags), mu, iterate.f, rtol)
        state = replace(state, errors=errors, last_fnorm=fnorm)
        if taken := self.shortcut(iterate, step, c, state):
            return taken, state
        # 5. Correct, with the same matrix.
        state = replace(state, skips_correctors=not self.wants_correctors(iterate))
        corrected, state = self.correct(step, state)
        # 6. Search for the length of the step.
        return self._search(iterate, step, corrected, c, state)

    def correct(self, step: Step, state: S) -> tuple[Corrected | None, S]:
        """Apply correctors, unless they have stopped paying."""
        count, is_wanted = self.settings.correctors, state.corrects and not state.skips_correctors
        is_absolute = state.goal == self.flow.problem.snes.getTolerances()[1]
        goal = state.goal * (OVERSHOOT if is_absolute else 1)
        if is_wanted and (found := correct(self.flow, step, count, goal)):
            return found, replace(state, corrects=found.pays)
        return None, state

    def _search(
        self, iterate: Iterate, step: Step, corrected: Corrected | None, c: Array, state: S
    ) -> tuple[Iterate, S]:
        flow, traits = self.flow, self.flow.problem.traits
        longest = _LONGEST_CONSTRAINED if flow.linear.is_constrained else np.inf
        longest = longest if iterate.damping < longest else 1.0
        result = search_corrected(flow, step, corrected, c, longest) if corrected else None
        if traits.linear:
            result = result or flow.attempt(step, c, search_or_not(step, traits, longest), 1.0)
            return finite(result), state
        # The search does not see the nonlinear terms that are not lifted, but the residual does.
        if not (result and result.fnorm <= iterate.fnorm / 2):
            result = damp(flow, iterate, step, c, search_or_not(step, traits, longest))
        lags = (state.lags or result.fnorm > iterate.fnorm / 2) and is_far(flow, result)
        result = replace(result, method="secant, lagged") if state.lags else result
        return result, replace(state, lags=lags)

    def shortcut(self, iterate: Iterate, step: Step, c: Array, state: S) -> Iterate | None:
        """Return the end of a step that is to get neither 5 nor 6."""
        return self.flow.advance(step, c) if self.lacks_boundary_values(iterate) else None

    def wants_correctors(self, iterate: Iterate) -> bool:
        """Tell whether no cheaper steps will follow the matrix."""
        return True

    def step(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Start, or go on. Then fit the floor under the laws to the new strain rates."""
        state = self.with_goal(iterate, state)
        if state.floors.had_stopped and iterate.flux:  # one step has shown that it may move again
            state = replace(state, floors=Floors())
            result, state = self.start_cold(levelled(self.flow, iterate), iterate, state)
        else:
            result, state = self.advance(iterate, state)
        return self.with_floor(result, state) if result.damping else (result, state)

    def advance(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Step from an iterate, or from a guess that is worth keeping."""
        if iterate.flux is None:
            started, state = self.start(iterate, state)
            if started:
                return started, state
            require_finite(iterate.fnorm)
            iterate, state = self.with_floor(iterate, state)
        return self.onwards(iterate, state)

    def onwards(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Step with a new matrix. A subclass may try an old one first."""
        return self.secant_step(iterate, state)

    def start(self, guess: Iterate, state: S) -> tuple[Iterate | None, S]:
        """Make a solve of the cold start, or return None if the guess is kept."""
        flow, c0 = self.starting_flow(state), self.settings.c0
        if state.overshot:
            return scale_load_part(flow, state.overshot), replace(state, overshot=None)
        origin = with_boundary_values(flow, guess) if c0 else cold_origin(flow, guess)
        if origin is None and (floors := floors_for(guess, state.floors)):
            return None, replace(state, floors=floors)
        origin = origin or levelled(flow, with_boundary_values(flow, guess))
        return self.start_cold(origin, guess, state)

    def start_cold(self, origin: State, guess: Iterate, state: S) -> tuple[Iterate, S]:
        """Solve at a constant viscosity. If that overshoots, it counts as a rejected step."""
        start = cold_start(self.starting_flow(state), origin, self.settings.c0, floored=True)
        state = replace(state, flux=None, overshot=start if start.overshot else None)
        return replace(guess.unmoved(), flux=None) if start.overshot else start.iterate, state

    def starting_flow(self, state: S) -> Flow:
        """Return the flow that makes the solves of a cold start."""
        return self.flow

    def lacks_boundary_values(self, iterate: Iterate) -> bool:
        """Tell whether an iterate is a guess that only a whole step gives its Dirichlet values."""
        problem = self.flow.problem
        return not iterate.flux and problem.ranks.any(problem.boundary_defect(iterate.f))

    def with_floor(self, iterate: Iterate, state: S) -> tuple[Iterate, S]:
        """Give an iterate the floor that suits it."""
        iterate, floors = refreshed(self.flow, iterate, state.floors, state.goal)
        return iterate, replace(state, floors=floors)

    def with_goal(self, iterate: Iterate, state: S) -> S:
        """Take the goal from the first residual that is finite."""
        if 0 < state.last_fnorm < np.inf:
            return state
        return replace(state, goal=self.flow.linear.goal(iterate.fnorm), last_fnorm=iterate.fnorm)
