"""The primal-dual interior step of docs/bounds.md.

Each bound has a slack s > 0 and a multiplier λ > 0. Like c, they are eliminated point by point,
which adds the springs λ/s to the diagonal of S. A step aims at λs = τ, and τ falls towards zero.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.history import Restraint
from ...core.shares import NEAR, SETTLED
from ...core.state import Iterate
from ...core.step import NO_STEP, Step
from ...numerics import Array, Index, Mask
from ..flow import Flow
from ..search import search_or_not
from ..secant.chord import linearise

_DEPTH = 0.3
"""The least slack at the start, as a share of its field's range. The counts hardly depend on it."""
_MOST_SHARE, _MOST_CORRECTION = 0.5, 3
"""τ is at most the first share of the mean λs. Mehrotra's correction adds at most the second."""
_NEARLY_CLOSED, _DOUBTFUL = 1e-3, 0.02
"""The front is known once λs is the first share of the dissipation, if a small step has changed no
more than the second share of the contact set."""


class _End(NamedTuple):
    """When to hand over to active-set steps."""

    small: float
    """A small step, over its field's range."""
    closed: float
    """The λs, over the dissipation, at which they take over in any case."""


_SMOOTH, _WITH_PLUGS = _End(SETTLED, 1e-9), _End(1e-7, 1e-14)
"""A plug that lies along a bound touches it where its creep decides. Active-set steps would find
that one layer of cells at a time."""


class _Pace(NamedTuple):
    """How far one step may go."""

    kept: float
    """The share of each s and λ that it leaves at least."""
    least_share: float
    """τ over the mean λs."""
    reach: float
    """The change of an unknown, over its field's range."""


_BRISK, _WARY = _Pace(0.05, 0.01, np.inf), _Pace(0.3, 0.1, NEAR)
"""The second is for laws that depend on the unknown, which the line search cannot see. Ice that
thins twentyfold in a step loses all its stiffness."""


class Faces(NamedTuple):
    """One entry for each finite bound of an unknown that has room to move."""

    rows: Index
    sides: Array
    """1 for a lower bound and -1 for an upper one."""
    values: Array

    def gaps(self, x: Array) -> Array:
        """Return how far x is inside each bound."""
        return self.sides * (x[self.rows] - self.values)

    def summed(self, values: Array, size: int) -> Array:
        """Add the values of each unknown's faces."""
        return np.bincount(self.rows, values, size).astype(float)


@dataclass(frozen=True)
class Barrier:
    """What the interior steps keep for each face of the box. At first, s may exceed the gap."""

    slacks: Array
    multipliers: Array
    mean: float
    """That of λs."""
    scale: float
    """The least that the dissipation for each face has been."""
    contact: Mask
    """Where s falls faster than λ, which is Tapia's sign of contact."""
    is_settled: bool = False


class Interior:
    """The interior steps of one solve."""

    def __init__(self, flow: Flow) -> None:
        box = flow.box
        low, high = (np.flatnonzero(np.isfinite(a) & ~box.pinned) for a in (box.lower, box.upper))
        sides = np.repeat([1.0, -1.0], [low.size, high.size])
        self._flow = flow
        self._faces = Faces(np.r_[low, high], sides, np.r_[box.lower[low], box.upper[high]])
        self.count = flow.ranks.total(self._faces.rows.size)[0]
        is_wary = flow.problem.terms and not flow.problem.traits.has_fixed_laws
        self._pace = _WARY if is_wary else _BRISK

    def step(self, iterate: Iterate, old: Barrier) -> tuple[Iterate, Barrier]:
        """Predict with τ = 0, choose τ, and correct with the same matrix."""
        linear = self._flow.linear
        s, lam, gaps = old.slacks, old.multipliers, self._faces.gaps(iterate.x)
        f = iterate.whole + self._forces(lam * (1 - gaps / s))
        step, c = self._solve(iterate, f, self._faces.summed(lam / s, f.size))

        slacks = self._faces.gaps(iterate.x + step.d)
        multipliers = lam * (1 - slacks / s)
        left = self._mean(np.maximum(slacks, 0) * np.maximum(multipliers, 0)) / old.mean
        tau = old.mean * np.clip(left**2, self._pace.least_share, _MOST_SHARE)
        second_order = (s - slacks) * (multipliers - lam)
        targets = tau + np.clip(second_order, -tau, _MOST_CORRECTION * old.mean)
        contact = slacks / s < multipliers / lam

        more = self._forces(targets / s)
        d, unsolved = linear.back_solve(more + step.unsolved, linear.tolerance())
        step = linear.along(replace(step, residual=f + more, unsolved=unsolved), step.d + d)
        multipliers = targets / s + lam * (1 - self._faces.gaps(iterate.x + step.d) / s)
        result = self._advance(step, c, s)

        share, kept = min(result.evidence.damping, 1), self._pace.kept
        slacks = np.maximum(self._faces.gaps(result.x) + (1 - share) * (s - gaps), kept * s)
        multipliers = np.maximum(multipliers, np.minimum(kept * lam, tau / slacks))
        return result, self._next(old, result, slacks, lam + share * (multipliers - lam), contact)

    def landed(self, iterate: Iterate, barrier: Barrier) -> Iterate:
        """Put the contact set on its bounds, with no residual there, so that a step holds it."""
        faces, contact, x = self._faces, barrier.contact, iterate.x.copy()
        x[faces.rows[contact]] = faces.values[contact]
        result = self._flow.instead_of(iterate, self._flow.evaluate(x, iterate))
        return replace(result, f=np.where(self._flow.box.touched(x), 0, result.f))

    def first(self, at: Iterate) -> Barrier:
        """Start with equal products λs, from the size of the forces and the range of the field."""
        flow, faces, fields = self._flow, self._faces, self._flow.problem.fields
        ranges, gaps = fields.variations(at.x), faces.gaps(at.x)
        ranges = np.where(ranges > 0, ranges, np.nan_to_num(at.evidence.change, posinf=0))
        depth = _DEPTH * fields.spread(np.where(ranges > 0, ranges, ranges.max() or 1.0))
        if flow.linear.restraint.is_tethered:  # the bounds must carry a body that is yet to fall
            depth = np.maximum(depth, -flow.ranks.largest(-gaps.min(initial=np.inf))[0])
        depth = np.minimum(depth, (flow.box.upper - flow.box.lower) / 2)[faces.rows]
        mean = self._mean(abs(at.whole)[faces.rows] * depth)
        if not flow.linear.restraint.is_tethered:  # the kinks that a bound leaves have large forces
            mean = min(mean or np.inf, self._dissipation(at))
        mean, slacks = mean if 0 < mean < np.inf else 1.0, np.maximum(gaps, depth)
        return Barrier(slacks, mean / slacks, mean, mean, np.zeros(slacks.size, dtype=bool))

    def _solve(self, iterate: Iterate, f: Array, springs: Array) -> tuple[Step, Array]:
        linear = self._flow.linear
        restraint = Restraint(self._flow.box.pinned, springs)
        if not self._flow.problem.terms:
            return linear.solve_jacobian(iterate, f, restraint), iterate.q
        is_fixed = self._flow.problem.traits.has_fixed_laws
        linearisation, mu, c, *_ = linearise(iterate, iterate.flux, is_fixed)
        return linear.solve(linearisation, mu, f, linear.tolerance(), restraint), c

    def _advance(self, step: Step, c: Array, slacks: Array) -> Iterate:
        """Search, and then keep each unknown from its bounds. The flux is the whole step's."""
        flow, problem, faces, x = self._flow, self._flow.problem, self._faces, step.origin.x
        damping = 1.0
        if problem.terms:
            stiff = flow.linear.with_stiffness(step)
            damping = search_or_not(stiff, problem.traits, 1.0) or NO_STEP
        others = 1.0 if problem.traits.linear else damping
        shares = np.where(problem.lifted, damping, others)
        d = shares * step.d
        if self._pace.reach < np.inf:
            ranges = problem.fields.spread(problem.fields.variations(x))
            reach = np.where(flow.box.is_bounded & (ranges > 0), self._pace.reach * ranges, np.inf)
            d = np.clip(d, -reach, reach)
        short = np.maximum(self._pace.kept * slacks - faces.gaps(x + d), 0)
        d = d + faces.summed(faces.sides * short, x.size)
        if flow.ranks.any(d != shares * step.d):
            step = replace(step, d=np.where(flow.box.is_bounded, d / shares, step.d), end=None)
        return flow.advance(step, c, damping, others)

    def _next(
        self, old: Barrier, at: Iterate, slacks: Array, multipliers: Array, contact: Mask
    ) -> Barrier:
        flow, mean = self._flow, self._mean(slacks * multipliers)
        scale, fields = min(old.scale, self._dissipation(at)), flow.problem.fields
        changed, touching = flow.ranks.total(np.sum(contact != old.contact), np.sum(contact))
        end = _SMOOTH if at.floor is None else _WITH_PLUGS
        small = end.small * fields.variations(at.x)
        is_small = np.all((at.evidence.change <= small)[fields.holding(flow.box.is_bounded)])
        is_known = is_small and changed <= _DOUBTFUL * touching and mean < _NEARLY_CLOSED * scale
        is_settled = is_known or not mean > end.closed * scale
        return Barrier(slacks, multipliers, mean, scale, contact, is_settled)

    def _dissipation(self, at: Iterate) -> float:
        """Return ∫ |σ| |Du| for each face, or infinity if that is no scale."""
        power = at.points.integral(at.flux.norm * np.sqrt(at.q))[0] if at.flux else 0.0
        return float(power / self.count) if power > 0 else np.inf

    def _forces(self, multipliers: Array) -> Array:
        """Return what some multipliers add to the residual."""
        box = self._flow.box
        return -box.signs * self._faces.summed(self._faces.sides * multipliers, box.lower.size)

    def _mean(self, values: Array) -> float:
        return float(self._flow.ranks.total(values.sum())[0] / self.count)
