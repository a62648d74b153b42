"""A linear model of the problem, and the step that solves it. None of these ever changes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..numerics import NOT_ZERO, SLOWEST, Array, inner
from ..numerics.pointlaw import pieces
from ..numerics.points import Flux
from .state import State

NO_STEP = SLOWEST
"""A λ that leaves u where it is, and is not the zero that marks a rejected step."""


@dataclass(frozen=True)
class Linearisation:
    """The Schur complement ∫ m Dφ:Dψ + k (Du:Dφ)(Du:Dψ), less the form's other terms."""

    at: State
    m: Array
    k: Array
    c: Array
    """Where the law was evaluated: m = mu(c)."""
    cold: bool = False
    """Whether u is no guide yet, so that terms that are not lifted should use c as well."""
    lagged: bool = False
    """Whether the other nonlinear factors are lagged as Picard would, and not differentiated."""
    weak: bool = True
    """Whether the facet terms that hold a viscosity are present."""
    is_users: bool = False
    """Whether the user's own Jacobian takes the place of all this."""

    @classmethod
    def frozen(cls, at: State, m: Array) -> "Linearisation":
        """Return that of the linear problem with the viscosity m."""
        return cls(at, m, np.broadcast_to(0.0, m.shape), at.q)

    def times(self, e: Array, part: slice) -> Array:
        """Return H e = m e + k (Du:e) Du at some points, at which e is given."""
        g = self.at.g[:, part]
        return self.m[part] * e + (self.k[part] * inner(g, e)) * g


class Complement(NamedTuple):
    """An assembled Schur complement."""

    matrix: PETSc.Mat
    preconditioning: PETSc.Mat
    row_scale: Array | float = 1.0
    """What its rows were multiplied by, and so those of a right-hand side must be."""


class Strain(NamedTuple):
    """The increment e = Dδu of a strain g = Du, and their products at every point."""

    q: Array
    """g : g"""
    b: Array
    """g : e"""
    r: Array
    """e : e"""
    e: Array

    @classmethod
    def of(cls, at: State, e: Array) -> "Strain":
        """Return the products for an increment of a state's strain."""
        return cls(at.q, inner(at.g, e), inner(e, e), e)


@dataclass(frozen=True)
class Step:
    """From g = Du along e = Dδu. The flux σ = m0 g + H e + correction is in equilibrium."""

    origin: State
    linearisation: Linearisation
    """That of H, which may have been taken at an earlier state."""
    m0: Array
    """The viscosity in the residual."""
    residual: Array
    d: Array
    """δu, which solves S δu = -residual less the correction's forces."""
    norm: float
    strain: Strain
    stiffness: float = 0.0
    """δu·Sδu for the terms that are not lifted. It is negative if they are not convex."""
    unsolved: Array | float = 0.0
    """What an inexact solve has left of that equation."""
    end: State | None = None
    """The state u + δu, if the kernel that gave e has given it too."""
    correction: Array | None = None
    """What correctors have added to the flux."""

    @classmethod
    def of_nothing(
        cls, origin: State, linearisation: Linearisation, m0: Array, residual: Array
    ) -> "Step":
        """Return the step δu = 0, which leaves all of the residual unsolved."""
        zero, e = (np.broadcast_to(0.0, a.shape) for a in (origin.q, origin.g))
        strain, d = Strain(origin.q, zero, zero, e), np.broadcast_to(0.0, residual.shape)
        return cls(origin, linearisation, m0, residual, d, 0.0, strain, unsolved=residual)

    def q_along(self, damping: float, part: slice = slice(None)) -> Array:
        """Return q(u + λδu) = q + 2λ g:e + λ² e:e."""
        q, b, r = (a[part] for a in self.strain[:3])
        return np.maximum(q + damping * (2 * b + damping * r), 0)

    def sigma(self, part: slice) -> Array:
        """Return σ at some points."""
        sigma = self.linearisation.times(self.strain.e[:, part], part)
        sigma += self.m0[part] * self.origin.g[:, part]
        if self.correction is not None:
            sigma += self.correction[:, part]
        return sigma

    def stored(self) -> Array:
        """Return e : H e."""
        given, strain = self.linearisation, self.strain
        b = strain.b if given.at.g is self.origin.g else inner(given.at.g, strain.e)
        return given.m * strain.r + given.k * b * b

    def work(self) -> Array:
        """Return (σ - m0 g) : e, whose integral is how steeply the energy falls at first."""
        more = 0 if self.correction is None else inner(self.correction, self.strain.e)
        return self.stored() + more

    def flux(self, g: Array) -> Flux:
        """Return σ, which is not damped, as seen from the strain g that the step reached."""
        result = Flux(np.empty(g.shape[1]), np.empty(g.shape[1]))
        for part in pieces(slice(0, g.shape[1])):
            sigma = self.sigma(part)
            unit = abs(sigma).max(axis=0, initial=NOT_ZERO)
            result.power[part] = inner(sigma, g[:, part])
            sigma /= unit  # squares of stresses would overflow
            result.norm[part] = unit * np.sqrt(inner(sigma, sigma))
        return result
