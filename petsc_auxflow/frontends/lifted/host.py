"""What is needed of a user's solver, whichever library it belongs to."""

from contextlib import AbstractContextManager
from typing import Protocol

from petsc4py import PETSc

from ...forms.algebra import NOTHING
from ...numerics import Array, Index, Mask


class Host(Protocol):
    """The unknown of a solver, with its fields and boundary conditions."""

    @property
    def dirichlet_rows(self) -> Mask:
        """Mark the owned unknowns that have Dirichlet values."""

    @property
    def components(self) -> list[list[slice | Index]]:
        """The owned rows of each component of each field."""

    def move_to(self, x: Array, layout: PETSc.Vec) -> None:
        """Set the user's unknown, and what their callbacks derive from it."""

    def evaluating_at(self, x: Array) -> AbstractContextManager[None]:
        """Note that the block runs the user's callbacks at x."""


def is_skew(data: Array, shape: tuple[int, ...]) -> bool:
    """Tell whether a square tensor differs from its transpose, by its values on this rank."""
    if data.shape[-2:] != shape and data.size != shape[0] ** 2:
        return True  # its degrees of freedom are not its components, so nothing is assumed
    data = data.reshape(-1, *shape)
    return bool((abs(data - data.swapaxes(1, 2)) > NOTHING * abs(data).max(initial=0)).any())
