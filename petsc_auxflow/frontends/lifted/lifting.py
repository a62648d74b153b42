"""Build the frozen residual and the Schur complement as UFL forms."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from petsc4py import PETSc
from ufl import classes as uc
from ufl.algorithms import expand_derivatives

from ...core.history import History
from ...core.step import Linearisation
from ...forms.algebra import ONE, collect, monomials
from ...forms.classify import (
    constraint_factors,
    holds_weak_terms,
    lifted_fields,
    multipliers_of,
    pools_of,
    traits_of,
)
from ...forms.components import components
from ...forms.derivative import blended_derivative, tamed
from ...forms.detect import Library, Refusals, Structure, ViscousTerm, region_of
from ...forms.invariants import Invariant
from ...forms.scalarise import Expr, atoms, operands, rebuild, scalarise, substitute, terminal
from ...forms.terminals import present_value
from ...numerics import LEAST_C, Array
from .quadrature import AT_REST, Quadrature, differentiate
from .watch import Watch


class Lifting(ABC):
    """A form with its viscosities replaced by point values m and k.

    Invariants that stay in the other terms are differentiated as Newton would, except below
    a floor, where the law may be singular: there they are lagged. In a cold start, they are
    replaced by the starting c altogether.

    A front end supplies its library's Constants and quadratures.
    """

    def __init__(
        self, structure: Structure, form: ufl.Form, library: Library, u: Expr, du: Expr, trial: Expr
    ) -> None:
        self.structure, self._library = structure, library
        self.u, self.du, self.trial = u, du, trial
        (self.test,), self.mesh = form.arguments(), form.ufl_domains()[0]
        self.floors = {of_gradient: self._constant(AT_REST) for of_gradient in (True, False)}
        self.warm, self.weak = self._constant(1.0), self._constant(1.0)
        self.coupling = self._constant(1.0)
        """1 to differentiate the nonlinear factors that are not lifted, and 0 to lag them."""
        self.row_scale = self._constant(1.0)
        """Multiplies the complement's rows of the fields that are not lifted."""
        self.histories = WeakKeyDictionary[object, History]()
        """For each unknown, what a new solver of this form inherits from the last."""
        self.checked_signs: list[float] | None = None
        """The signs that the laws had when the terms were found to agree with the data."""
        self.is_busy = False
        """Whether a solve is under way, whose point values another must not overwrite."""
        self.wants_kernels: bool | None = False
        self.guarded = False
        """Whether any form uses the floors."""
        self.fields = lifted_fields(structure) or set(range(len(structure.field_sizes)))
        self.traits = traits_of(structure, u, self.test)
        self.multipliers, self._pools = multipliers_of(structure), pools_of(structure)
        self.quads: Sequence[Quadrature] = [
            self._quadrature(
                replace(term, mu=self.guard(term.mu)),
                components(term.invariant, structure.invariants),
            )
            for term in structure.terms
        ]

    def use_kernels(self, wanted: bool | None, comm: PETSc.Comm, owned: int) -> None:
        """Find the tables of the terms, unless kernels are not wanted. `owned` counts rows."""
        self.wants_kernels = wanted
        for quad in self.quads if wanted is not False else ():
            quad.find_tables(self.structure, self._arrays_of, comm, owned)

    def pools(self, counts: list[int]) -> dict[int, list[list[int]]]:
        """Return the components that share a unit, for fields that store so many at a node."""
        sizes = self.structure.field_sizes
        return {
            field: pools for field, pools in self._pools.items() if counts[field] == sizes[field]
        }

    @abstractmethod
    def _constant(self, value: float) -> Expr:
        """Return a new Constant."""

    @abstractmethod
    def assign(self, constant: Expr, value: float) -> None:
        """Set one."""

    @abstractmethod
    def _arrays_of(self, source: Expr | ufl.Mesh) -> list[Array]:
        """Return the values of a Function, a Constant or a mesh's coordinates."""

    @abstractmethod
    def _quadrature(self, term: ViscousTerm, strain: list[Expr]) -> Quadrature:
        """Return the quadrature of a term, whose invariant is the sum of these squares."""

    @contextmanager
    def frozen(
        self, given: Linearisation, signs: list[float], extents: list[float]
    ) -> Iterator[None]:
        """Give the forms a linearisation's coefficients, and put the Constants back afterwards."""
        points = given.at.points
        for quad, term, sign in zip(self.quads, points.law.slices, signs, strict=True):
            kq = sign * given.k[term] * given.at.q[term]
            quad.freeze(sign * given.m[term], kq, given.c[term])
        if self.rest is not None and self.guarded:  # which is known once that has been made
            least = float(given.cold)  # with no lifted term, nothing gives a scale
            if self.quads:
                least = np.nan_to_num(points.means(given.c)[0], posinf=0)
                least *= 1 if given.cold else LEAST_C
                least = max(least, 0 if points.floor is None else points.floor[0])
            for of_gradient, floor in self.floors.items():
                length = 1 if of_gradient or not extents else extents[0]
                self.assign(floor, max(least * length**2, AT_REST))
        self.assign(self.weak, given.weak)
        self.assign(self.coupling, not given.lagged)
        self.assign(self.warm, not given.cold)
        try:
            yield
        finally:
            self.assign(self.warm, 1)
            self.assign(self.row_scale, 1)
            for floor in self.floors.values() if self.guarded else ():
                self.assign(floor, AT_REST)

    @contextmanager
    def unscaled(self) -> Iterator[None]:
        """Let the forms have the constraints' rows as the user wrote them."""
        scale = present_value(self.row_scale)
        self.assign(self.row_scale, 1)
        yield
        self.assign(self.row_scale, scale)

    def guard(self, expr: Expr, known: dict[Invariant, Expr] | None = None) -> Expr:
        """Keep the invariants of a scalarised expression from zero, or replace `known` ones."""

        def replacement(invariant: Invariant, nested: bool) -> Expr | None:
            if known and invariant in known:
                return known[invariant]
            if not (nested or invariant.of_gradient):
                return None
            self.guarded = True
            floor = self.floors[invariant.of_gradient]
            return ufl.conditional(self.warm * invariant.expr > floor, invariant.expr, floor)

        return self.structure.invariants.replace(expr, replacement)

    @cached_property
    def rest(self) -> ufl.Form:
        """The terms that are not lifted."""
        return ufl.Form([_ungrouped(i, self.guard(self._switched(i))) for i in self.structure.rest])

    def _switched(self, integral: ufl.Integral) -> Expr:
        """Return an integrand whose weak terms, if it has any, vanish with `weak`."""

        @cache
        def visit(node: Expr) -> Expr:
            if self.structure.invariants.test_degree(node):
                return rebuild(node, [visit(operand) for operand in operands(node)])
            viscous = self.structure.holds_strain_rate(node) and not isinstance(node, uc.Condition)
            return ufl.conditional(self.weak > 0, node, 0) if viscous else node

        integrand = integral.integrand()
        return visit(integrand) if holds_weak_terms(self.structure, integral) else integrand

    @cached_property
    def residual(self) -> ufl.Form:
        """The residual with the viscosity m."""
        terms = (quad.integrate(quad.seen(quad.m) * quad.flux(self.test)) for quad in self.quads)
        return sum(terms, self.rest)

    @cached_property
    def forces(self) -> ufl.Form:
        """The viscous terms that have no tables, with each one's `stress` as the flux."""
        return sum(quad.forces(self.test) for quad in self.quads if not quad.cells)

    @cached_property
    def complement(self) -> ufl.Form:
        """The Schur complement."""
        tabled = (quad for quad in self.quads if quad.cells)
        terms = (quad.integrate(quad.complement(self.test, self.trial), True) for quad in tabled)
        return sum(terms, self.remainder)

    @cached_property
    def remainder(self) -> ufl.Form:
        """The same, less what the tables give."""
        trial, degree = self.trial, self.structure.invariants.degree
        form = ufl.Form([self._scaled(i) for i in self.rest.integrals() if degree(i.integrand())])
        if not form.empty():
            form = blended_derivative(form, self.u, trial, self.coupling, degree)
        for quad in self.quads:
            parts = [] if quad.cells else [quad.complement(self.test, trial)]
            if degree(quad.term.mu):  # the law depends on a pressure or a temperature as well
                mu = substitute(tamed(quad.term.mu, degree), {self.structure.c: quad.seen(quad.c)})
                change = differentiate(mu, self.u, trial) * quad.flux(self.test)
                parts.append(ufl.conditional(self.warm * self.coupling > 0, change, 0))
            form += quad.integrate(sum(parts), coarsened=True) if parts else ufl.Form([])
        return form

    def watch(self) -> Watch | None:
        """Return a new watch on the data of the remainder, unless that follows the iterate."""
        watch = Watch(
            (i.integrand() for i in self.remainder.integrals()), self.mesh, self._arrays_of
        )
        is_steady = self.u not in watch.data and all(quad.cells for quad in self.quads)
        return watch if is_steady else None

    @property
    def viscous_quads(self) -> list[Quadrature]:
        """Those whose terms hold a gradient in the cells, and so are no friction."""
        return [quad for quad in self.quads if quad.term.invariant.of_gradient and quad.on_cells]

    @property
    def is_diffusive(self) -> bool:
        """Whether the first field has a viscosity in the cells, and any other constrains it."""
        others = set(range(1, len(self.structure.field_sizes)))
        return bool(self.viscous_quads) and self.fields == {0} and others <= self.multipliers

    def section(self) -> float:
        """As an `Outline` wants it. Without tables, the mesh is taken to be wide."""
        return max(quad.cells.section() if quad.cells else np.inf for quad in self.viscous_quads)

    @cached_property
    def constraint_factors(self) -> tuple[list[Expr], list[Expr]]:
        """The factors of p div v and of q div u."""
        return constraint_factors(self.structure)

    @property
    def components(self) -> tuple[int, ...]:
        """Those of each field. A pressure with one for each material has one at each point."""
        sizes = enumerate(self.structure.field_sizes)
        return tuple(1 if field in self.multipliers else size for field, size in sizes)

    def viscous_mass(self, test: Expr, trial: Expr, mu: Expr) -> ufl.Form:
        """Return the pressure's mass matrix over m, or over `mu` where the fluid is Newtonian."""
        quads, (a, b) = self.viscous_quads, self.constraint_factors
        product = a[-1] * b[-1] * ufl.inner(trial, test)
        if trial.ufl_shape == (len(a),) == (len(b),):
            product = ufl.dot(ufl.as_vector(a), trial) * ufl.dot(ufl.as_vector(b), test)
        mass, dx = -self.row_scale * product, ufl.dx
        forms = [quad.integrate(mass / quad.m) for quad in quads]
        covered = [region for quad in quads for region in quad.term.integral.subdomain_id()]
        if "otherwise" not in covered:
            forms += [mass / mu * dx, *(-mass / mu * dx(r) for r in set(covered))]
        return sum(forms)

    def _scaled(self, integral: ufl.Integral) -> ufl.Integral:
        tests = filter(self.structure.invariants.test_degree, atoms(integral.integrand()))
        scaled = {
            a: self.row_scale * a for a in tests if self.structure.field_of(a) not in self.fields
        }
        return integral.reconstruct(integrand=substitute(integral.integrand(), scaled))

    def refusing(self, faults: dict[int, str]) -> Refusals:
        """Return what the next analysis must leave out, given the faults of some terms."""
        terms = self.structure.terms
        return {**self.structure.refusals, **{terms[i].place: why for i, why in faults.items()}}

    def preconditioner(self, form: ufl.Form) -> ufl.Form:
        """Return the user's Jp with its viscosities taken at the same c as the complement's."""
        if not isinstance(form, ufl.Form):
            return form
        result = ufl.Form([])
        for integral in expand_derivatives(form).integrals():
            integrand = scalarise(integral.integrand())
            present = self.structure.invariants.within(integrand)
            quads = [s for s in self.quads if s.term.invariant in present and s.covers(integral)]
            integrand = self.guard(integrand, {s.term.invariant: s.seen(s.c) for s in quads[:1]})
            if quads and quads[0].rule["quadrature_degree"] != 0:
                result += quads[0].integrate(integrand, coarsened=True)
            else:
                integral = self._library.with_explicit_degree(integral)
                result += ufl.Form([integral.reconstruct(integrand=integrand)])
        return result

    def local_part(self, form: ufl.Form) -> ufl.Form:
        """Return the terms of a Jacobian that hold no invariant, and are no diffusion either."""
        invariants, c, parts = self.structure.invariants, self.structure.c, []
        for integral in expand_derivatives(form).integrals():
            marked = invariants.replace(scalarise(integral.integrand()), lambda *_: c)
            terms = monomials(marked, [a for a in atoms(marked) if invariants.test_degree(a)], c)
            kept = {
                (arguments, factor): value
                for (arguments, factor), value in terms.items()
                if factor == ONE and not all(terminal(a)[2] for a in arguments)
            }
            if kept:
                explicit = self._library.with_explicit_degree(integral)
                parts.append(explicit.reconstruct(collect(kept)))
        return ufl.Form(parts)

    def safe_at_rest(self, viscosity: Expr) -> Expr:
        """Guard a scalar of the user's appctx, such as MassInvPC's viscosity."""
        return self.guard(scalarise(viscosity))


def _ungrouped(integral: ufl.Integral, integrand: Expr) -> ufl.Integral:
    return integral.reconstruct(integrand=integrand, subdomain_id=region_of(integral))
