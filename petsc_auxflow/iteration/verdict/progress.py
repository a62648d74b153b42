"""When a method has stopped contracting, and another should have its turn."""

import numpy as np

from ...numerics import Array
from ...numerics.fields import Fields
from ...petsc.reasons import Diverged, Reason
from ..state import Iterate


class Stalled(Diverged):
    """Sets a method aside. It may go on if the others fail."""

    def __init__(self, cause: str = "its steps stopped contracting") -> None:
        super().__init__(Reason.DIVERGED_MAX_IT, cause)


class Ambiguous(Stalled):
    """There may be several solutions, and the user's Newton knows which one their guess means."""

    def __init__(self) -> None:
        super().__init__("its steps left the branch of the guess")


class Progress:
    """Watches the iterates of one scheme."""

    def __init__(self, fields: Fields, patience: int) -> None:
        self._fields, self._patience = fields, patience
        self._idle = 0
        """Steps since one of `least` was halved."""
        self._least: Array | float = np.inf
        """The least of each field's residual, step and relative step, and of the `errors`."""

    def watch(self, iterate: Iterate, errors: Array | tuple[()] = ()) -> None:
        """Take the next iterate, with the method's own measures of its error, and raise if idle."""
        self._idle += 1
        if iterate.damping:
            shares = iterate.change / self._fields.variations(iterate.x)
            sizes = np.r_[self._fields.sizes(iterate.f), iterate.change, shares, errors]
            if (halved := sizes < self._least / 2).any():
                self._idle, self._least = 0, np.where(halved, sizes, self._least)
        if self._idle >= self._patience:
            raise Stalled
