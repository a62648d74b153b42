"""Picard's iteration as a warm-up for Newton's method, which is what users script by hand."""

from dataclasses import replace

from ...errors import Diverged
from ...frontends.protocol import Linearisation
from ...options import Settings
from ..flow import Flow
from ..state import Iterate
from .base import Scheme
from .newton import Newton, off_rest

_WARM_UP = 10
"""Picard steps before each try of Newton's, as most scripts have it."""
_CRAWLING, _MOST_CRAWLS = 0.05, 3
"""A try of Newton's ends after this many steps with a λ below this."""


class PicardThenNewton(Scheme):
    """Lags every nonlinear factor. Where Newton then fails, Picard's iteration goes on."""

    name, relaxation = "Picard", 1.0

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._newton = Newton(flow, settings)
        self._steps = self._crawls = 0
        self._warmed: Iterate | None = None

    def step(self, iterate: Iterate) -> Iterate:
        if self._warmed is not None:
            try:
                result = self._newton.step(iterate)
                self._crawls += result.damping < _CRAWLING
            except Diverged:
                result, self._crawls = iterate.unmoved(), _MOST_CRAWLS
            if self._crawls >= _MOST_CRAWLS:
                result, self._warmed, self._crawls = self._warmed.unmoved(), None, 0
            return replace(result, method=self._newton.name)
        c = off_rest(iterate)
        m = iterate.points.law.mu(c)
        lagged = replace(Linearisation.frozen(iterate, m), c=c, lagged=True)
        result = self.flow.advance(self.flow.solve(lagged, m, iterate.f), c, self.relaxation)
        self._steps += 1
        self._warmed = None if self._steps % _WARM_UP else result
        return result


class StartedPicard(PicardThenNewton):
    """The same, which the relay begins with a solve at a constant viscosity."""

    name = "restarted Picard"


class DampedPicard(StartedPicard):
    """Takes half steps, which calm an iteration that swings, as with convection or heating."""

    name, relaxation = "damped Picard", 1 / 2
