"""Picard's iteration as a warm-up for Newton's method, which is what users script by hand."""

from dataclasses import replace

from ...frontends.protocol import Linearisation, State
from ...options import Settings
from ..floor import Floors
from ..flow import Flow
from ..scales import off_rest
from ..start import linear_start
from ..state import Iterate
from .base import Scheme


class Picard(Scheme):
    """Lags every nonlinear factor."""

    name = "Picard"

    def __init__(self, flow: Flow, settings: Settings, origin: State | None) -> None:
        """From an `origin`, the first step is a solve at a constant viscosity."""
        super().__init__(flow, settings)
        self._origin, self._floors = origin, Floors(flow)

    def step(self, iterate: Iterate) -> Iterate:
        flow, origin, self._origin = self.flow, self._origin, None
        if origin is not None:
            return self._floors.refreshed(linear_start(flow, origin, self._floors))
        c = off_rest(iterate)
        m = iterate.points.law.mu(c)
        step = flow.solve(replace(Linearisation.frozen(iterate, m), c=c, lagged=True), m, iterate.f)
        return self._floors.refreshed(flow.advance(step, c))
