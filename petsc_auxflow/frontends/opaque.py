"""A problem in which nothing is lifted, so that its steps are Newton's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..numerics import Array
from ..numerics.pointlaw import PointLaw
from .protocol import Strain, Tangent, Traits


class OpaqueProblem:
    """A `Problem` with no points: the residual and the Jacobian are the user's own."""

    def __init__(self, why: str, *, linear: bool = False) -> None:
        self._why = why
        self.weights: Array = np.empty(0)
        self.law = PointLaw([], [])
        self.traits = Traits(linear=linear)
        self.sign = 1.0
        self.extents: list[float] = []

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        self.lifted = np.ones(x.getLocalSize(), dtype=bool)
        self.fixed = ~self.lifted

    def dirichlet_step(self, rhs: PETSc.Vec) -> Array | float:
        return rhs.array_r[self.fixed]

    def measure(self, x: PETSc.Vec, d: PETSc.Vec | None = None) -> Strain:
        return Strain(self.weights, self.weights, self.weights)

    def verify(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """There is no second description of the residual to disagree with."""

    def freeze(self, tangent: Tangent, q: Array) -> None:
        """There is no viscosity to freeze."""

    def frozen_residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        snes.computeFunction(x, out)

    @contextmanager
    def complement(
        self, snes: PETSc.SNES, x: PETSc.Vec, rhs: PETSc.Vec
    ) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
        snes.setUpMatrices()
        A, P, _ = snes.getJacobian()
        snes.computeJacobian(x, A, P)
        yield A, P

    def other_energy(self, snes: PETSc.SNES, x: PETSc.Vec) -> float:
        raise self._nothing_lifted()

    def restore(self, x: PETSc.Vec) -> None:
        """There is no state to put back."""

    def field(self, values: Array, term: int, name: str) -> Any:
        raise self._nothing_lifted()

    def vector(self, solution: Any) -> PETSc.Vec:
        raise self._nothing_lifted()

    def describe(self) -> list[str]:
        return [f"nothing is lifted ({self._why}): the steps are Newton's"]

    def _nothing_lifted(self) -> AuxFlowError:
        return AuxFlowError(f"This problem has no auxiliary variable: {self._why}.")
