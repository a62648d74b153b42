"""Call a SNES's own functions on arrays."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..numerics import Array
from ..numerics.points import Ranks
from ..runtime import as_vec


class Callbacks:
    """The part of a `Problem` that needs only the SNES and the layout of its vector."""

    can_lag = can_correct = is_passive = True
    default_ksp_rtol: float | None = None

    def __init__(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        self.snes, self.layout = snes, x
        self.ranks = Ranks(x.comm.tompi4py())
        self.legacy: dict[str, Any] = {}

    def residual(self, x: Array) -> Array:
        return evaluate(self.snes, self.layout, x)

    def boundary_defect(self, f: Array) -> Array | float:
        return 0.0

    def has_steady_data(self) -> bool:
        return True

    def verify(self, x: Array, f: Array) -> None:
        """By default there is no second description of the residual to disagree with."""

    def show(self, x: Array) -> None:
        """By default the callbacks keep nothing."""


def evaluate(snes: PETSc.SNES, layout: PETSc.Vec, x: Array) -> Array:
    """Return a SNES's function at x."""
    with as_vec(layout, x) as state, as_vec(layout, 0.0) as f:
        snes.computeFunction(state, f)
        return np.array(f.array_r)
