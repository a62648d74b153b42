"""Steps that cost one residual, on the matrix that is kept.

Each is a step of Anderson's method, which is Broyden's with all the latest steps fitted at once:
those remove what they can of the residual, and a back-solve removes the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..frontends.past import Past
from ..iteration.flow import Flow, limit_of_mu
from ..iteration.state import Iterate, Response
from ..iteration.verdict.judge import DEFAULT_ERROR, contraction_for
from ..numerics import EPS, Array
from ..numerics.pairs import Pairs
from ..numerics.points import Flux
from ..petsc.runtime import event
from .reuse import AFTER_MATRIX, Reuse

PROGRESS = 1 / 2
"""A first step that leaves more of the residual than this is too far from the solution."""
_ROUND_OFF = 1e-11
"""A step below this share of its field may be no more than the noise of a linear solve."""
_KEPT_RESPONSES = 4
"""The verdict finds every row of the residual changed by one of this many steps, as a rule."""


class _Point(NamedTuple):
    x: Array
    f: Array
    fnorm: float


class QuasiNewton:
    """Takes the steps of one solve. Those that share a matrix count as one SNES iteration."""

    def __init__(self, flow: Flow, guess: Iterate, past: Past) -> None:
        self._flow, self._problem, self._solves = flow, flow.problem, past.solves
        self._reuse, self._guess = Reuse(flow), guess

    def resume(self, guess: Iterate, goal: float) -> Iterate | None:
        """Extrapolate from the last solves, and go on with their matrix if that still pays."""
        at, responses = _Point(guess.x, guess.f, guess.fnorm), list[Response]()
        if self._solves and (ahead := self._moved(at, self._solves.fit(at.f, self._flow.ranks)[0])):
            at = ahead if ahead.fnorm <= PROGRESS * at.fnorm else at
        if self._reuse.still_pays():
            at, responses = self._steps(at, goal)
        if at.x is not guess.x or self._has_stalled(at, responses, goal):
            return self._iterate(guess, at, responses, goal)
        return None

    def onwards(self, iterate: Iterate, goal: float, *, polishing: bool = False) -> Iterate | None:
        """Go on from the step of a new matrix. Return None if the first step is in vain."""
        is_needed = polishing and self._problem.is_taped
        if not (self._reuse.has_matrix() and (self._flow.linear.is_cheap or is_needed)):
            return iterate
        start = _Point(iterate.x, iterate.f, iterate.fnorm)
        most = AFTER_MATRIX if polishing and not is_needed else np.inf
        at, responses = self._steps(start, goal, most)
        if at is start:
            return None if responses else iterate
        result = self._iterate(iterate, at, responses, max(goal, iterate.fnorm * polishing))
        if polishing:
            result = replace(result, method=iterate.method)
        elif self._has_stalled(at, responses, goal):
            return result
        change = np.maximum(iterate.change, result.change)
        return replace(result, change=change, step_norm=max(iterate.step_norm, result.step_norm))

    def has_ended(self, iterate: Iterate, goal: float) -> bool:
        """Tell whether the verdict should see an iterate before a matrix is spent on it."""
        at = _Point(iterate.x, iterate.f, iterate.fnorm)
        has_ended = iterate.fnorm <= goal or self._has_stalled(at, [*iterate.responses], goal)
        return has_ended and self._reuse.has_matrix()

    def _steps(
        self, at: _Point, goal: float, most: float = np.inf
    ) -> tuple[_Point, list[Response]]:
        """Step for as long as that is cheaper than a new matrix."""
        ranks, sizes = self._flow.ranks, self._problem.fields.sizes
        pairs, responses, shares = Pairs(), list[Response](), list[float]()
        with event("AuxFlowQuasiNewton"):
            while len(shares) < most and (needed := self._needed(at, responses, goal)) < 1:
                if not self._pays(shares, needed):
                    break
                fitted, rest = pairs.fit(at.f, ranks)
                d, unsolved = self._reuse.solve(rest, needed)
                if not (new := self._moved(at, d := fitted + d)):
                    break
                responses = [*responses, Response(sizes(d), at.f - new.f)][-_KEPT_RESPONSES:]
                left = new.fnorm
                if not (shares or self._flow.linear.is_exact):
                    # Multigrid turns a smooth residual into a rough one, which may be larger
                    # though the error has fallen. That is not the fault of the matrix.
                    left = min(left, ranks.norm(new.f - unsolved))
                if not left < at.fnorm * (1 if shares else PROGRESS):
                    break
                if new.fnorm < at.fnorm * (1 if shares else PROGRESS):  # or a fit would undo it
                    pairs = pairs.extended(d, responses[-1].fall, ranks)
                shares, at = [*shares, left / at.fnorm], new
        return at, responses

    def _needed(self, at: _Point, responses: list[Response], goal: float) -> float:
        """Return the share of the residual that is to remain, for the whole and for each field."""
        if at.fnorm > goal or not responses:
            return goal / at.fnorm if at.fnorm else np.inf
        problem, fields, step = self._problem, self._problem.fields, responses[-1].sizes
        peaks = np.max([fields.sizes(f) for f in (self._guess.f, *(r.fall for r in responses))], 0)
        left = fields.sizes(at.f * ~problem.multipliers)
        wanted = contraction_for(goal / self._guess.fnorm) * peaks
        shares = np.fmin(wanted / left, DEFAULT_ERROR * fields.variations(at.x) / step)
        return float(np.min(shares, initial=np.inf, where=step > _ROUND_OFF * fields.sizes(at.x)))

    def _pays(self, shares: list[float], needed: float) -> bool:
        """Compare the steps that are left, at the rate of the last two, with a new matrix."""
        if len(shares) < 2:
            return True
        most = self._reuse.price() + AFTER_MATRIX
        return bool((shares[-1] * shares[-2]) ** (most / 2) <= max(needed, EPS))

    def _has_stalled(self, at: _Point, responses: list[Response], goal: float) -> bool:
        """Tell whether the steps have ended in round-off, short of the goal."""
        if not responses or at.fnorm <= goal:
            return False
        sizes = self._problem.fields.sizes(at.x)
        return bool(np.all(responses[-1].sizes <= _ROUND_OFF * sizes))

    def _moved(self, at: _Point, d: Array) -> _Point | None:
        """Return x + d, with its Dirichlet values and in any bounds, if its residual is finite."""
        problem = self._problem
        d[problem.fixed] = -problem.boundary_defect(at.f)
        if (x := self._flow.clipped(end := at.x + d)) is not end:
            d[:] = x - at.x
        f = self._flow.own_residual(x)
        return _Point(x, f, fnorm) if (fnorm := problem.ranks.norm(f)) < np.inf else None

    def _iterate(
        self, origin: Iterate, at: _Point, responses: list[Response], goal: float
    ) -> Iterate:
        """The flux mu Du is in equilibrium once the residual has reached its goal."""
        problem, flux = self._problem, None
        state = origin if at.x is origin.x else problem.measure(at.x)[0]
        if at.fnorm <= goal:
            mu = limit_of_mu(state)
            flux = Flux(mu * np.sqrt(state.q), mu * state.q)
        change, step_norm = problem.fields.sizes(d := at.x - origin.x), problem.ranks.norm(d)
        if self._has_stalled(at, responses, goal):  # the verdict must see how small the last was
            change, step_norm = responses[-1].sizes, 0.0
        return Iterate(
            *(at.x, state.points, state.g, state.q, at.f, at.fnorm, state.q, flux),
            damping=1.0,
            step_norm=step_norm,
            change=change,
            imbalance=at.fnorm,
            error=responses[-1].sizes if responses else None,
            method="quasi-Newton",
            responses=tuple(responses),
            defect=origin.defect,
        )
