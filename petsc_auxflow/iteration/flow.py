"""The few operations from which every scheme is built. Each returns a new value."""

from dataclasses import replace

import numpy as np

from ..errors import Diverged
from ..frontends.protocol import Linearisation, Problem, State
from ..numerics import Array
from ..runtime import event
from .linear import LinearSolver
from .state import Iterate, Step

_STIFFEST = 1e200
"""Stands in for a viscosity that has overflowed, and leaves room to multiply it by a strain."""


class Flow:
    """A problem and its linear solver. It holds no iterate."""

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self.problem, self.ranks = problem, problem.ranks
        self.solve = linear.solve

    def evaluate(self, guess: State) -> Iterate:
        """Return a guess as an iterate, whose residual may not be finite."""
        x, points, q = guess.x, guess.points, guess.q
        f, fnorm = self._or_its_limit(self.problem.residual(x), guess)
        if not np.isfinite(fnorm) and points.law.slices:
            # Where the guess jumps to its boundary values, a steep law may overflow.
            f = self.frozen_residual(guess, np.fmin(points.law.mu(q), _STIFFEST))
            fnorm = self.ranks.norm(f)
        moving = self.ranks.any(x, q, self.problem.boundary_defect(f))
        load = f if self.problem.traits.linear and not moving else None
        return Iterate(x, points, q, f, fnorm, c=q, load=load)

    def moved_by_hand(self, iterate: Iterate, x: Array) -> Iterate:
        """Return the iterate at the x that a user's update function has left."""
        return replace(self.evaluate(self.problem.measure(x)[0]), c=iterate.c, flux=iterate.flux)

    def frozen_residual(self, at: State, m: Array, x: Array | None = None) -> Array:
        """Return the residual with the viscosity m, at a state or at another x."""
        return self.problem.frozen_residual(at.x if x is None else x, Linearisation.frozen(at, m))

    def attempt(self, step: Step, c: Array, damping: float, others: float | None = None) -> Iterate:
        """Return the iterate u + λδu, whose residual may not be finite.

        Fields that are not lifted may have a λ of their own.
        """
        factor = damping if others is None else np.where(self.problem.lifted, damping, others)
        x = step.origin.x + factor * step.d
        own = self.problem.residual(x)
        state, strain = self.problem.measure(x, step.d)
        f, fnorm = self._or_its_limit(own, state)
        with event("AuxFlowPoints"):
            flux = step.flux(damping, strain)
        return Iterate(
            x, state.points, state.q, f, fnorm, c, flux, damping, step.norm, step.imbalance
        )

    def advance(
        self, step: Step, c: Array, damping: float = 1.0, others: float | None = None
    ) -> Iterate:
        """Return the iterate u + λδu, or fail if its residual is not finite."""
        return finite(self.attempt(step, c, damping, others))

    def _or_its_limit(self, f: Array, at: State) -> tuple[Array, float]:
        """Return the user's residual and its norm, or their limit where the law is 0/0 at rest."""
        norm = self.ranks.norm(f)
        if not np.isfinite(norm) and at.points.law.slices:
            m = at.points.law.mu(at.q)
            m[(at.q == 0) & ~np.isfinite(m)] = 0
            f = self.frozen_residual(at, m)
            norm = self.ranks.norm(f)
        return f, norm


def require_finite_guess(guess: Iterate) -> None:
    """Fail if the first residual is NaN or infinite."""
    if not np.isfinite(guess.fnorm):
        raise Diverged(
            "DIVERGED_FUNCTION_NANORINF",
            "the first residual is NaN or infinite; check the guess, the load, the boundary "
            "values and the coefficients",
        )


def finite(iterate: Iterate) -> Iterate:
    """Return an iterate, unless its residual is NaN or infinite."""
    if not np.isfinite(iterate.fnorm):
        raise Diverged(
            "DIVERGED_FUNCTION_NANORINF", "after a step, the law overflows or the residual is NaN"
        )
    return iterate
