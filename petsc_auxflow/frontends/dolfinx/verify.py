"""Compare the user's residual with the form, and find out what else their function does."""

from collections.abc import Callable

import numpy as np

from ...core.stage import noise
from ...errors import AuxFlowError
from ...numerics import NUDGE, Array
from ..lifted.host import Hosted
from .user import UserProblem, array_of

_SAME = 1e-6
"""The share by which two compilations of one residual may differ, with their round-off."""
_ROUGH = 1e-3
"""At a solution both are round-off. Their size is then that after a change of x by this share."""


class Verified(Hosted):
    """The part of a `Problem` that allows for a function of the user's own."""

    _user: UserProblem

    def show(self, x: Array) -> None:
        if self._user.has_callbacks:
            self._call_at(x)
        super().show(x)

    def finish(self, x: Array) -> None:
        if self._user.given.has_own_function:
            self._call_at(x)
        super().finish(x)

    def _call_at(self, x: Array) -> None:
        if self._user.evaluated_at is not x:
            self.residual(x)

    def on_free_rows(self, f: Array) -> Array:
        """Return an assembled form as the SNES has it, at a state with its boundary values."""
        if b := self.snes.getRhs():
            f -= b.array_r
        f[self.fixed] = 0
        return f

    def is_theirs(self, x: Array, form: Callable[[Array], Array]) -> bool:
        """Compare the two at a state with its boundary values. Raise if an attached form fails."""
        user = self._user
        theirs = self._watched_residual(x)
        if fault := None if user.given.in_ts else self._fault(x, theirs, form):
            if user.given.is_attached:
                raise AuxFlowError(fault)
            return False
        user.is_verified = True
        return True

    def is_theirs_near_guess(self, form: Callable[[Array], Array]) -> bool:
        """The same where no viscous term tells the size of a likely state."""
        guess, norm = self.stage.guess, self.ranks.norm
        try:
            x, rough = self.start_from(guess)[0], noise(self.layout) * ~self.fixed
            size = NUDGE * self.fields.spread(self.fields.sizes(x))
            if not self.ranks.any(size):  # so take the change that the load would cause
                load = form(x)
                response = norm(form(x + rough) - load)
                size = size + (norm(load) / response if response > 0 else NUDGE)
            return self.is_theirs(x + np.nan_to_num(size) * rough, form)
        finally:
            self.abandon(guess)
            self.layout.array_w[:] = guess  # which may share its memory with the unknown

    def start_from(self, guess: Array) -> tuple[Array, Array]:
        """Return a guess with its boundary values, and the user's residual at the guess itself.

        Where that is zero, the bcs only name the rows, as homogeneous ones for an increment do.
        """
        own = self.residual(guess)  # first, as the function may set the data and the values
        return np.where(own == 0, guess, self._user.with_dirichlet_values(guess)), own

    def _watched_residual(self, x: Array) -> Array:
        """Evaluate it, and note whether that changes any data of the form but the unknown."""
        user = self._user
        user.load(user.unknowns, x)
        before = [array_of(datum).copy() for datum in user.data]
        f = self.residual(x)
        kept = map(np.array_equal, before, map(array_of, user.data), [True] * len(before))
        user.has_callbacks |= self.ranks.any(not all(kept))
        self.is_passive &= not user.has_callbacks
        return f

    def _fault(self, x: Array, theirs: Array, form: Callable[[Array], Array]) -> str | None:
        norm, fixed, ours = self.ranks.norm, self.fixed, form(x)
        if norm(np.nan_to_num(theirs[fixed], nan=np.inf)) > _SAME * norm(x[fixed]):
            return (
                "The bcs that were attached are not this problem's: its residual does not vanish "
                "where the unknown has their values. Attach those that the callbacks use."
            )
        both = np.isfinite(theirs) & np.isfinite(ours) & ~fixed
        if (gap := norm((theirs - ours)[both])) <= _SAME * norm(theirs[both]):
            return None
        change = form(x * (1 + _ROUGH * noise(self.layout) * ~fixed)) - ours
        if gap <= _SAME * norm(np.nan_to_num(change[both], posinf=0, neginf=0)):
            return None
        return (
            "The form that was attached is not this problem's: their residuals differ by "
            f"{gap:.3g}. Attach the F that the solver assembles, and all of its bcs."
        )
