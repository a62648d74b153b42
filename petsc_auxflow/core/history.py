"""All that one solve leaves to the next."""

from typing import NamedTuple

from petsc4py import PETSc

from ..numerics import Array, Mask
from ..numerics.pairs import Pairs
from ..numerics.points import Flux
from .step import Complement, Linearisation


class Contact(NamedTuple):
    """Where an iterate touches its bounds, and how hard."""

    x: Array
    sides: Array
    """1 on a lower bound, -1 on an upper one, and 0 elsewhere."""
    reaction: Array
    """The force of the bounds, which has the same sign."""


class Restraint(NamedTuple):
    """What bounds do to a matrix."""

    held: Mask
    springs: Array | None = None
    """What is added to the diagonal. Such a matrix is not that of the user's problem."""
    is_cold: bool = False
    """Whether it is the matrix of a cold start, which knows nothing of the contact set."""
    is_tethered: bool = False
    """Whether the springs are there just to keep a free body in place."""
    stiffness: Array | None = None
    """The size of the diagonal without all this, once the matrix has been assembled."""


class Prices(NamedTuple):
    """What work costs, in back-solves, each with its residual."""

    matrix: float
    """Its assembly and its factorisation."""
    corrector: float

    @property
    def step(self) -> float:
        """A secant step's work at the points is a corrector's. Its search and its end take two."""
        return self.matrix + self.corrector + 2


class KeptMatrix(NamedTuple):
    """The matrix that the KSP was last set up for."""

    ksp: PETSc.KSP
    linearisation: Linearisation | None
    """None for the user's own Jacobian."""
    complement: Complement
    restraint: Restraint | None
    version: int
    """The matrix's state, which any later assembly changes."""
    basis: Array
    """The m for which the preconditioner was set up."""
    rate: float
    """The iterations that a decade took."""
    prices: Prices
    stand_in: str | None
    """The type of our own PC, if that has factorised it in place of the user's."""
    costs: tuple[int, ...] = ()
    """The back-solves of each nonlinear solve that has ended with this matrix."""
    is_from_cold: bool = False
    """Whether the first of those had no earlier solution to go on from."""


class Habit(NamedTuple):
    """Which solver has been the cheaper in a loop. Costs are running means, in Newton's steps."""

    own: float = 0.0
    petscs: float | None = None
    is_petscs: bool = False
    """Whether PETSc's solver goes first in the next solve."""
    wait: int = 0
    """The solves until it may be tried again, and how many that were at first."""
    interval: int = 1


class History(NamedTuple):
    """The last solution, and the way there. A front end keeps it for its solver."""

    x: Array | None = None
    """None unless the guess goes on from the last solve."""
    flux: Flux | None = None
    """It changes less than the viscosity may. It is known only if the guess is x itself."""
    floor: Array | None = None
    """That of its laws, if it has a plug."""
    solves: Pairs = Pairs()
    """The whole change in each of the last solves, with the residual that it removed."""
    f: Array | None = None
    """The user's residual, if the guess is x itself and the verdict found that final."""
    tolerances: tuple[float, ...] = ()
    contact: Contact | None = None
    kept: KeptMatrix | None = None
    habit: Habit | None = None
