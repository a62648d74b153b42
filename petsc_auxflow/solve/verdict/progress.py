"""When a method has stopped contracting, and another should have its turn."""

import numpy as np

from ...core.state import Iterate
from ...methods.method import Stalled
from ...numerics import Array
from ...numerics.fields import Fields


class Progress:
    """Watches the iterates of one turn."""

    def __init__(self, fields: Fields, patience: float, most_steps: float) -> None:
        self._fields, self._patience, self._most_steps = fields, patience, most_steps
        self._steps = self._idle = 0
        """Steps since one of `least` was halved."""
        self._least: dict[str, Array] = {}
        """The least of each field's residual, step and relative step, and of the method's own."""

    def watch(self, iterate: Iterate) -> None:
        """Take the next iterate, and raise if the turn is over."""
        self._steps, self._idle, evidence = self._steps + 1, self._idle + 1, iterate.evidence
        if evidence.damping:
            shares = evidence.change / self._fields.variations(iterate.x)
            sizes = np.r_[self._fields.sizes(iterate.f), evidence.change, shares]
            for name, now in {"": sizes, **evidence.measures}.items():
                least = self._least.get(name, np.inf)
                if np.any(halved := now < least / 2):
                    self._idle, self._least[name] = 0, np.where(halved, now, least)
        if self._idle >= self._patience:
            raise Stalled
        if self._steps >= self._most_steps:
            raise Stalled(f"it did not converge in {self._steps} steps")
