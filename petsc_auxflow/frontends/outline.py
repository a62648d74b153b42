"""What the choice of a linear solver needs to know of a problem."""

from typing import NamedTuple, Protocol, runtime_checkable

from petsc4py import PETSc


class Outline(NamedTuple):
    """The size and the kind of a lifted problem."""

    unknowns: int
    dimension: int
    degree: int
    """That of the first field, or 0 if that is not in a continuous Lagrange space."""
    components: tuple[int, ...]
    """Of each field."""
    is_elliptic: bool
    """Whether the first field alone has a viscosity, and minimises an energy under constraints."""
    is_assembled: bool
    """Whether the solver has one assembled matrix, and no other for its preconditioner."""


@runtime_checkable
class Outlined(Protocol):
    """A front end that knows the spaces of its problem."""

    balance: bool

    def outline(self) -> Outline:
        """Describe the problem."""

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        """Keep the matrix by fields and by nodes if that can be arranged, or as the user had it."""
