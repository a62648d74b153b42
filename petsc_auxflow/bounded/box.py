"""The bounds of one solve, as they bear on the state of its problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import AuxFlowError
from ..frontends.past import Contact
from ..frontends.protocol import Problem
from ..numerics import Array, Index, Mask
from ..petsc import native
from .given import GivenBounds

_ROUND_OFF = 1e-12
"""A Dirichlet value and a bound that come from one formula may differ by this share."""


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
class Box:
    """Where the state may lie. Rows that have Dirichlet values have no bounds here."""

    lower: Array
    upper: Array
    signs: Array | float = 1.0
    """-1 on the rows whose residual is the negative of an energy's derivative, else 1."""

    @classmethod
    def of(cls, given: GivenBounds, problem: Problem) -> "Box":
        """Return that of a problem. In a TS, the SNES's unknown need not be the state."""
        stage, free = problem.stage, ~problem.fixed
        if native.type_of_ts(stage.snes) == "rosw":
            raise AuxFlowError("-ts_type rosw solves for increments, which cannot have bounds.")
        lower, upper = map(stage.state, given)
        return cls(np.where(free, lower, -np.inf), np.where(free, upper, np.inf))

    def oriented(self, problem: Problem) -> "Box":
        """Return the box with the signs of a problem."""
        return Box(self.lower, self.upper, problem.row_signs)

    @cached_property
    def is_bounded(self) -> Mask:
        """Mark the unknowns that have a bound."""
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @cached_property
    def pinned(self) -> Mask:
        """Mark those whose bounds are equal."""
        return self.lower == self.upper

    @cached_property
    def faces(self) -> Faces:
        """The bounds of the others."""
        low, high = (
            np.flatnonzero(np.isfinite(a) & ~self.pinned) for a in (self.lower, self.upper)
        )
        sides = np.repeat([1.0, -1.0], [low.size, high.size])
        return Faces(np.r_[low, high], sides, np.r_[self.lower[low], self.upper[high]])

    def clip(self, x: Array) -> Array:
        """Return the nearest state within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def touched(self, x: Array) -> Mask:
        """Mark the unknowns that are on a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def resting(self, x: Array, f: Array) -> Mask:
        """Mark those of them that the residual does not pull inwards."""
        push = self.signs * f
        return ((x <= self.lower) & (push >= 0)) | ((x >= self.upper) & (push <= 0))

    def contact(self, x: Array, f: Array) -> Contact:
        """Return where a state touches its bounds and how hard, from its whole residual."""
        reaction = np.where(self.resting(x, f), self.signs * f, 0)
        sides = np.where(
            reaction != 0, np.sign(reaction), (x <= self.lower) * 2.0 - self.touched(x)
        )
        return Contact(x, sides, reaction)

    def landed(self, x: Array, f: Array, reach: Array | float) -> Array:
        """Put on a bound the unknowns that are within reach of it, and are pushed against it."""
        push = self.signs * f
        x = np.where((x - self.lower <= reach) & (push > 0), self.lower, x)
        return self.clip(np.where((self.upper - x <= reach) & (push < 0), self.upper, x))

    def projected(self, x: Array, f: Array) -> Array:
        """Return what the bounds leave of a residual. It is zero at a solution, and only there."""
        return np.where(self.resting(x, f), 0, f)


def refuse_dirichlet_values(given: GivenBounds, problem: Problem, x: Array, f: Array) -> None:
    """Raise if a Dirichlet value is outside its bounds. The residual at the state x is f."""
    x = problem.with_boundary_values(x, np.nan_to_num(f))
    lower, upper = map(problem.stage.state, given)
    excess = np.where(problem.fixed, np.fmax(lower - x, x - upper), 0)
    sizes = problem.fields.sizes(np.clip(np.nan_to_num(x), lower, upper))
    if count := problem.ranks.total(np.sum(excess > _ROUND_OFF * problem.fields.spread(sizes)))[0]:
        raise AuxFlowError(
            f"{count:.0f} Dirichlet values lie outside the bounds, by up to "
            f"{problem.ranks.largest(excess.max(initial=0))[0]:.3g}."
        )


def unknown_within(given: GivenBounds, problem: Problem, state: Array) -> Array:
    """Return the SNES's unknown, which touches its bounds exactly wherever the state does."""
    stage = problem.stage
    x = np.where(state <= stage.state(given.lower), given.lower, stage.unknown(state))
    return np.clip(np.where(state >= stage.state(given.upper), given.upper, x), *given)
