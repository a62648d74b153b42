"""The flow within bounds: its iterates lie in the box, and their residuals are projected."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..frontends.protocol import Problem, State
from ..iteration.flow import Flow
from ..iteration.state import Iterate
from ..numerics import Array
from .linear import BoundedSolver


class BoundedFlow(Flow):
    """With it, any scheme is an active-set method."""

    linear: BoundedSolver

    def __init__(self, problem: Problem, linear: BoundedSolver, tethers: bool = False) -> None:
        """With `tethers`, cold solves get springs even if something seems to hold the body."""
        super().__init__(problem, linear)
        self.box, self.solve = linear.box, partial(linear.solve, tethers=tethers)

    def clipped(self, x: Array) -> Array:
        return self.box.clip(x) if self.ranks.any(x < self.box.lower, x > self.box.upper) else x

    def reflected(self, x: Array) -> Array:
        return self.box.clip(2 * self.box.clip(x) - x)

    def own_residual(self, x: Array) -> Array:
        return self.box.projected(x, self.problem.residual(x))

    def forces(self, flux: Array) -> Array:
        return np.where(self.linear.restraint.held, 0, super().forces(flux))

    def first_iterate(self, guess: State) -> Iterate:
        iterate = super().first_iterate(guess)
        return replace(iterate, load=None) if self.ranks.any(self.box.touched(guess.x)) else iterate

    def evaluate(self, x: Array, like: State) -> Iterate:
        return super().evaluate(self.clipped(x), like)

    def residual_near(self, iterate: Iterate, x: Array) -> Array:
        """The unknowns that rest on a bound stay there, and their reactions are no residual."""
        resting = self.box.resting(iterate.x, iterate.f)
        x = np.where(resting, iterate.x, self.reflected(x))
        return np.where(resting, 0, super().residual_near(iterate, x))

    def with_own_residual(self, iterate: Iterate) -> Iterate:
        if not iterate.is_modelled:
            return iterate
        result = super().with_own_residual(replace(iterate, f=self.whole_residual(iterate)))
        f = self.box.projected(result.x, result.f)
        return replace(result, f=f, fnorm=self.ranks.norm(f))

    def whole_residual(self, iterate: Iterate) -> Array:
        if not self.ranks.any(self.box.touched(iterate.x)):
            return iterate.f
        return super()._residual(iterate)[0]

    def trusts_matrix(self, iterate: Iterate, allowed: Array) -> bool:
        """Springs hide an error, and so does a held row that has been let go since.

        The forces on such rows could at worst all act on a chain of them.
        """
        held, springs, _, stiffness, _ = self.linear.restraint
        if springs is not None or stiffness is None:
            return False
        stale, totals = held & (iterate.f != 0), self.problem.fields.totals
        forces, softness = (totals(np.where(stale, a, 0)) for a in (abs(iterate.f), 1 / stiffness))
        return bool(np.all(forces * softness <= allowed))

    def _residual(self, at: State, own: Array | None = None) -> tuple[Array, float, bool]:
        f, fnorm, is_modelled = super()._residual(at, own)
        if not np.isfinite(fnorm):
            return f, fnorm, is_modelled
        f = self.box.projected(at.x, f)
        return f, self.ranks.norm(f), is_modelled
