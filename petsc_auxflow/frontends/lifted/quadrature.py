"""One viscous term at its quadrature points: its strains, its law and its coefficients."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...forms.detect import Metadata, ViscousTerm, region_of
from ...forms.evaluate import Program
from ...forms.scalarise import Expr, atoms
from ...forms.terminals import is_uniform
from ...numerics import Array, Index
from ...numerics.pointlaw import Viscosity, pieces
from .once import once

AT_REST = 1e-200
"""A q that kernels take for zero. It leaves room to divide a viscosity by it."""


class Samples(NamedTuple):
    """The values at a term's points, for one u and δu."""

    weights: Array
    g: Array
    q: Array
    e: Array
    mu: Viscosity


def differentiate(expr: Expr, u: Expr, direction: Expr) -> Expr:
    """Return the derivative of an expression with respect to u in a direction."""
    return expand_derivatives(ufl.derivative(expr, u, direction))


class Quadrature(ABC):
    """Moves point values between NumPy and the kernels of one term."""

    rule: Metadata
    """The term's quadrature, as metadata."""
    _kept_rule: Metadata
    _dofs: Index | slice
    """Where a Function on the points keeps those of this term and this rank."""

    def __init__(self, term: ViscousTerm, strain: list[Expr], c: Expr, u: Expr, du: Expr) -> None:
        self.term, self._law, self._u, self._strain = term, Program(term.mu, c), u, strain
        self.on_cells = term.integral.integral_type() == "cell"
        self._has_two_sides = term.integral.integral_type() == "interior_facet"
        increments = (differentiate(component, u, du) for component in strain)
        self._sampled = [term.invariant.expr, *strain, *increments, *self._law.fields]

    @abstractmethod
    def function(self, name: str, size: int | None = None) -> ufl.Coefficient:
        """Return a new Function on the points, with vectors of a size or with scalars."""

    @abstractmethod
    def _array_of(self, function: ufl.Coefficient) -> Array:
        """Return the values of such a Function, to be overwritten."""

    @abstractmethod
    def _evaluate(self) -> tuple[Array, bool]:
        """Return each point's weight and `_sampled`, and whether those hold the weight too."""

    def _varying_atoms(self) -> list[Expr]:
        """Return what must be constant in each cell, for one point to integrate the term."""
        parts = self.term.invariant.expr, *self._law.fields, *self.term.flux.values()
        return [atom for part in parts for atom in atoms(part) if not is_uniform(atom)]

    @cached_property
    def m(self) -> ufl.Coefficient:
        """The viscosity."""
        return self.function("m")

    @cached_property
    def kq(self) -> ufl.Coefficient:
        """k q, which is the slope along Du less m. Unlike k, it can be averaged for multigrid."""
        return self.function("kq")

    @cached_property
    def c(self) -> ufl.Coefficient:
        """The c at which m was taken, for the forms that need more of the law than m."""
        return self.function("c")

    @once
    def stress(self) -> ufl.Coefficient:
        """Return a flux, in the components of the strain."""
        return self.function("stress", len(self._strain))

    def seen(self, function: ufl.Coefficient) -> Expr:
        """Return a Function on the points as the term's integrand must hold it."""
        return function("+") if self._has_two_sides else function

    def forces(self, test: Expr) -> ufl.Form:
        """Return ∫ stress : Dφ."""
        strains = [differentiate(component, self._u, test) for component in self._strain]
        parts = (self.seen(self.stress()[i]) * strain for i, strain in enumerate(strains))
        return self.integrate(sum(parts))

    def integrate(self, integrand: Expr, coarsened: bool = False) -> ufl.Form:
        """Return a form over this term's region, with its quadrature rule.

        p-multigrid lowers the degree of a form that is `coarsened`, so that gets the rule itself.
        """
        integral, rule = self.term.integral, self._kept_rule if coarsened else self.rule
        metadata, region = integral.metadata() | rule, region_of(integral)
        return ufl.Form([integral.reconstruct(integrand, subdomain_id=region, metadata=metadata)])

    def extent(self, volume: float) -> float:
        """Return a bound on |u| / |Du|: a quarter of the region's size, or 1 for friction."""
        dimension = self.term.integral.ufl_domain().topological_dimension - (not self.on_cells)
        size = volume ** (1 / max(dimension, 1)) / 4 or 1.0
        return size if self.term.invariant.of_gradient else 1.0

    def covers(self, integral: ufl.Integral) -> bool:
        """Tell whether an integral of another form is over this term's region."""
        own, regions = self.term.integral, integral.subdomain_id()
        same_region = region_of(own) in (regions, (regions,))
        return same_region and own.integral_type() == integral.integral_type()

    def flux(self, test: Expr) -> Expr:
        """Return B(u; v)."""
        if self.term.variational:
            return differentiate(self.term.invariant.expr, self._u, test) / 2
        return sum(value * v * (1 if g is None else g) for (v, g), value in self.term.flux.items())

    def complement(self, test: Expr, trial: Expr) -> Expr:
        """Return m Dφ:Dψ + k (Du:Dφ)(Du:Dψ)."""
        q, flux = self.term.invariant.expr, self.flux(test)
        k = ufl.conditional(q > AT_REST, self.seen(self.kq) / q, 0)
        strain = differentiate(q, self._u, trial) / 2
        return self.seen(self.m) * differentiate(flux, self._u, trial) + k * strain * flux

    def sample(self, with_increment: bool) -> Samples:
        """Evaluate at the values that u and δu hold."""
        (data, weighted), n, law = self._evaluate(), len(self._strain), self._law.bound()
        data = data.T
        weights, q, g, fields = (
            np.empty(a.shape) for a in (data[0], data[1], data[2 : 2 + n], data[2 + 2 * n :])
        )
        e = np.empty_like(g) if with_increment else np.broadcast_to(0.0, g.shape)
        columns = [(q, data[1]), (g, data[2 : 2 + n]), (fields, data[2 + 2 * n :])]
        columns += [(e, data[2 + n : 2 + 2 * n])] * with_increment
        for part in pieces(slice(0, q.size)):  # a transposition is several times faster in cache
            weights[part] = data[0, part]
            for values, found in columns:
                np.divide(found[..., part], weights[part] if weighted else 1, out=values[..., part])
        np.abs(q, out=q)  # round-off aside, the check of the model finds a q that is negative
        return Samples(weights, g, q, e, lambda c, at: law(c, [field[at] for field in fields]))

    def store(self, function: ufl.Coefficient, values: Array) -> ufl.Coefficient:
        """Write values at this term's points into a Function, and return it."""
        self._array_of(function)[self._dofs] = values
        return function

    def load_stress(self, flux: Array) -> None:
        """Set `stress` from a flux, whose further rows are padding."""
        size = len(self._strain)
        self._array_of(self.stress()).reshape(-1, size)[self._dofs] = flux[:size].T

    def freeze(self, m: Array, kq: Array, c: Array) -> None:
        """Set the coefficients of the kernels."""
        self.store(self.m, m)
        self.store(self.kq, kq)
        if "c" in self.__dict__:
            self.store(self.c, np.maximum(c, AT_REST))
