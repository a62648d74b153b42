"""Problems in which nothing is lifted, so that their steps are Newton's."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..core.problem import Field, FrontEnd, Problem
from ..core.stage import Stage
from ..core.state import State
from ..core.step import Complement, Linearisation
from ..errors import AuxFlowError
from ..forms.traits import Traits
from ..numerics import Array
from ..numerics.fields import Fields, blocked
from ..numerics.pointlaw import PointLaw
from ..numerics.points import Points
from ..options import STEM, Settings

_RTOL, _RESTART = 1e-12, 200
"""A mass matrix is well conditioned beside its diagonal, so one close solve is cheap."""


class OpaqueProblem(Problem):
    """A `Problem` with no points: the residual and the Jacobian are the user's own."""

    terms = 0
    can_lag = can_correct = False

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.traits, x = Traits(), stage.layout
        self.lifted = np.ones(x.getLocalSize(), dtype=bool)
        self.fixed = ~self.lifted
        size = x.getLocalSize()
        self.fields = Fields([blocked(0, size, x.getBlockSize())], size, self.ranks).split()

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        none, g = np.empty(0), np.empty((1, 0))
        return State(x, Points(none, PointLaw([], []), self.ranks), g, none), g

    def forces(self, flux: Array) -> Array:
        return np.zeros(self.fixed.size)

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        return self.residual(x)

    def has_jacobian(self) -> bool:
        return True  # or else PETSc takes finite differences


class OpaqueFrontEnd(FrontEnd):
    """Poses an `OpaqueProblem`."""

    def __init__(self, why: str) -> None:
        self._why = why

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> tuple[Problem, State]:
        problem = self.as_given(Stage.plain(snes, x))
        return problem, problem.measure(problem.stage.guess)[0]

    def has_own_steps(self, snes: PETSc.SNES, has_bounds: bool) -> bool:
        return False

    def as_given(self, stage: Stage) -> Problem:
        return OpaqueProblem(stage)

    def field(self, values: Array, term: int, name: str) -> Field:
        raise self._nothing_lifted()

    def values_of(self, solution: Field) -> Array:
        raise self._nothing_lifted()

    def describe(self) -> list[str]:
        return [f"nothing is lifted ({self._why}): the steps are Newton's"]

    def _nothing_lifted(self) -> AuxFlowError:
        return AuxFlowError(f"This problem has no auxiliary variable: {self._why}.")


def left_to_petsc(why: str, settings: Settings) -> OpaqueFrontEnd:
    """Return the front end of a problem that shows no law, unless the options refuse that."""
    if settings.fallback is False:
        raise AuxFlowError(f"AuxFlow lifts nothing and -{STEM}fallback is false: {why}.")
    return OpaqueFrontEnd(why)


class RateProblem(OpaqueProblem):
    """The solve for the time derivative with which a DIRK method starts. Its matrix is the mass.

    The user's linear solver is made for another matrix, so it has one of its own.
    """

    takes_bounds = False

    def __init__(self, stage: Stage, mass: PETSc.Mat) -> None:
        """The rows of `mass` that have no time derivative must be empty, or an identity's."""
        super().__init__(Stage.plain(stage.snes, stage.layout))
        self._mass, self.ksp = mass, PETSc.KSP().create(mass.comm)
        self.ksp.setType("gmres")
        self.ksp.setGMRESRestart(_RESTART)
        self.ksp.setTolerances(rtol=_RTOL)
        self.ksp.getPC().setType("jacobi")

    def posed(self) -> tuple[Problem, State]:
        """Return the problem and its guess."""
        return self, self.measure(self.stage.guess)[0]

    def has_jacobian(self) -> bool:
        return False

    @contextmanager
    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> Iterator[Complement]:
        yield Complement(self._mass, self._mass)
