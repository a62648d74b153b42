"""Split a residual into viscous terms mu(q) B(u; v), which are lifted, and the rest."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.domain_analysis import group_form_integrals

from ..errors import AuxFlowError
from .algebra import ONE, Degree, Monomial, Probe, collect, monomials, proportional
from .evaluate import Program
from .invariants import Invariant, Invariants, trace
from .powers import with_squares
from .scalarise import Expr, atoms, scalarise, substitute, terminal
from .terminals import field_of

Flux = dict[tuple[Expr, Expr | None], Expr]
"""The coefficients of B(u; v), by test atom and strain atom; None marks a known strain."""
Place = tuple[int, int]
"""The number of an integral, and of an invariant in it."""
Refusals = Mapping[Place, str]
"""The terms that look viscous and must not be lifted, each with the reason."""

_SOLID = "it is only a part of a stress at finite strain"
Metadata = dict[str, Any]
"""That of an integral, or the options of a form compiler."""
Hints = dict[str, Expr | list[Expr]]
"""The invariants and viscosities that the user has named."""


@dataclass(frozen=True)
class Library:
    """What only the finite element library knows of a form."""

    field_sizes: list[int]
    """The number of components of each field of the unknown."""
    can_hold_points: Callable[[ufl.Integral], bool]
    """Whether it has a space for the points of an integral."""
    with_explicit_degree: Callable[[ufl.Integral], ufl.Integral]
    """Writes into an integral the quadrature degree that it would be given."""
    skew: frozenset[Expr]
    """The square tensors of data that are not symmetric."""


@dataclass
class ViscousTerm:
    """The part mu(c) B(u; v) of one integral, at c = q(u)."""

    integral: ufl.Integral
    invariant: Invariant
    mu: Expr
    flux: Flux
    variational: bool
    """Whether B is half the derivative of q, so that the term has an energy."""
    place: Place


@dataclass
class Structure:
    """What was found in a form."""

    c: Expr
    """The symbol that stands for the invariant in every viscosity."""
    invariants: Invariants
    field_sizes: list[int]
    refusals: Refusals
    terms: list[ViscousTerm] = field(default_factory=list)
    rest: list[ufl.Integral] = field(default_factory=list)
    """The remaining integrals, scalarised."""

    def holds_strain_rate(self, expr: Expr) -> bool:
        """Tell whether an expression has an invariant of the gradient in it."""
        return any(invariant.of_gradient for invariant in self.invariants.within(expr))

    def field_of(self, atom: Expr) -> int:
        """Return the number of the field that an atom of the unknown or the test belongs to."""
        return field_of(atom, self.field_sizes)


def detect(
    form: ufl.Form, u: Expr, hints: Hints, library: Library, refusals: Refusals
) -> Structure:
    """Analyse a residual. `hints` may name the invariants or the viscosities to be lifted."""
    (v,), c = form.arguments(), ufl.Constant(form.ufl_domains()[0])
    structure = Structure(c, Invariants(u, library.skew), library.field_sizes, refusals)
    form = expand_derivatives(form)
    grouped = group_form_integrals(form, form.ufl_domains(), do_append_everywhere_integrals=False)
    integrals = list(grouped.integrals())
    degree = structure.invariants.degree
    integrands = [with_squares(scalarise(integral.integrand()), degree) for integral in integrals]
    if not (named := _named_invariants(structure.invariants, hints)):
        refusals = {**_parts_of_a_solid(structure, integrals, integrands), **refusals}
        structure.refusals = refusals
    for i, integral in enumerate(integrals):
        if not library.can_hold_points(integral) or v.ufl_shape != u.ufl_shape:
            continue
        for number, invariant in enumerate(within := structure.invariants.within(integrands[i])):
            if (named and invariant not in named) or (i, number) in refusals:
                continue
            lifter = _Lifter(structure, invariant, u, v)
            lifted = lifter.lift(integral, integrands[i], (i, number))
            if not (lifted and lifted[0].variational) and len(within) > 1:
                # A coefficient may be a sum of several laws, of which one is this invariant's.
                apart = lifter.lift(integral, integrands[i], (i, number), splits=True)
                lifted = apart if apart and apart[0].variational else lifted
            if lifted is None:
                continue
            term, integrands[i] = lifted
            for j, other in enumerate(integrals):
                if invariant.of_gradient and _region(other) == _region(integral):
                    integrands[j] = lifter.absorb_newtonian_part(term, other, integrands[j])
            structure.terms.append(term)
    structure.terms.sort(key=lambda term: not term.invariant.of_gradient)
    structure.rest = [
        library.with_explicit_degree(integral).reconstruct(integrand=integrand)
        for integral, integrand in zip(integrals, integrands, strict=True)
        if not isinstance(integrand, uc.Zero)
    ]
    return structure


def _parts_of_a_solid(
    structure: Structure, integrals: list[ufl.Integral], integrands: list[Expr]
) -> Refusals:
    """Return the invariants that are pieces of a stress at finite strain, as tr C is in a rubber's.

    Their strains are not zero when every field is at rest, as I + grad u is not, and the
    gradient enters the form nonlinearly in other ways too, as through det F. This is decided
    before any term is lifted, since such a stress has thousands of monomials.
    """
    invariants, probe = structure.invariants, Probe(1, structure.invariants.skew)
    mark = ufl.Constant(integrals[0].ufl_domain())

    def is_strained_at_rest(invariant: Invariant) -> bool:
        at_rest = (
            substitute(value, {atom: uc.Zero() for atom in atoms(value) if terminal(atom)[2]})
            for strains, value in invariant.table.items()
            if len(strains) == 1
        )
        return invariant.of_gradient and any(map(probe, at_rest))

    def degree_in_gradient(expr: Expr) -> float:
        expr = invariants.replace(expr, lambda *_: structure.c)
        gradients = (a for a in atoms(expr) if invariants.degree(a) and terminal(a)[2])
        return Degree(mark)(substitute(expr, dict.fromkeys(gradients, mark)))

    parts = {
        (i, number): _SOLID
        for i, integrand in enumerate(integrands)
        for number, invariant in enumerate(invariants.within(integrand))
        if is_strained_at_rest(invariant)
    }
    in_cells = (e for i, e in enumerate(integrands) if integrals[i].integral_type() == "cell")
    return parts if parts and any(degree_in_gradient(e) > 1 for e in in_cells) else {}


def region_of(integral: ufl.Integral) -> str | tuple[int, ...]:
    """Return the subdomain of a grouped integral as a Measure takes it."""
    regions = integral.subdomain_id()
    return "everywhere" if regions == ("otherwise",) else regions


def _region(integral: ufl.Integral) -> tuple[Hashable, ...]:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def _named_invariants(invariants: Invariants, hints: Hints) -> list[Invariant]:
    named: list[Invariant] = []
    for key, value in hints.items():
        for expr in value if isinstance(value, list | tuple) else [value]:
            if not isinstance(expr, uc.Expr) or expr.ufl_shape:
                raise AuxFlowError(f'appctx["{key}"] must be a scalar UFL expression, or a list.')
            if key == "auxflow_invariant":
                found = list(filter(None, [invariants.declare(scalarise(expr))]))
            else:
                found = invariants.within(scalarise(expr))
            if not found:
                verb = "is" if key == "auxflow_invariant" else "holds"
                raise AuxFlowError(f'appctx["{key}"] {verb} no quadratic form of the unknown.')
            named += found
    return named


class _Lifter:
    """Extracts the terms of one invariant from integrands."""

    def __init__(self, structure: Structure, invariant: Invariant, u: Expr, v: Expr) -> None:
        self._structure, self._invariant = structure, invariant
        self._proportional = partial(proportional, skew=structure.invariants.skew)
        self._partner = {g: ufl.replace(g, {u: v}) for g in invariant.strains}
        self._order = max(1, *(terminal(g)[2] for g in invariant.strains))
        self._tests = set(self._partner.values())
        self._gradient: Flux = {}  # half the derivative of q
        for xs, value in invariant.table.items():
            for i, g in enumerate(xs):
                key = (self._partner[g], xs[1 - i] if len(xs) == 2 else None)
                self._gradient[key] = self._gradient.get(key, 0) + value / 2

    def lift(
        self, integral: ufl.Integral, integrand: Expr, place: Place, splits: bool = False
    ) -> tuple[ViscousTerm, Expr] | None:
        """Return the viscous term and the remaining integrand, if there is such a term."""
        c, invariant = self._structure.c, self._invariant
        invariants = self._structure.invariants
        marked = invariants.replace(integrand, lambda other, _: c if other is invariant else None)
        terms = self._expand(marked, splits)
        pieces = {f: flux for f, flux in self._pieces(terms).items() if f != ONE}
        total: Flux = {}
        for f, flux in pieces.items():
            for key, value in flux.items():
                total[key] = total.get(key, 0) + f * value
        shape = self._gradient
        if not self._proportional(total, shape):
            # Stabilisation can hold the viscosity too; or the flux is not q's derivative.
            if not any(self._proportional(flux, shape) for flux in pieces.values()):
                simple = [f for f in pieces.values() if self._has_known_direction(f)]
                # A part of a flux has no meaning of its own: lift it whole, or not at all.
                if not simple or not all(self._proportional(f, simple[0]) for f in simple):
                    return None
                scale = trace(invariant.table) / self._trace(simple[0])
                shape = {key: scale * value for key, value in simple[0].items()}
            pieces = {f: flux for f, flux in pieces.items() if self._proportional(flux, shape)}
        mu = sum(f * (self._trace(flux) / self._trace(shape)) for f, flux in pieces.items())
        # A polynomial in |u|² is a smooth reaction term, often not monotone: Newton's business.
        if not Program(mu, c).supported or (not invariant.of_gradient and Degree(c)(mu) < math.inf):
            return None
        rest = {
            k: value for k, value in terms.items() if k[1] not in pieces or not self._key(k, value)
        }
        term = ViscousTerm(integral, invariant, mu, shape, shape is self._gradient, place)
        return term, substitute(collect(rest), {c: invariant.expr})

    def absorb_newtonian_part(
        self, term: ViscousTerm, integral: ufl.Integral, integrand: Expr
    ) -> Expr:
        """Move a multiple of B that is written as a term of its own into the viscosity."""
        terms = self._expand(integrand)
        flux = {
            k: value for k, value in self._pieces(terms).get(ONE, {}).items() if k[1] is not None
        }
        lifted = {k: value for k, value in term.flux.items() if k[1] is not None}
        if not self._proportional(flux, lifted):
            return integrand
        newtonian = self._trace(flux) / self._trace(term.flux)
        if integral.metadata() != term.integral.metadata() and any(
            "quadrature" in str(f.ufl_element()).lower() for f in extract_coefficients(newtonian)
        ):
            return integrand  # its data exist only at the points of another rule
        term.mu = term.mu + newtonian
        rest = collect({k: value for k, value in terms.items() if self._key(k, value) not in flux})
        return rest - newtonian * sum(value * v for (v, g), value in term.flux.items() if g is None)

    def _expand(self, integrand: Expr, splits: bool = False) -> dict[Monomial, Expr]:
        tests = [a for a in atoms(integrand) if self._structure.invariants.test_degree(a)]
        return monomials(integrand, [*tests, *self._invariant.strains], self._structure.c, splits)

    def _key(self, monomial: Monomial, value: Expr) -> tuple[Expr, Expr | None] | None:
        """Return the place of a monomial in a flux, or None if it has none."""
        xs = monomial[0]
        degree = self._structure.invariants.degree
        # The strong residual in a stabilisation holds the viscosity too, but is no flux.
        strong = any(degree(a) and terminal(a)[2] > self._order for a in atoms(value))
        if len(xs) in (1, 2) and xs[0] in self._tests and not strong:
            return xs[0], xs[1] if len(xs) == 2 else None
        return None

    def _pieces(self, terms: dict[Monomial, Expr]) -> dict[Expr, Flux]:
        """Group the monomials that could belong to a flux by their factor in c."""
        pieces: dict[Expr, Flux] = {}
        for monomial, value in terms.items():
            if key := self._key(monomial, value):
                pieces.setdefault(monomial[1], {})[key] = value
        return {f: flux for f, flux in pieces.items() if self._trace(flux) != 0}

    def _trace(self, flux: Flux) -> Expr:
        return sum((flux.get((v, g), 0) for g, v in self._partner.items()), uc.Zero())

    def _has_known_direction(self, flux: Flux) -> bool:
        """Tell whether the unknown does no more than scale the coefficients of a flux."""
        degree = self._structure.invariants.degree
        unknowns = {a: ONE for value in flux.values() for a in atoms(value) if degree(a)}
        changed = {k: substitute(value, unknowns) for k, value in flux.items()}
        return self._proportional(flux, changed)
