"""Which iterate a failure leaves."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...numerics import Array

_WILD = 1e3
"""The guess and the first step show the scale of a solution. An iterate this many times as large
has run away, though its residual may be small, as it is under a flux that is bounded."""


@dataclass(frozen=True)
class Best:
    """The state that has had the least residual, of those that are not wild."""

    x: Array
    fnorm: float = np.inf
    floor: Array | None = None
    sizes: tuple[float, ...] = field(default=(), kw_only=True)
    """The norms of the first two iterates that differ."""

    def is_wild(self, xnorm: float) -> bool:
        """Tell whether an iterate of this norm has run away."""
        return len(self.sizes) > 1 and not xnorm <= _WILD * max(self.sizes)

    def after(self, x: Array, xnorm: float, fnorm: float, floor: Array | None = None) -> "Best":
        """Take the next iterate into account."""
        sizes = tuple(dict.fromkeys([*self.sizes, xnorm]))[:2]
        if fnorm < self.fnorm and not self.is_wild(xnorm):
            return Best(x, fnorm, floor, sizes=sizes)
        return replace(self, sizes=sizes)
