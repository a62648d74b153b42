"""In a time loop, cheaper steps go before a new matrix, and follow it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.shares import NEAR, OVERSHOOT
from ..core.state import Iterate
from ..linear.solver import AFTER_MATRIX
from . import quasi_newton
from .flow import Flow
from .method import Method
from .outset import Outset


class Warm:
    """Extrapolates, takes quasi-Newton steps, and has a method step when those slow down."""

    def __init__(self, inner: Method, flow: Flow, outset: Outset) -> None:
        self._inner, self._flow, self._outset = inner, flow, outset
        self.name, self.first = inner.name, inner.first

    def step(self, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        """All the steps that share a matrix count as one."""
        flow, goal, result = self._flow, self._flow.linear.goal, self._resumed(iterate)
        is_end = result and (result.fnorm <= goal or quasi_newton.has_stalled(flow, result, goal))
        if result is None or not (is_end and flow.linear.is_lifted):
            before = result or flow.measured(iterate)
            result, state = self._inner.step(before, state)
            result = self._followed(before, result)
        if self._outset.polishes and result.floor is None and result.fnorm <= goal:
            result = self._polished(result)
        return result, state

    def _resumed(self, guess: Iterate) -> Iterate | None:
        """Extrapolate from the last solves, and go on with their matrix if that still pays."""
        flow, outset, goal, at = self._flow, self._outset, self._flow.linear.goal, guess
        is_fit = outset.is_smooth and guess is outset.guess and not guess.is_modelled
        # Boundary values that are yet to be applied enter the residual through today's Jacobian.
        if not is_fit or flow.lacks_boundary_values(guess):
            return None
        if solves := outset.history.solves:
            ahead = quasi_newton.moved(flow, guess, solves.fit(guess.f, flow.ranks)[0])
            at = ahead if ahead.fnorm <= guess.fnorm / 2 else guess
        if flow.linear.still_pays():
            at = quasi_newton.steps(flow, at, guess, goal)
        if at.x is guess.x and not quasi_newton.has_stalled(flow, at, goal):
            return None
        is_near = outset.is_free and at.x is not guess.x
        return replace(quasi_newton.finished(flow, guess, at, goal), is_near=is_near)

    def _followed(self, before: Iterate, result: Iterate) -> Iterate:
        """Follow a matrix that has made good progress by quasi-Newton steps."""
        flow, goal = self._flow, self._flow.linear.goal
        left = result.fnorm - np.nan_to_num(result.evidence.imbalance, posinf=0)
        if not (self._outset.is_free and result.floor is None and left <= NEAR * before.fnorm):
            return result
        if not flow.linear.is_cheap:
            return replace(result, is_near=True)
        at = quasi_newton.steps(flow, result, self._outset.guess, goal)
        if at.x is result.x:
            return replace(result, is_near=not at.evidence.responses)
        return replace(quasi_newton.finished(flow, result, at, goal), is_near=True)

    def _polished(self, result: Iterate) -> Iterate:
        """A tolerance that is relative to the whole solution leaves noise in a functional of it."""
        flow, is_needed = self._flow, self._flow.problem.is_taped
        if not (flow.linear.is_lifted and (flow.linear.is_cheap or is_needed)):
            return result
        goal, most = OVERSHOOT * flow.linear.goal, np.inf if is_needed else AFTER_MATRIX
        at = quasi_newton.steps(flow, result, self._outset.guess, goal, most)
        if at.x is result.x:
            return result
        end = quasi_newton.finished(flow, result, at, result.fnorm)
        return end.told(method=result.evidence.method)
