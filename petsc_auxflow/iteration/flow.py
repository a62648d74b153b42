"""The few operations from which every scheme is built. Each returns a new value."""

from dataclasses import replace

import numpy as np

from ..frontends.protocol import Linearisation, Problem, State
from ..frontends.stage import noise
from ..numerics import HALF_DIGITS, SLOWEST, Array, inner
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import event
from .linear.solver import LinearSolver
from .state import Iterate, Step

_NUDGE = 1e-6
"""A change of x by this share is far above its round-off, and leaves it nearly as it is."""


class Flow:
    """A problem and its linear solver. It holds no iterate."""

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self.problem, self.ranks = problem, problem.ranks
        self.linear, self.solve, self.back_solve = linear, linear.solve, linear.back_solve

    def first_iterate(self, guess: State) -> Iterate:
        """Return the guess as an iterate, whose residual may not be finite."""
        x, points, g, q = guess.x, guess.points, guess.g, guess.q
        f, fnorm, modelled = self._residual(guess, guess.own)
        unmet = self.problem.boundary_defect(f)
        load = f if self.problem.traits.linear and not self.ranks.any(x, q, unmet) else None
        return Iterate(
            x, points, g, q, f, fnorm, c=q, load=load, defect=guess.defect, is_modelled=modelled
        )

    def clipped(self, x: Array) -> Array:
        """Return the nearest state within any bounds, which is x itself if that is one."""
        return x

    def reflected(self, x: Array) -> Array:
        """Return x, or where that is outside a bound, its mirror image. So it stays rough."""
        return x

    def own_residual(self, x: Array) -> Array:
        """Return the user's residual, less the reactions of any bounds."""
        return self.problem.residual(x)

    def whole_residual(self, iterate: Iterate) -> Array:
        """Return an iterate's residual with those reactions in it."""
        return iterate.f

    def forces(self, flux: Array) -> Array:
        """Return what ∫ σ:Dφ adds to the residual, on the rows that the last matrix left free."""
        return self.problem.forces(flux)

    def trusts_matrix(self, iterate: Iterate, allowed: Array) -> bool:
        """Tell whether the last matrix can show an iterate's error to be within these sizes."""
        return True

    def nudge(self, x: Array) -> Array:
        """Return a small, rough change of the lifted fields, which strains every point."""
        problem, fields = self.problem, self.problem.fields
        sizes = _NUDGE * fields.variations(x) + HALF_DIGITS * fields.sizes(x) + SLOWEST**0.5
        return fields.spread(sizes) * noise(problem.stage.layout) * problem.lifted * ~problem.fixed

    def with_own_residual(self, iterate: Iterate) -> Iterate:
        """Return an iterate whose residual is the user's own, but for the stress in its plugs.

        There the user's stress is round-off, or 0/0. So their residual and ours are compared
        beside the iterate, where both are defined, and any difference is added to ours.
        """
        if not iterate.is_modelled:
            return iterate
        x = self.reflected(iterate.x + self.nudge(iterate.x))
        own, (near, _) = self.problem.residual(x), self.problem.measure(x)
        modelled = self.frozen_residual(near, limit_of_mu(near))
        defect = np.where(self.problem.fixed, 0, own - modelled)
        if self.ranks.any(near.q == 0):  # as in a cell that has nothing but Dirichlet values
            defect[np.isnan(own)] = 0
        change, apart = defect - iterate.defect, np.nan_to_num(own - iterate.f)
        # The noise of a stiff plug must not hide a difference that shows in softer material.
        shows = self.ranks.any(self.problem.lifted & (abs(change) > abs(apart) / 2))
        if not shows and self.ranks.norm(change) <= _NUDGE * self.ranks.norm(apart):
            return replace(iterate, is_modelled=False)
        fnorm = self.ranks.norm(f := iterate.f + change)
        return replace(iterate, f=f, fnorm=fnorm, defect=defect, error=None, is_modelled=False)

    def evaluate(self, x: Array, like: State) -> Iterate:
        """Return the iterate at x, with no step behind it."""
        return self.first_iterate(self.problem.measure(x)[0].like(like))

    def residual_near(self, iterate: Iterate, x: Array) -> Array:
        """Return the residual at x, with the floor of an iterate."""
        if iterate.points.floor is None:
            f = self.problem.residual(x)
            if not self.ranks.any(~np.isfinite(f)):
                return f
        return self.evaluate(x, iterate).f

    def moved_by_hand(self, iterate: Iterate, x: Array) -> Iterate:
        """Return the iterate at the x that a user's update function has left."""
        return replace(self.evaluate(x, iterate), c=iterate.c, flux=iterate.flux)

    def frozen_residual(self, at: State, m: Array, x: Array | None = None) -> Array:
        """Return the residual with the viscosity m, at a state or at another x."""
        return self.problem.frozen_residual(at.x if x is None else x, Linearisation.frozen(at, m))

    def attempt(self, step: Step, c: Array, damping: float, others: float | None = None) -> Iterate:
        """Return the iterate u + λδu, whose residual may not be finite.

        Fields that are not lifted may have a λ of their own.
        """
        problem, others = self.problem, damping if others is None else others
        if damping == others == 1 and step.end is not None:
            state, x = step.end, step.end.x
        else:
            state, x = None, step.origin.x + np.where(problem.lifted, damping, others) * step.d
        if (inside := self.clipped(x)) is not x:
            state, x = problem.measure(inside)[0], inside
        floor = step.origin.points.floor
        own = problem.residual(x) if floor is None else None  # first: it runs the callbacks
        state = (state or self._state_along(step, damping, x)).like(step.origin)
        f, fnorm, modelled = self._residual(state, own)
        with event("AuxFlowPoints"):
            if not problem.traits.has_fixed_laws:
                step = _with_other_fields(step, state, others)
            flux = step.flux(state.g)
        return Iterate(
            *(x, state.points, state.g, state.q, f, fnorm, c, flux, damping, step.norm),
            change=max(damping, 1) * problem.fields.sizes(step.d),
            slack=(1 - damping) ** 2 * step.stiffness / 2 if step.stiffness >= 0 else np.inf,
            imbalance=self.ranks.norm(np.atleast_1d(step.unsolved)),
            defect=state.defect,
            is_modelled=modelled,
        )

    def _state_along(self, step: Step, damping: float, x: Array) -> State:
        """Return the state at λ. No kernel is needed if the law is the same all along the step."""
        if step.end is None or not self.problem.traits.has_fixed_laws:
            return self.problem.measure(x)[0]
        g = step.origin.g + damping * step.strain.e
        return State(x, step.end.points, g, inner(g, g))

    def with_floor(self, iterate: Iterate, floor: Array | None) -> Iterate:
        """Return an iterate with another floor under its laws, and the residual to match."""
        state = iterate.floored(floor)
        f, fnorm, modelled = self._residual(state)
        return replace(iterate, points=state.points, f=f, fnorm=fnorm, is_modelled=modelled)

    def advance(
        self, step: Step, c: Array, damping: float = 1.0, others: float | None = None
    ) -> Iterate:
        """Return the iterate u + λδu, or fail if its residual is not finite."""
        return finite(self.attempt(step, c, damping, others))

    def _residual(self, at: State, own: Array | None = None) -> tuple[Array, float, bool]:
        """Return the user's residual and its norm, or ours under a floor or where theirs is 0/0."""
        if at.points.floor is None:
            f = self.problem.residual(at.x) if own is None else own
            if np.isfinite(norm := self.ranks.norm(f)) or not self.problem.can_lag:
                return f, norm, False
        # Where q is zero, another kernel's round-off in the strain must not meet a vast mu.
        m = np.where((at.q == 0) & self.problem.can_correct, 0, limit_of_mu(at))
        f = self.frozen_residual(at, m) + at.defect
        return f, self.ranks.norm(f), True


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
