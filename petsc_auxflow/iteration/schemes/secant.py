"""The secant scheme: a pseudo-time step of its own at every point, and no parameter."""

from dataclasses import replace

import numpy as np

from ...options import Settings
from ...runtime import event
from ..chord import linearise
from ..contraction import damp
from ..flow import Flow
from ..search import search_or_not
from ..start import Start, cold_origin, cold_start, scale_load_part, with_boundary_values
from ..state import Iterate
from .base import Scheme

_SEARCH_TOLERANCE = 0.3
"""The next flux does not depend on λ, so a closer search saves no step."""
_LONGEST_CONSTRAINED = 2.0
"""Beyond twice the step, an error in a constraint would grow. At twice it stays, so a step that
long is followed by one that removes it."""


class Secant(Scheme):
    """The default scheme."""

    name = "secant"

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._longest = _LONGEST_CONSTRAINED if flow.ranks.any(~flow.problem.lifted) else np.inf
        self._lagged = False
        self.errors = np.full(len(flow.problem.extents), np.inf)
        self._overshot: Start | None = None

    def step(self, iterate: Iterate) -> Iterate:
        flow = self.flow
        if iterate.flux is None and (started := self._start(iterate)):
            return started
        iterate = self.floors.refreshed(iterate) if iterate.flux is None else iterate
        with event("AuxFlowPoints"):
            linearisation, mu, c, self.errors = linearise(iterate, iterate.flux)
        linearisation = replace(linearisation, lagged=self._lagged)
        # Step 4. Solve S δu = -F(u), and search along δu.
        step = flow.solve(linearisation, mu, iterate.f)
        if iterate.flux is None and flow.ranks.any(flow.problem.boundary_defect(iterate.f)):
            return flow.advance(step, c)
        longest = self._longest if iterate.damping < self._longest else 1.0
        damping = search_or_not(step, _SEARCH_TOLERANCE, flow.problem.traits, longest)
        if flow.problem.traits.linear:
            return flow.advance(step, c, damping, others=1.0)
        # The search does not see the nonlinear terms that are not lifted.
        result, self._lagged = damp(flow, iterate, step, c, damping)
        return replace(result, method="secant, lagged") if linearisation.lagged else result

    def _start(self, guess: Iterate) -> Iterate | None:
        """Make a solve of the cold start, or return None if the guess is kept."""
        flow, c0 = self.flow, self.settings.c0
        if self._overshot:
            start, self._overshot = self._overshot, None
            return scale_load_part(flow, start)
        origin = with_boundary_values(flow, guess) if c0 else cold_origin(flow, guess)
        if origin is None:
            return None
        start = cold_start(flow, origin, c0, self.floors)
        self._overshot = start if start.overshot else None
        return guess.unmoved() if start.overshot else start.iterate
