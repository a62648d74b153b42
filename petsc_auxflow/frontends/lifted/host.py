"""What is needed of a user's solver, whichever library it belongs to."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ...core.problem import Field, Problem
from ...forms.algebra import NOTHING
from ...forms.scalarise import Expr
from ...numerics import Array, Index, Mask
from ...numerics.fields import Fields
from ...numerics.points import Ranks


class Host(Protocol):
    """The unknown of a solver, with its fields and boundary conditions."""

    unknown: object
    """The user's Function, or the first of them."""
    has_callbacks: bool
    """Whether functions of the user's see each state or matrix."""

    def is_taped(self) -> bool:
        """Tell whether an adjoint tape is in use."""

    def without_checks(self) -> AbstractContextManager[None]:
        """Spare the user's residual the checks that its first evaluation has passed."""

    def dirichlet_rows(self) -> Mask:
        """Mark the owned unknowns that have Dirichlet values."""

    @property
    def components(self) -> list[list[slice | Index]]:
        """The owned rows of each component of each field."""

    def with_dirichlet_values(self, x: Array) -> Array:
        """Return x with the values that the boundary conditions have. This sets the unknown."""

    def integrate(self, form: ufl.Form) -> float:
        """Assemble a functional of the user's data."""

    def move_to(self, x: Array, layout: PETSc.Vec) -> None:
        """Set the user's unknown, and what their callbacks derive from it."""

    def like_unknown(self, values: PETSc.Vec, name: str) -> Field:
        """Return a new Function like the unknown, or a list of them if that is one."""

    def leave_at(self, x: Array) -> None:
        """Set the unknown after an error. This waits for no other rank."""

    def evaluating_at(self, x: Array) -> AbstractContextManager[None]:
        """Note that the block runs the user's callbacks at x."""


class Hosted(Problem):
    """The part of a `Problem` that keeps its host's unknown in step."""

    _user: Host

    def _adopt(self, user: Host) -> None:
        self._user, self.fixed = user, user.dirichlet_rows()
        self.is_passive &= not user.has_callbacks
        self.is_taped = user.is_taped()
        self.fields = Fields(user.components, self.stage.guess.size, self.ranks).split()

    def with_dirichlet_values(self, x: Array) -> Array:
        result = self._user.with_dirichlet_values(x)
        self._user.leave_at(x)
        return result

    def in_use(self) -> AbstractContextManager[None]:
        return self._user.without_checks()

    def residual(self, x: Array) -> Array:
        with self._user.evaluating_at(x):
            return super().residual(x)

    def show(self, x: Array) -> None:
        self._user.move_to(x, self.layout)

    def abandon(self, x: Array) -> None:
        self._user.leave_at(x)

    def finish(self, x: Array) -> None:
        self.show(x)


def skew_among(
    data: list[Expr], values: Callable[[Expr], Array], comm: MPI.Comm
) -> frozenset[Expr]:
    """Return the square tensors that are not symmetric. All ranks must list the data alike."""
    square = [a for a in data if len(a.ufl_shape) == 2 and len(set(a.ufl_shape)) == 1]
    flags = [_is_skew(values(a), a.ufl_shape) for a in square]
    counts = Ranks(comm).total(*flags) if square else ()
    return frozenset(a for a, count in zip(square, counts, strict=True) if count)


def _is_skew(data: Array, shape: tuple[int, ...]) -> bool:
    """Tell whether a square tensor differs from its transpose, by its values on this rank."""
    if data.shape[-2:] != shape and data.size != shape[0] ** 2:
        return True  # its degrees of freedom are not its components, so nothing is assumed
    data = data.reshape(-1, *shape)
    return bool((abs(data - data.swapaxes(1, 2)) > NOTHING * abs(data).max(initial=0)).any())
