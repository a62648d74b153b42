"""The bounds of one solve, as they bear on the state of its problem."""

from dataclasses import dataclass

import numpy as np

from ..errors import AuxFlowError
from ..numerics import NOISE, SLOWEST, Array, Mask
from ..petsc import native
from ..petsc.bounds import GivenBounds
from .history import Contact
from .problem import Problem


@dataclass(frozen=True)
class Box:
    """Where the state may lie. Rows that have Dirichlet values have no bounds here.

    A problem that was given no bounds has an empty box. That is false, and changes nothing.
    """

    problem: Problem
    given: GivenBounds | None
    lower: Array
    upper: Array

    @classmethod
    def of(cls, problem: Problem, given: GivenBounds | None) -> "Box":
        """Return that of a problem. In a TS, the SNES's unknown need not be the state."""
        stage, free = problem.stage, ~problem.fixed
        if given is None or not problem.takes_bounds:
            return cls(problem, None, *(np.broadcast_to(a, free.shape) for a in (-np.inf, np.inf)))
        if native.type_of_ts(stage.snes) == "rosw":
            raise AuxFlowError("-ts_type rosw solves for increments, which cannot have bounds.")
        lower, upper = map(stage.state, given)
        return cls(problem, given, np.where(free, lower, -np.inf), np.where(free, upper, np.inf))

    def __bool__(self) -> bool:
        return self.given is not None

    @property
    def signs(self) -> Array | float:
        """-1 on the rows whose residual is the negative of an energy's derivative, else 1."""
        return self.problem.row_signs if self else 1.0

    @property
    def is_bounded(self) -> Mask:
        """Mark the unknowns that have a bound."""
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @property
    def pinned(self) -> Mask:
        """Mark those whose bounds are equal."""
        return self.lower == self.upper

    def touched(self, x: Array) -> Mask:
        """Mark those that are on a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def resting(self, x: Array, f: Array) -> Mask:
        """Mark those of them that the residual does not pull inwards."""
        push = self.signs * f
        return ((x <= self.lower) & (push >= 0)) | ((x >= self.upper) & (push <= 0))

    def clip(self, x: Array) -> Array:
        """Return the nearest state within the bounds, which is x itself if that is one."""
        is_outside = self and self.problem.ranks.any(x < self.lower, x > self.upper)
        return np.clip(x, self.lower, self.upper) if is_outside else x

    def just_inside(self, x: Array) -> Array:
        """Return where to differentiate, so that max(u - bound, 0) has the slope of u - bound."""
        fields, inwards = self.problem.fields, (x <= self.lower) * 1.0 - (x >= self.upper)
        return x + inwards * (NOISE * fields.spread(fields.sizes(x)) + SLOWEST**0.5)

    def reflected(self, x: Array) -> Array:
        """Return x, or where that is outside a bound, its mirror image. So it stays rough."""
        return x if (inside := self.clip(x)) is x else self.clip(2 * inside - x)

    def projected(self, x: Array, f: Array) -> Array:
        """Return what the bounds leave of a residual. It is zero at a solution, and only there."""
        return f * ~self.resting(x, f) if self else f

    def landed(self, x: Array, f: Array, reach: Array | float) -> Array:
        """Put on a bound the unknowns that are within reach of it, and are pushed against it."""
        push = self.signs * f
        x = np.where((x - self.lower <= reach) & (push > 0), self.lower, x)
        return self.clip(np.where((self.upper - x <= reach) & (push < 0), self.upper, x))

    def contact(self, x: Array, f: Array) -> Contact | None:
        """Return where a state touches its bounds and how hard, from its whole residual."""
        if not self:
            return None
        reaction = np.where(self.resting(x, f), self.signs * f, 0)
        touching = (x <= self.lower) * 2.0 - self.touched(x)
        return Contact(x, np.where(reaction != 0, np.sign(reaction), touching), reaction)

    def unknown(self, state: Array) -> Array:
        """Return the SNES's unknown, which touches its bounds exactly wherever the state does."""
        stage, x = self.problem.stage, self.problem.stage.unknown(state)
        if self.given is None:
            return x
        lower, upper = self.given
        x = np.where(state <= stage.state(lower), lower, x)
        return np.clip(np.where(state >= stage.state(upper), upper, x), lower, upper)
