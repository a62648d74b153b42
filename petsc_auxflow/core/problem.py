"""The one seam in the package: what the iteration needs from a discretisation.

Vectors cross it as arrays of the entries that a rank owns, and nobody writes to those.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..forms.traits import Traits
from ..numerics import Array, Mask
from ..numerics.fields import Fields
from ..numerics.points import Ranks
from ..options import Settings
from ..petsc import native
from ..petsc.composition import has_hooks
from .history import History
from .stage import Stage
from .state import State
from .step import Complement, Linearisation

Field = Any
"""A Function of the user's library, or a list of them, or with plain PETSc a Vec."""


class Outline(NamedTuple):
    """What the choice of a linear solver needs to know of a lifted problem."""

    unknowns: int
    dimension: int
    degree: int
    """That of the first field, or 0 if that is not in a continuous Lagrange space."""
    components: tuple[int, ...]
    """Of each field."""
    traits: Traits | None
    """None unless the first field alone has a viscosity, and any other only constrains it."""
    is_assembled: bool
    """Whether the solver has one assembled matrix, and no other for its preconditioner."""
    section: Callable[[], float]
    """Returns the most nodes in a layer of cells across the mesh, which set a factor's cost."""


class Problem:
    """The residual of one solve, seen as viscous terms at weighted points plus other terms.

    What a method returns depends on its arguments alone, and not on earlier calls. The defaults
    are for callbacks that keep nothing from one call to the next. The signs and the extents are
    known once a state has been measured.
    """

    traits: Traits
    terms: int
    """The number of viscous terms."""
    lifted: Mask
    """Marks the unknowns of the fields that the invariants depend on."""
    fixed: Mask
    """Marks the unknowns that have Dirichlet values."""
    fields: Fields
    """Each scalar component is a field here, unless a law pools it with others."""
    can_lag = True
    """Whether there is a model of the problem, whose complement can be Picard's."""
    can_correct = True
    """Whether every viscous term is ∫ σ:Dφ, so that `forces` exists."""
    is_passive: bool
    """Whether no function of the user's sees the states that are measured, or the steps."""
    takes_bounds = True
    """Whether any bounds of the SNES are on the unknown of this problem."""
    is_taped = False
    """Whether an adjoint tape is in use, so that functionals of the answer will be compared."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.snes, self.layout = stage, stage.snes, stage.layout
        self.ksp, self.ranks = self.snes.getKSP(), Ranks(self.layout.comm.tompi4py())
        self.is_passive = not has_hooks(self.snes)

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        """Return the state x, and Dd, which is zero without a d."""
        raise NotImplementedError

    def forces(self, flux: Array) -> Array:
        """Return what ∫ σ:Dφ adds to the residual, which is nothing on the `fixed` rows."""
        raise NotImplementedError

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        """Return the residual with the viscosity m in place of the law."""
        raise NotImplementedError

    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> AbstractContextManager[Complement]:
        """Lend the Schur complement. It need not be assembled if it was the last that was."""
        raise NotImplementedError("Without a viscous term, the matrix is the user's Jacobian.")

    def other_energy(self, x: Array) -> float:
        """Return the energy of the other terms, which must be `symmetric`."""
        raise NotImplementedError

    @property
    def sign(self) -> float:
        """-1 if the user's residual is the negative of an energy's derivative, else 1."""
        return 1.0

    @property
    def is_definite(self) -> bool:
        """Whether the residual is known to be affine, with a symmetric and definite matrix."""
        return False

    @property
    def row_signs(self) -> Array | float:
        """The same for each row, as far as the structure of its equation shows that."""
        return self.sign

    @property
    def multipliers(self) -> Mask:
        """Mark the unknowns that only enforce a constraint, as a pressure does."""
        return ~self.lifted & self.traits.has_energy

    def floating(self, held: Mask | bool = False) -> Mask:
        """Mark the rows of the components that no Dirichlet value holds, nor any of some rows."""
        return self.fields.floating(self.fixed | held)

    @property
    def extents(self) -> list[float]:
        """For each term, a bound on |u| / |Du|: the size of the domain, or 1 for friction."""
        return []

    @property
    def is_checked(self) -> bool:
        """Whether the viscous terms are known to agree with the data."""
        return True

    def check(self, guess: Array, f: Array, x: Array) -> dict[int, str]:
        """Return the faults of the terms, by their numbers, at a state beside the guess."""
        return {}

    def has_jacobian(self) -> bool:
        """Tell whether the user has given a Jacobian that their linear solver can work with."""
        return native.has_jacobian(self.snes)

    def has_steady_data(self) -> bool:
        """Tell whether no callback has changed the problem since it was posed."""
        return True

    def in_use(self) -> AbstractContextManager[None]:
        """Keep other solvers, which a callback may call, away from what this solve writes to."""
        return nullcontext()

    def residual(self, x: Array) -> Array:
        """Return the user's own residual."""
        return self.stage.residual(x)

    def boundary_defect(self, f: Array) -> Array | float:
        """Return x less its Dirichlet values, on the `fixed` rows, from a residual at x."""
        return f[self.fixed]

    def with_boundary_values(self, x: Array, f: Array) -> Array:
        """Return x with its Dirichlet values, from the residual there."""
        x = x.copy()
        x[self.fixed] -= self.boundary_defect(f)
        return x

    def with_dirichlet_values(self, x: Array) -> Array:
        """Return x with the very numbers that the user's boundary conditions hold, if known."""
        return x

    def verify(self, x: Array, f: Array) -> None:
        """Raise an error if the user's residual f at x is not that of this problem."""

    def show(self, x: Array) -> None:
        """Leave at x whatever the user's own callbacks keep, such as a Firedrake Function."""

    def abandon(self, x: Array) -> None:
        """Do the same after an error, and wait for no other rank, which may not have it."""

    def finish(self, x: Array) -> None:
        """End at x. A TS, as Newton's method does, may count on the last residual being there."""
        self.residual(x)


Posed = tuple[Problem, State]


class FrontEnd:
    """What lasts from one solve to the next: the analysis, the kernels and the matrices.

    It must not keep the SNES, which would tie a cycle that PETSc cannot collect.
    """

    history = History()
    has_refusals = False
    """Whether the data have shown that some term is not to be lifted."""
    forms: object = None
    """Stands for its own forms, if a preconditioner may derive operators from them."""
    balance = False
    """Whether to scale the rows of a constraint to the size of the viscous ones."""
    prefers_ldlt = False
    """Whether a symmetric matrix may be factorised as such, where the KSP has an LU by MUMPS."""

    def remember(self, history: History) -> None:
        """Keep what a solve leaves to the next."""
        self.history = history

    def has_own_steps(self, snes: PETSc.SNES, has_bounds: bool) -> bool:
        """Tell whether AuxFlow understands the problem, or has a matrix that the user lacks."""
        return True

    def as_given(self, stage: Stage) -> Problem:
        """Return the problem as PETSc's solver sees it. This evaluates nothing."""
        raise NotImplementedError

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> Posed:
        """Read the present data, and return the problem and its guess. x is not changed."""
        raise NotImplementedError

    @contextmanager
    def between_solves(self, snes: PETSc.SNES) -> Iterator[PETSc.Vec]:
        """Let a problem be posed outside a solve, and lend the unknown as the user has it now."""
        yield snes.getSolution()

    def field(self, values: Array, term: int, name: str) -> Field:
        """Return one term's point values as an object of the user's library."""
        raise NotImplementedError

    def values_of(self, solution: Field) -> Array:
        """Return a solution that is given as an object of the user's library."""
        raise NotImplementedError

    def describe(self) -> list[str]:
        """Return the lines that `-snes_view` shows."""
        raise NotImplementedError

    def like_unknown(self, values: PETSc.Vec, name: str) -> Field:
        """Return a value for each unknown as an object of the user's library."""
        values.setName(name)
        return values

    def without(self, faults: dict[int, str], snes: PETSc.SNES, settings: Settings) -> "FrontEnd":
        """Return a front end that does not lift the terms which have these faults."""
        return self

    def laws(self) -> list[str]:
        """Return the viscosity of each term of a form, with the parts that it names."""
        return []

    def outline(self) -> Outline | None:
        """Describe the problem, if its spaces are known."""
        return None

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        """Keep the matrix by fields and by nodes if that can be arranged, or as the user had it."""
