"""Picard's iteration as a warm-up for Newton's method, which is what users script by hand."""

from dataclasses import replace

from ..core.state import Floors, Iterate
from ..core.step import Linearisation
from .floor import refreshed
from .flow import Flow
from .scales import clipped_q
from .start import cold_origin, cold_start, solve_with, with_boundary_values


class Picard:
    """Lags every nonlinear factor. It starts as users do, by a solve with a constant viscosity."""

    name, first = "Picard's method", False

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def step(self, iterate: Iterate, has_started: bool) -> tuple[Iterate, bool]:
        """Take a step. The state says whether it is past the first."""
        flow = self._flow
        if not (has_started or flow.problem.terms):
            start = with_boundary_values(flow, iterate)
            result = flow.advance(solve_with(flow, start, start.q, lagged=True), start.q)
        elif not has_started and (origin := cold_origin(flow, iterate)):
            result = cold_start(flow, origin, floored=True, lagged=True)
        else:
            m = iterate.points.law.mu(c := clipped_q(iterate))
            lagged = replace(Linearisation.frozen(iterate, m), c=c, lagged=True)
            result = flow.advance(flow.solve(lagged, m, iterate.f), c)
        result = refreshed(flow, result, iterate.floors if has_started else Floors())
        return result.told(method="Picard"), True
