"""One viscous term at its quadrature points: its strains, its law and its coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ...forms.detect import Metadata, Structure, ViscousTerm, region_of
from ...forms.evaluate import Program
from ...forms.scalarise import Expr, atoms
from ...forms.terminals import is_uniform
from ...numerics import ROUND_OFF, Array, Index
from ...numerics.compiled.build import Unbuilt
from ...numerics.passes import Kernels, pieces
from ...numerics.pointlaw import TermLaw
from ...numerics.points import Ranks
from ..once import once
from ..tables.cells import CellTables, Discretisation, Uncovered
from .tabled import Factors
from .watch import Reader, Watch

AT_REST = 1e-200
"""A q that kernels take for zero. It leaves room to divide a viscosity by it."""
_WORTH_COMPILING = 50_000
"""A law is compiled once its solves have had so many points in all. NumPy takes a tenth of a second
for those, which a few runs of the program then save."""

Evaluator = Callable[[], tuple[Array, bool]]
"""Returns each point's weight and some values, and whether those hold the weight too."""


class Samples(NamedTuple):
    """The values at a term's points, for one u and δu."""

    weights: Array
    g: Array
    q: Array
    e: Array
    law: TermLaw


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
        self.cells: CellTables | None = None
        """Its tables, if they can stand for the form."""
        self.why = "kernels are switched off"
        """Why they cannot."""
        self.kernels: Kernels | None = None
        """Those of its law, once it is compiled."""
        self._visits = 0

    @abstractmethod
    def function(self, name: str, size: int | None = None) -> ufl.Coefficient:
        """Return a new Function on the points, with vectors of a size or with scalars."""

    @abstractmethod
    def _array_of(self, function: ufl.Coefficient) -> Array:
        """Return the values of such a Function, to be overwritten."""

    @abstractmethod
    def _evaluator(self, values: list[Expr]) -> Evaluator:
        """Compile what evaluates some scalars at the points."""

    @abstractmethod
    def _discretisation(self, field: int) -> Discretisation:
        """Describe a field on this term's cells, or raise `Uncovered` on all ranks."""

    def find_tables(self, structure: Structure, read: Reader, comm: PETSc.Comm, owned: int) -> None:
        """Use tables if every rank can. This one has `owned` rows of the unknown."""
        try:
            self._factors = Factors(self.term, self._strain, structure)
            given, why = self._discretisation(self._factors.field), ""
            cells = CellTables(given, self._factors.terms)
        except (Uncovered, Unbuilt) as error:
            why = str(error)
        self.why = max(comm.tompi4py().allgather(why))
        if not self.why:
            cells.connect(comm, owned)
            self.cells, self._ranks = cells, Ranks(comm.tompi4py())
            self._watch = Watch(self._law.fields, self.term.integral.ufl_domain(), read)

    @property
    def factors(self) -> Array:
        """Those of the strain at present, for the tables."""
        return self._factors.now()[0]

    def visit(self, points: int, wanted: bool | None) -> None:
        """Count a solve. Compile the law if that is wanted, or by default once it pays."""
        self._visits += points
        if self._visits >= _WORTH_COMPILING if wanted is None else wanted:
            self.kernels = self.kernels or Kernels()

    def path(self) -> str:
        """Say what does the work."""
        law = "compiled" if self.kernels else "NumPy"
        if self.kernels and self.kernels.failure:
            law = f"NumPy, as {self.kernels.failure}"
        return f"strains: {f'the form, as {self.why}' if self.why else 'tables'}; law: {law}"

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

    def sample(self, x: Array, d: Array | None, load_increment: Callable[[], None]) -> Samples:
        """Evaluate at x, which the lifted forms have, and for an increment."""
        if self.cells and self._factors.now()[1]:
            weights, g, q, e, fields = self._from_tables(self.cells, x, d)
        else:
            load_increment()
            n, (weights, values) = len(self._strain), _columns(*self._form_evaluator()())
            q = abs(values[0])  # round-off aside, the check of the model finds one that is negative
            g, e, fields = (a.copy() for a in np.split(values[1:], [n, 2 * n]))
            fields = list(map(_cleaned, fields))
        law = TermLaw(self._law, (*self._law.constants(), *fields))
        return Samples(weights, g, q, np.broadcast_to(0.0, g.shape) if d is None else e, law)

    def _from_tables(self, cells: CellTables, x: Array, d: Array | None) -> tuple[Any, ...]:
        """The weights and the law's fields are kept while their data stay as they are."""
        is_new = self._watch.has_changed(self._ranks)
        g, q, e, weights = cells.strain(self.factors, x, d, is_new)
        if is_new:
            fields = _columns(*self._field_evaluator()())[1] if self._law.fields else ()
            self._steady = weights, list(map(_cleaned, fields))
        return self._steady[0], g, q, e, self._steady[1]

    @once
    def _form_evaluator(self) -> Evaluator:
        return self._evaluator(self._sampled)

    @once
    def _field_evaluator(self) -> Evaluator:
        return self._evaluator(self._law.fields)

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


def _columns(data: Array, weighted: bool) -> tuple[Array, Array]:
    """Return the weights, and a row for each of the values."""
    weights, values = data[:, 0].copy(), np.empty((data.shape[1] - 1, len(data)))
    for part in pieces(weights.size):  # a transposition is several times faster in cache
        np.divide(data[part, 1:].T, weights[part] if weighted else 1, out=values[:, part])
    return weights, values


def _cleaned(field: Array) -> Array:
    """Zero what a wrong sign shows to be round-off, as (s - b)⁵ is where s equals b.

    Compilers reorder sums. A viscosity that is negative by chance would make its point rigid.
    """
    low, high = field.min(initial=0), field.max(initial=0)
    if low < 0 < high:
        wrong = -field if high > -low else field
        field[abs(field) <= wrong[wrong < ROUND_OFF * max(high, -low)].max(initial=0)] = 0
    return field


def as_slice(indices: Index) -> Index | slice:
    """Return a slice instead of some indices, if they are the first in their order."""
    return slice(indices.size) if np.array_equal(indices, np.arange(indices.size)) else indices
