"""Call a SNES's own functions on arrays."""

from typing import Any

from ..numerics import Array
from ..numerics.points import Ranks
from .stage import Stage


class Callbacks:
    """The part of a `Problem` that needs only the SNES and the layout of its vector."""

    can_lag = can_correct = is_passive = True
    default_ksp_rtol: float | None = None

    def __init__(self, stage: Stage) -> None:
        self.stage, self.snes, self.layout = stage, stage.snes, stage.layout
        self.ksp, self.ranks = self.snes.getKSP(), Ranks(self.layout.comm.tompi4py())
        self.legacy: dict[str, Any] = {}

    def residual(self, x: Array) -> Array:
        return self.stage.residual(x)

    def boundary_defect(self, f: Array) -> Array | float:
        return 0.0

    def has_steady_data(self) -> bool:
        return True

    def verify(self, x: Array, f: Array) -> None:
        """By default there is no second description of the residual to disagree with."""

    def show(self, x: Array) -> None:
        """By default the callbacks keep nothing."""

    def abandon(self, x: Array) -> None:
        """Nor is there anything to put back."""

    def finish(self, x: Array) -> None:
        self.residual(x)
