"""The secant scheme: a pseudo-time step of its own at every point, and no parameter."""

from dataclasses import replace

import numpy as np

from ...core.state import Iterate
from ...core.step import Step
from ...numerics import Array
from ...petsc.runtime import event
from ..flow import Flow, finite
from ..method import Stalled
from ..outset import Outset
from ..search import search_or_not
from .chord import linearise
from .contraction import damp, is_far
from .corrector import Corrected, correct, search_corrected

_LONGEST_CONSTRAINED = 2.0
"""Beyond twice the step, an error in a constraint would grow. At twice it stays, so a step that
long is followed by one that removes it."""


class Secant:
    """The default scheme. Its state says whether to lag the other terms, as Picard would."""

    name, first = "secant", False

    def __init__(self, flow: Flow, outset: Outset, is_wary: bool, is_whole: bool) -> None:
        """Where the law falls its steps are slow at best, so a wary one gives up its turn."""
        self._flow, self._outset, self._is_wary, self._is_whole = flow, outset, is_wary, is_whole
        self.name += " with whole steps" * is_whole

    def step(self, iterate: Iterate, lags: bool) -> tuple[Iterate, bool]:
        """Take the six steps of docs/theory.md."""
        flow, outset, is_fixed = self._flow, self._outset, self._flow.problem.traits.has_fixed_laws
        # 1 to 3. From the last flux, find the stress s, the c that carries it, and the chord.
        flux = iterate.flux or (outset.history.flux if iterate.x is outset.guess.x else None)
        with event("AuxFlowPoints"):
            linearisation, mu, c, errors, rises = linearise(iterate, flux, is_fixed)
        if self._is_wary and flow.ranks.any(not rises):
            raise Stalled("its tangent is not the law's")
        # 4. Solve S δu = -F(u), as closely as the progress warrants.
        rtol = flow.linear.tolerance_at(iterate.fnorm)
        step = flow.solve(replace(linearisation, lagged=lags), mu, iterate.f, rtol)
        if not (result := self._shortcut(iterate, step, c)):
            # 5. Correct, with the same matrix, unless cheaper steps will follow.
            is_wanted = flow.linear.is_dear or not (outset.is_free and iterate.floor is None)
            corrected = correct(flow, step, outset.settings.correctors) if is_wanted else None
            # 6. Search for the length of the step.
            result, lags = self._search(iterate, step, corrected, c, lags)
        return result.told(measures={"flux": errors}), lags

    def _shortcut(self, iterate: Iterate, step: Step, c: Array) -> Iterate | None:
        """Return the end of a step that is to get no correctors."""
        flow, traits = self._flow, self._flow.problem.traits
        if self._is_whole or flow.lacks_boundary_values(iterate):
            return flow.advance(step, c)
        if iterate.is_near:
            result = flow.attempt(step, c, 1.0)
            if result.fnorm - result.evidence.imbalance <= iterate.fnorm / 2:
                return result
        end = iterate.x + step.d
        if traits.linear and (flow.linear.is_contact_moving or flow.box.clip(end) is not end):
            # They would be wasted on a contact set that is still changing.
            return flow.advance(step, c, search_or_not(step, traits, 1.0), others=1.0)
        return None

    def _search(
        self, iterate: Iterate, step: Step, corrected: Corrected | None, c: Array, lags: bool
    ) -> tuple[Iterate, bool]:
        flow, traits = self._flow, self._flow.problem.traits
        longest = _LONGEST_CONSTRAINED if flow.linear.is_constrained else np.inf
        longest = longest if iterate.evidence.damping < longest else 1.0
        result = search_corrected(flow, step, corrected, c, longest) if corrected else None
        if traits.linear:
            result = result or flow.attempt(step, c, search_or_not(step, traits, longest), 1.0)
            return finite(result), False
        # The search does not see the nonlinear terms that are not lifted, but the residual does.
        if not (result and result.fnorm <= iterate.fnorm / 2):
            result = damp(flow, iterate, step, c, search_or_not(step, traits, longest))
        will_lag = (lags or result.fnorm > iterate.fnorm / 2) and is_far(flow, result)
        return result.told(method="secant, lagged" if lags else None), will_lag
