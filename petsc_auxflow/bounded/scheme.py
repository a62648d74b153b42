"""The default scheme within bounds: active-set steps, and interior ones while the front is far."""

from dataclasses import dataclass, replace

import numpy as np

from ..frontends.past import Past
from ..iteration.scales import levelled
from ..iteration.search import search_or_not
from ..iteration.secant.scheme import SecantState
from ..iteration.start import uneven, with_boundary_values
from ..iteration.state import Iterate, Step
from ..iteration.verdict.progress import Stalled
from ..numerics import Array
from ..options import Settings
from ..petsc.reasons import Diverged
from ..warm.scheme import WarmSecant
from .depth import dome
from .flow import BoundedFlow
from .interior import Barrier, Interior

_CREEP = 6
"""So many active-set steps in a row may each move the front half as much as the last, or more.
They then have cost nearly what interior steps would."""
_MOST_PASSES = 2
"""Where so many sequences of interior steps have not found the front, another will not."""


@dataclass(frozen=True)
class BoundedState(SecantState):
    """What is known of the front, too."""

    barrier: Barrier | None = None
    """None unless the next step is an interior one."""
    passes: int = 0
    """The sequences of interior steps that are left."""
    closed: float = 1.0
    """The share of λs that all interior steps have left."""
    is_cold: bool = False
    is_dome: bool = False
    tethers: bool = False
    """Whether a cold solve has failed, so that the next gets springs."""
    moved: float = np.inf
    """How many unknowns the last step moved into the contact set, or out of it."""
    slow: int = 0
    """The steps in a row that have not halved that."""


Outcome = tuple[Iterate, BoundedState]


class BoundedSecant(WarmSecant[BoundedState]):
    """It serves a definite linear form too, whose matrix is the user's Jacobian."""

    flow: BoundedFlow

    def __init__(self, flow: BoundedFlow, settings: Settings, guess: Iterate, past: Past) -> None:
        passes = _MOST_PASSES * flow.ranks.any(flow.box.faces.sides)
        blank = BoundedState(passes=passes, is_cold=_is_shapeless(flow, guess, past))
        super().__init__(flow, settings, guess, past, blank)
        self._interior = Interior(flow)

    def step(self, iterate: Iterate, state: BoundedState) -> Outcome:
        state = self.with_goal(iterate, state)
        if state.barrier and state.barrier.is_settled:
            iterate = self._interior.landed(iterate, state.barrier)
            state = replace(state, barrier=None, last_fnorm=iterate.fnorm)
        take = self._interior_step if state.barrier else self._active_set_step
        result, state = take(iterate, state)
        errors = np.r_[state.errors[: self.flow.problem.terms], state.closed]
        return result, replace(state, errors=errors)

    def _interior_step(self, iterate: Iterate, state: BoundedState) -> Outcome:
        assert state.barrier is not None
        result, barrier = self._interior.step(iterate, state.barrier)
        closed = state.closed * (barrier.mean / state.barrier.mean)
        result, state = self.with_floor(result, replace(state, barrier=barrier, closed=closed))
        return replace(result, method="interior"), state

    def _active_set_step(self, iterate: Iterate, state: BoundedState) -> Outcome:
        """Without springs its matrix can be singular, or its energy unbounded. Then add them."""
        take = super().step if self.flow.problem.terms else self._affine_step
        try:
            result, state = take(iterate, state)
        except Diverged as failure:
            if isinstance(failure, Stalled) or not state.passes or state.tethers:
                raise
            if iterate.flux is None:
                state = replace(state, is_cold=True, tethers=True, may_resume=False)
                return self._active_set_step(iterate, state)
            return self._interior_step(iterate, self._entered(iterate, state))
        if not result.damping:
            return result, state
        state = self._judged(result, state)
        return result, replace(state, is_cold=False, is_dome=False, tethers=False)

    def _entered(self, start: Iterate, state: BoundedState) -> BoundedState:
        barrier = self._interior.first(start)
        return replace(state, barrier=barrier, passes=state.passes - 1, moved=np.inf, slow=0)

    def _judged(self, result: Iterate, state: BoundedState) -> BoundedState:
        """See how the front has moved, and turn to interior steps if it is far from its place."""
        flow, restraint = self.flow, self.flow.linear.restraint
        if result.fnorm <= state.goal and not restraint.is_tethered:
            return state
        moved = flow.ranks.total(np.sum(flow.box.resting(result.x, result.f) != restraint.held))[0]
        state = replace(state, moved=moved, slow=(state.slow + 1) * (moved > state.moved / 2))
        is_far = moved and (state.is_cold or state.slow >= _CREEP)
        is_far = is_far or restraint.is_tethered or state.is_dome
        return self._entered(result, state) if is_far and state.passes else state

    def _affine_step(self, iterate: Iterate, state: BoundedState) -> Outcome:
        flow = self.flow
        f = flow.whole_residual(iterate) if state.is_cold else iterate.f
        step = flow.linear.solve_jacobian(iterate, f, cold=state.is_cold, tethers=state.tethers)
        return replace(flow.advance(step, iterate.q), method="active set"), state

    def starting_flow(self, state: BoundedState) -> BoundedFlow:
        return BoundedFlow(self.flow.problem, self.flow.linear, state.tethers)

    def start(self, guess: Iterate, state: BoundedState) -> tuple[Iterate | None, BoundedState]:
        if self.is_smooth and not (state.is_cold or state.overshot) and np.isfinite(guess.fnorm):
            return None, state  # a new start would lose the contact set
        if not state.is_cold or state.overshot:
            result, state = super().start(guess, state)
            return result, replace(state, is_cold=state.is_cold or result is not None)
        origin = levelled(self.flow, with_boundary_values(self.flow, guess))
        if result := dome(self.starting_flow(state), origin):
            return result, replace(state, flux=None, is_dome=True)
        return self.start_cold(origin, guess, state)

    def shortcut(
        self, iterate: Iterate, step: Step, c: Array, state: BoundedState
    ) -> Iterate | None:
        """Correctors would be wasted on a set that is still changing."""
        flow, traits, end = self.flow, self.flow.problem.traits, iterate.x + step.d
        taken = super().shortcut(iterate, step, c, state)
        if not taken and traits.linear and (state.slow or flow.clipped(end) is not end):
            return flow.advance(step, c, search_or_not(step, traits, 1.0), others=1.0)
        return taken


def _is_shapeless(flow: BoundedFlow, guess: Iterate, past: Past) -> bool:
    """Tell whether a guess is constant, but for any shape that its bounds alone gave it."""
    problem = flow.problem
    free = problem.lifted & ~problem.fixed
    if past.x is None:
        free &= ~flow.box.touched(guess.x)
    return not problem.ranks.any(uneven(flow, guess.x, free))
