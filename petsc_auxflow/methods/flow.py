"""The few operations from which every method is built. Each returns a new value."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.box import Box
from ..core.history import Restraint
from ..core.stage import noise
from ..core.state import Evidence, Iterate, State
from ..core.step import Linearisation, Step
from ..linear.solver import LinearSolver
from ..numerics import HALF_DIGITS, NUDGE, SLOWEST, Array, inner
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import event


@dataclass
class Flow:
    """A problem in its box, and its linear solver. It holds no iterate.

    Its iterates lie in the box, and its solves hold the unknowns that rest on a bound. So with it,
    any method is an active-set method.
    """

    box: Box
    linear: LinearSolver
    restraint: Restraint | None = None
    """What its solves do instead of that."""

    def __post_init__(self) -> None:
        self.problem, self.ranks = self.box.problem, self.box.problem.ranks

    def solve(self, given: Linearisation, m0: Array, f: Array, rtol: float | None = None) -> Step:
        """Solve S δu = -f, where that residual has the viscosity m0."""
        return self.linear.solve(given, m0, f, rtol, self.restraint)

    def with_residual(self, at: State, whole: Array) -> Iterate:
        """Return a state as an iterate that has this residual, and no step behind it."""
        f = self.box.projected(at.x, whole)
        known = at.x, at.points, at.g, at.q, whole, f, self.ranks.norm(f), at.q
        return Iterate(*known, defect=at.defect)

    def point(self, x: Array) -> Iterate:
        """Return the iterate at x with the user's own residual, and without its points."""
        return self.with_residual(State.unmeasured(x), self.problem.residual(x))

    def measured(self, iterate: Iterate) -> Iterate:
        """Return an iterate with its points, which costs an assembly if it lacks them."""
        if iterate.is_measured:
            return iterate
        at = self.problem.measure(iterate.x)[0]
        return replace(iterate, points=at.points, g=at.g, q=at.q, c=at.q)

    def iterate(self, at: State, own: Array | None = None) -> Iterate:
        """Give a state the user's residual, or ours under a floor or where theirs is 0/0."""
        problem = self.problem
        if at.floor is None:
            result = self.with_residual(at, problem.residual(at.x) if own is None else own)
            if np.isfinite(result.fnorm) or not problem.can_lag:
                return result
        # Where q is zero, another kernel's round-off in the strain must not meet a vast mu.
        m = np.where((at.q == 0) & problem.can_correct, 0, limit_of_mu(at))
        result = self.with_residual(at, self.frozen_residual(at, m) + at.defect)
        return replace(result, is_modelled=True)

    def evaluate(self, x: Array, like: State) -> Iterate:
        """Return the iterate at x, with the floor of a state."""
        return self.iterate(self.problem.measure(self.box.clip(x))[0].like(like))

    def instead_of(self, old: Iterate, new: Iterate) -> Iterate:
        """Return an iterate that has no step behind it, with what the step to another left."""
        return replace(new, c=old.c, flux=old.flux, evidence=old.evidence, floors=old.floors)

    def frozen_residual(self, at: State, m: Array, x: Array | None = None) -> Array:
        """Return the residual with the viscosity m, at a state or at another x."""
        return self.problem.frozen_residual(at.x if x is None else x, Linearisation.frozen(at, m))

    def nudge(self, x: Array) -> Array:
        """Return a small, rough change of the lifted fields, which strains every point."""
        problem, fields = self.problem, self.problem.fields
        sizes = NUDGE * fields.variations(x) + HALF_DIGITS * fields.sizes(x) + SLOWEST**0.5
        return fields.spread(sizes) * noise(problem.layout) * problem.lifted * ~problem.fixed

    def with_own_residual(self, iterate: Iterate) -> Iterate:
        """Return an iterate whose residual is the user's own, but for the stress in its plugs.

        There the user's stress is round-off, or 0/0. So their residual and ours are compared
        beside the iterate, where both are defined, and any difference is added to ours.
        """
        x = self.box.reflected(iterate.x + self.nudge(iterate.x))
        own, (near, _) = self.problem.residual(x), self.problem.measure(x)
        modelled = self.frozen_residual(near, limit_of_mu(near))
        defect = np.where(self.problem.fixed, 0, own - modelled)
        if self.ranks.any(near.q == 0):  # as in a cell that has nothing but Dirichlet values
            defect[np.isnan(own)] = 0
        change, apart = defect - iterate.defect, np.nan_to_num(own - iterate.whole)
        # The noise of a stiff plug must not hide a difference that shows in softer material. Nor
        # may a constraint keep, as its defect, the round-off of an iterate that was far faster.
        watched = self.problem.lifted | (iterate.defect != 0)
        shows = self.ranks.any(watched & (abs(change) > abs(apart) / 2))
        if not shows and self.ranks.norm(change) <= NUDGE * self.ranks.norm(apart):
            return replace(iterate, is_modelled=False)
        result = self.with_residual(replace(iterate, defect=defect), iterate.whole + change)
        return self.instead_of(iterate, result).told(error=None)

    def attempt(self, step: Step, c: Array, damping: float, others: float | None = None) -> Iterate:
        """Return the iterate u + λδu, whose residual may not be finite.

        Fields that are not lifted may have a λ of their own.
        """
        problem, others = self.problem, damping if others is None else others
        if damping == others == 1 and step.end is not None:
            state, x = step.end, step.end.x
        else:
            state, x = None, step.origin.x + np.where(problem.lifted, damping, others) * step.d
        if (inside := self.box.clip(x)) is not x:
            state, x = problem.measure(inside)[0], inside
        own = problem.residual(x) if step.origin.floor is None else None  # it runs the callbacks
        result = self.iterate((state or self._state_along(step, damping, x)).like(step.origin), own)
        with event("AuxFlowPoints"):
            if not problem.traits.has_fixed_laws:
                step = _with_other_fields(step, result, others)
            flux = step.flux(result.g)
        evidence = Evidence(
            damping,
            step.norm,
            change=max(damping, 1) * problem.fields.sizes(step.d),
            slack=(1 - damping) ** 2 * step.stiffness / 2 if step.stiffness >= 0 else np.inf,
            imbalance=self.ranks.norm(np.atleast_1d(step.unsolved)),
        )
        return replace(result, c=c, flux=flux, evidence=evidence)

    def advance(
        self, step: Step, c: Array, damping: float = 1.0, others: float | None = None
    ) -> Iterate:
        """Return the iterate u + λδu, or fail if its residual is not finite."""
        return finite(self.attempt(step, c, damping, others))

    def lacks_boundary_values(self, iterate: Iterate) -> bool:
        """Tell whether an iterate is a guess that only a whole step gives its Dirichlet values."""
        return not iterate.flux and self.ranks.any(self.problem.boundary_defect(iterate.f))

    def accept(self, iterate: Iterate, last: Iterate) -> None:
        """Make an iterate the user's, in place of the last. The first step is checked."""
        if iterate.flux and not last.flux and self.linear.tally.solves:
            self.problem.verify(iterate.x, iterate.whole)
        self.problem.layout.array_w[:] = self.box.unknown(iterate.x)

    def _state_along(self, step: Step, damping: float, x: Array) -> State:
        """Return the state at λ. No kernel is needed if the law is the same all along the step."""
        if step.end is None or not self.problem.traits.has_fixed_laws:
            return self.problem.measure(x)[0]
        g = step.origin.g + damping * step.strain.e
        return State(x, step.end.points, g, inner(g, g))


def _with_other_fields(step: Step, end: State, damping: float) -> Step:
    """Add to a step's flux what S has for the law's dependence on a pressure or a temperature."""
    given = step.linearisation
    if given.lagged or given.cold:
        return step
    change = end.points.law.mu(given.c) - step.origin.points.law.mu(given.c)
    return replace(step, m0=step.m0 + np.nan_to_num(change) / min(damping, 1))


def limit_of_mu(at: State) -> Array:
    """Return mu(q), or zero where that is not finite but multiplies no strain."""
    m = at.points.law.mu(at.q)
    m[(at.q == 0) & ~np.isfinite(m)] = 0
    return m


def require_finite(fnorm: float) -> None:
    """Fail if the first residual is NaN or infinite."""
    if not np.isfinite(fnorm):
        raise Diverged(
            Reason.DIVERGED_FUNCTION_NANORINF,
            "the first residual is NaN or infinite; check the guess, the load, the boundary "
            "values and the coefficients",
        )


def finite(iterate: Iterate) -> Iterate:
    """Return an iterate, unless its residual is NaN or infinite."""
    if not np.isfinite(iterate.fnorm):
        raise Diverged(
            Reason.DIVERGED_FUNCTION_NANORINF,
            "after a step, the law overflows or the residual is NaN",
        )
    return iterate
