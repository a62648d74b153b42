"""The one seam in the package: what the schemes need from a discretisation."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..numerics import Array
from ..numerics.pointlaw import PointLaw


class Strain(NamedTuple):
    """Products of the strain g = Du and of its increment e = Dδu, at every point."""

    q: Array
    """g : g"""
    b: Array
    """g : e"""
    r: Array
    """e : e"""


@dataclass(frozen=True)
class Tangent:
    """The Schur complement ∫ m Dφ:Dψ + k (Du:Dφ)(Du:Dψ), less the form's other terms."""

    m: Array
    k: Array
    c: Array
    """Where the law was evaluated: m = mu(c)."""
    cold: bool = False
    """Whether u is no guide yet, so that terms that are not lifted should use c as well."""


@dataclass(frozen=True)
class Traits:
    """What is known of the terms that are not lifted. Each trait implies those above it."""

    linear: bool = False
    """They are affine in the unknown, and every viscous term has an energy."""
    symmetric: bool = False
    """They have an energy too, up to linear constraints."""
    pure: bool = False
    """They are only a load and linear constraints."""


class Problem(Protocol):
    """A residual, seen as viscous terms at weighted points plus other terms."""

    weights: Array
    law: PointLaw
    traits: Traits
    sign: float
    """-1 if the user's residual is the negative of an energy's derivative, else 1."""
    extents: list[float]
    """For each term, a bound on |u| / |Du|: the size of the domain, or 1 for friction."""
    lifted: NDArray[np.bool_]
    """Marks the owned unknowns of the fields that the invariants depend on."""
    fixed: NDArray[np.bool_]
    """Marks the owned unknowns that have Dirichlet values."""

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Prepare for a solve. Data and the mesh may have changed since the last one."""

    def dirichlet_step(self, rhs: PETSc.Vec) -> Array | float:
        """Return the solution of S d = rhs on the `fixed` rows."""

    def measure(self, x: PETSc.Vec, d: PETSc.Vec | None = None) -> Strain:
        """Return the strains of x and d, and bring `weights` and `law` up to date with x."""

    def verify(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Raise an error if the user's residual f at x is not that of this problem."""

    def freeze(self, tangent: Tangent, q: Array) -> None:
        """Set the coefficients that the next two methods use."""

    def frozen_residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Evaluate the residual with the viscosity m in place of the law."""

    def complement(
        self, snes: PETSc.SNES, x: PETSc.Vec, rhs: PETSc.Vec
    ) -> AbstractContextManager[tuple[PETSc.Mat, PETSc.Mat]]:
        """Assemble the Schur complement and its preconditioning matrix, for use in the block.

        Within it, rows of the matrices and of `rhs` may be scaled alike.
        """

    def other_energy(self, snes: PETSc.SNES, x: PETSc.Vec) -> float:
        """Return the energy of the other terms, which must be `symmetric`."""

    def restore(self, x: PETSc.Vec) -> None:
        """Put the user's own state back at x, after evaluations elsewhere."""

    def field(self, values: Array, term: int, name: str) -> Any:
        """Return one term's point values as an object of the user's library."""

    def vector(self, solution: Any) -> PETSc.Vec:
        """Return a solution, given as an object of the user's library, as a new Vec."""

    def describe(self) -> list[str]:
        """Return the lines that `-snes_view` shows."""
