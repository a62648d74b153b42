"""The secant scheme: a pseudo-time step of its own at every point, and no parameter."""

from collections import deque

import numpy as np

from ...options import Settings
from ...runtime import event
from ..chord import linearise
from ..flow import Flow, finite
from ..search import search
from ..start import Start, cold_origin, cold_start, scale_load_part, with_boundary_values
from ..state import Iterate
from .base import Scheme

_SEARCH_TOLERANCE = 0.3
"""The next flux does not depend on λ, so a closer search saves no step."""
_LONGEST_CONSTRAINED = 2.0
"""Beyond twice the step, an error in a constraint would grow."""
_MEMORY = 5
"""Good steps raise the residual of a steep law for a while, so one need only stay below the
largest of this many."""
_MOST_HALVINGS, _MOST_HALVINGS_FROM_NAN = 5, 29
"""S is not the Jacobian, so a step that is still no better may never be: any finite one will do."""


class Secant(Scheme):
    """The default scheme."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._longest = _LONGEST_CONSTRAINED if flow.ranks.any(~flow.problem.lifted) else np.inf
        self._overshot: Start | None = None
        self._norms: deque[float] = deque(maxlen=_MEMORY)

    def step(self, iterate: Iterate) -> Iterate:
        flow = self.flow
        if iterate.flux is None and (started := self._start(iterate)):
            return started
        with event("AuxFlowPoints"):
            linearisation, mu, c = linearise(iterate, iterate.flux)
        # Step 4. Solve S δu = -F(u), and search along δu.
        step = flow.solve(linearisation, mu, iterate.f)
        if iterate.flux is None and flow.ranks.any(flow.problem.boundary_defect(iterate.f)):
            return flow.advance(step, c)
        damping = search(step, _SEARCH_TOLERANCE, longest=self._longest)
        if flow.problem.traits.linear:
            return flow.advance(step, c, damping, others=1.0)
        # The search does not see the nonlinear terms that are not lifted.
        self._norms.append(iterate.fnorm)
        for halvings in range(_MOST_HALVINGS_FROM_NAN + 1):
            trial = flow.attempt(step, c, damping, others=min(damping, 1))
            desperate = halvings >= _MOST_HALVINGS and np.isfinite(trial.fnorm)
            if trial.fnorm <= max(self._norms) or desperate:
                break
            damping = min(damping / 2, 1)
        return finite(trial)

    def _start(self, guess: Iterate) -> Iterate | None:
        """Make a solve of the cold start, or return None if the guess is kept."""
        flow, c0 = self.flow, self.settings.c0
        if self._overshot:
            start, self._overshot = self._overshot, None
            return scale_load_part(flow, start)
        origin = with_boundary_values(flow, guess) if c0 else cold_origin(flow, guess)
        if origin is None:
            return None
        start = cold_start(flow, origin, c0)
        self._overshot = start if start.overshot else None
        return guess.unmoved() if start.overshot else start.iterate
