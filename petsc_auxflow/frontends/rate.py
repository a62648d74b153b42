"""The solve for the time derivative with which a DIRK method starts. No viscosity acts in it."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .opaque import OpaqueProblem
from .protocol import Complement, Linearisation, Problem, State
from .stage import Stage

_RTOL, _RESTART = 1e-12, 200
"""A mass matrix is well conditioned beside its diagonal, so one close solve is cheap."""


class RateProblem(OpaqueProblem):
    """Its matrix is the mass. The user's linear solver is made for another, so it has its own."""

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
