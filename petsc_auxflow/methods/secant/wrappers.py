"""What the secant scheme needs around its step: a start, an old matrix, and an eye on the guess."""

from dataclasses import replace
from typing import Any

from ...core.state import Floors, Iterate
from ...core.step import Step
from ...petsc.reasons import Diverged
from ..floor import floors_for, refreshed
from ..flow import Flow, limit_of_mu, require_finite
from ..method import Ambiguous, Method
from ..outset import Outset
from ..scales import levelled
from ..search import search
from ..start import cold_origin, cold_start, with_boundary_values
from .contraction import may_leave_branch
from .corrector import correct, search_corrected


class Cold:
    """Starts cold where the guess says nothing, and fits the floor under the laws to each step."""

    def __init__(self, inner: Method, flow: Flow, outset: Outset) -> None:
        self._inner, self._flow, self._outset = inner, flow, outset
        self.name, self.first = inner.name, inner.first

    def step(self, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        """Start, or go on."""
        flow, c0, origin, floors = self._flow, self._outset.settings.c0, None, iterate.floors
        if floors.had_stopped:  # one step has shown that it may move again
            origin, floors = levelled(flow, iterate), Floors()
        elif iterate.flux is None and not iterate.is_near:
            origin = with_boundary_values(flow, iterate) if c0 else cold_origin(flow, iterate)
            if not origin and (found := floors_for(iterate, self._outset.history.floor)):
                require_finite(iterate.fnorm)
                floors = (iterate := refreshed(flow, iterate, found)).floors
            else:
                origin = origin or levelled(flow, with_boundary_values(flow, iterate))
        if origin:
            return refreshed(flow, cold_start(flow, origin, c0, floored=True), floors), state
        result, state = self._inner.step(iterate, state)
        return refreshed(flow, result, floors), state


class Reusing:
    """Steps with the matrix that is kept: for plugs, which need correctors, or if it is lagged."""

    def __init__(self, inner: Method, flow: Flow, outset: Outset) -> None:
        self._inner, self._flow, self._count = inner, flow, outset.settings.correctors
        self.name, self.first = inner.name, inner.first

    def step(self, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        """Have the method make a new matrix if that is not enough."""
        problem, linear = self._flow.problem, self._flow.linear
        if self._flow.lacks_boundary_values(iterate):
            return self._inner.step(iterate, state)
        corrects = self._count != 0 and problem.can_correct and problem.is_passive
        has_plugs = iterate.flux is None and iterate.floor is not None
        if has_plugs and corrects and linear.is_exact and linear.still_pays():
            iterate = min(iterate, self._again(iterate), key=lambda at: at.fnorm)
            if iterate.flux and iterate.fnorm <= linear.goal:
                return iterate, state
        is_lagged = linear.lags.keeps_matrix() and linear.is_lifted
        if is_lagged and (result := self._again(iterate)).fnorm <= iterate.fnorm / 2:
            return result, state
        return self._inner.step(iterate, state)

    def _again(self, iterate: Iterate) -> Iterate:
        flow, linear, q = self._flow, self._flow.linear, iterate.q
        assert linear.kept and linear.kept.linearisation
        d, unsolved = linear.back_solve(iterate.f)
        step = Step.of_nothing(iterate, linear.kept.linearisation, limit_of_mu(iterate), iterate.f)
        step = linear.with_stiffness(linear.along(replace(step, unsolved=unsolved), d))
        try:
            if found := correct(flow, step, self._count):
                return search_corrected(flow, step, found, q, 1.0)
            return flow.attempt(step, q, search(step, longest=1.0), others=1.0)
        except Diverged:  # an old matrix proves nothing about this problem
            return iterate


class OnBranch:
    """Gives up its turn when a step may have left the solution that the guess has chosen."""

    def __init__(self, inner: Method, flow: Flow, outset: Outset) -> None:
        self._inner, self._flow, self._guess = inner, flow, outset.guess
        self.name, self.first = inner.name, inner.first

    def step(self, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        """Step, and look where that has led."""
        result, state = self._inner.step(iterate, state)
        if may_leave_branch(self._flow, self._guess, result):
            raise Ambiguous("its steps left the branch of the guess")
        return result, state
