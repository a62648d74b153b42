"""A linear model of the problem, and the step that solves it. None of these ever changes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..numerics import NOT_ZERO, SLOWEST, Array, inner
from ..numerics.dual import Value
from ..numerics.pointlaw import TermLaw
from ..numerics.points import Flux
from ..numerics.pointwise import Sum, Tree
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
    e: Value

    @classmethod
    def of(cls, at: State, e: Array) -> "Strain":
        """Return the products for an increment of a state's strain."""
        return cls(at.q, inner(at.g, e), inner(e, e), e)

    def q_along(self, damping: float) -> Value:
        """Return q(u + λδu) = q + 2λ g:e + λ² e:e."""
        return np.maximum(self.q + damping * (2 * self.b + damping * self.r), 0)


class PointStep(NamedTuple):
    """A step as formulas at the points see it. Its tangent is H e = m e + k (axis : e) axis."""

    m: Value
    k: Value
    axis: Value
    m0: Value
    g: Value
    e: Value
    correction: Value | None

    def sigma(self) -> Value:
        """Return σ."""
        sigma = self.m * self.e + (self.k * inner(self.axis, self.e)) * self.axis + self.m0 * self.g
        return sigma if self.correction is None else sigma + self.correction

    def stored(self) -> Value:
        """Return e : H e."""
        along = inner(self.axis, self.e)
        return self.m * inner(self.e, self.e) + self.k * along * along

    def work(self) -> Value:
        """Return (σ - m0 g) : e, whose integral is how steeply the energy falls at first."""
        more = 0 if self.correction is None else inner(self.correction, self.e)
        return self.stored() + more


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

    @property
    def at_points(self) -> PointStep:
        """Its values at the points."""
        given, g, e = self.linearisation, self.origin.g, self.strain.e
        return PointStep(given.m, given.k, given.at.g, self.m0, g, e, self.correction)

    def powers(self) -> Array:
        """Return this rank's integrals of e : H e, of the work, and of m0 q."""
        points = self.origin.points
        return np.sum(points.law.map(_powers, points.weights, self.at_points), axis=1)

    def flux(self, g: Array) -> Flux:
        """Return σ, which is not damped, as seen from the strain g that the step reached."""
        return Flux(*self.origin.points.law.map(_flux, self.at_points, g))


def _powers(law: TermLaw, w: Value, step: PointStep) -> Tree:
    return [Sum(w * a) for a in (step.stored(), step.work(), step.m0 * inner(step.g, step.g))]


def _flux(law: TermLaw, step: PointStep, g: Value) -> Tree:
    sigma = step.sigma()
    unit = np.maximum(np.maximum.reduce(abs(sigma)), NOT_ZERO)
    shape = sigma * (1 / unit)  # squares of stresses would overflow
    return unit * np.sqrt(inner(shape, shape)), inner(sigma, g)
