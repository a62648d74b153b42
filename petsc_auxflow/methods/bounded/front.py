"""A method within bounds: active-set steps, and interior ones while the front is far."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.history import Restraint
from ...core.state import Iterate
from ...petsc.reasons import Diverged
from ..floor import refreshed
from ..flow import Flow
from ..method import Method, Stalled
from ..outset import Outset
from ..scales import levelled
from ..start import cold_start, uneven, with_boundary_values
from .depth import dome
from .interior import Barrier, Interior

_CREEP = 6
"""So many active-set steps in a row may each move the front half as much as the last, or more.
They then have cost nearly what interior steps would."""
_MOST_PASSES = 2
"""Where so many sequences of interior steps have not found the front, another will not."""


class Front(NamedTuple):
    """What is known of the edge of the contact set."""

    inner: Any
    passes: int
    """The sequences of interior steps that are left."""
    barrier: Barrier | None = None
    """None unless the next step is an interior one."""
    moved: float = np.inf
    """How many unknowns the last step moved into the contact set, or out of it."""
    slow: int = 0
    """The steps in a row that have not halved that."""


class Bounded:
    """Lets a method take the active-set steps."""

    def __init__(self, inner: Method, flow: Flow, outset: Outset) -> None:
        self._inner, self._flow, self._outset, self._interior = inner, flow, outset, Interior(flow)
        passes = _MOST_PASSES if self._interior.count else 0
        self.name, self.first = inner.name, Front(inner.first, passes)

    def step(self, iterate: Iterate, state: Front) -> tuple[Iterate, Front]:
        """Without springs a matrix can be singular, or its energy unbounded. Then add them."""
        flow = self._flow
        if state.barrier and state.barrier.is_settled:
            iterate = self._interior.landed(iterate, state.barrier)
            state, flow.linear.last_fnorm = state._replace(barrier=None), iterate.fnorm
        if state.barrier:
            return self._interior_step(iterate, state)
        try:
            if not iterate.evidence.damping and self._is_shapeless(iterate):
                result = self._start(flow, iterate)
            else:
                result, inner = self._inner.step(iterate, state.inner)
                state = state._replace(inner=inner)
        except Diverged as failure:
            if isinstance(failure, Stalled) or not state.passes:
                raise
            if iterate.flux:
                return self._interior_step(iterate, self._entered(iterate, state))
            tethered = Restraint(flow.box.pinned, is_tethered=True)
            result = self._start(replace(flow, restraint=tethered), iterate)
        return result, self._judged(result, state)

    def _is_shapeless(self, guess: Iterate) -> bool:
        """Tell whether a guess is constant, but for any shape that its bounds alone gave it."""
        flow, is_first = self._flow, self._outset.history.x is None
        free = flow.problem.lifted & ~flow.problem.fixed & ~(flow.box.touched(guess.x) & is_first)
        return not flow.ranks.any(uneven(flow, guess.x, free))

    def _start(self, flow: Flow, guess: Iterate) -> Iterate:
        if not flow.problem.terms:
            step = flow.linear.solve_jacobian(guess, guess.whole, flow.restraint, cold=True)
            return flow.advance(step, guess.q).told(method="active set")
        origin, c0 = levelled(flow, with_boundary_values(flow, guess)), self._outset.settings.c0
        result = dome(flow, origin) or cold_start(flow, origin, c0, floored=True)
        return refreshed(flow, result, guess.floors)

    def _interior_step(self, iterate: Iterate, state: Front) -> tuple[Iterate, Front]:
        assert state.barrier is not None
        result, barrier = self._interior.step(iterate, state.barrier)
        result = result.told(method="interior", measures={f"λs {state.passes}": barrier.mean})
        return refreshed(self._flow, result, iterate.floors), state._replace(barrier=barrier)

    def _entered(self, start: Iterate, state: Front) -> Front:
        return Front(state.inner, state.passes - 1, self._interior.first(start))

    def _judged(self, result: Iterate, state: Front) -> Front:
        """See how the front has moved, and turn to interior steps if it is far from its place."""
        flow, restraint = self._flow, self._flow.linear.restraint
        if result.fnorm <= flow.linear.goal and not restraint.is_tethered:
            return state
        moved = flow.ranks.total(np.sum(flow.box.resting(result.x, result.f) != restraint.held))[0]
        state = state._replace(moved=moved, slow=(state.slow + 1) * (moved > state.moved / 2))
        is_far = restraint.is_tethered or (moved and (restraint.is_cold or state.slow >= _CREEP))
        return self._entered(result, state) if is_far and state.passes else state


class Affine:
    """The active-set step of a definite linear form, whose matrix is the user's Jacobian."""

    name, first = "secant", None

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def step(self, iterate: Iterate, state: None) -> tuple[Iterate, None]:
        """Solve for the unknowns that are not held."""
        step = self._flow.linear.solve_jacobian(iterate, iterate.f)
        return self._flow.advance(step, iterate.q).told(method="active set"), None
