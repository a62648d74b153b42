"""Classify the terms that are not lifted."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator

import ufl

from .algebra import ONE, SAME, Probe, monomials
from .detect import Structure
from .scalarise import Expr, atoms, terminal
from .terminals import position_of
from .traits import Traits


def lifted_fields(structure: Structure) -> set[int]:
    """Return the numbers of the fields that the lifted invariants depend on."""
    return {structure.field_of(atom) for term in structure.terms for atom in term.invariant.strains}


def _bilinear_part(structure: Structure, integrand: Expr) -> dict[tuple[Expr, Expr], Expr]:
    """Return the coefficient of each product of a test atom and an atom of the unknown."""
    invariants, leaves = structure.invariants, atoms(integrand)
    tests = [a for a in leaves if invariants.test_degree(a)]
    terms = monomials(integrand, tests + [a for a in leaves if invariants.degree(a)])
    return {(xs[0], xs[1]): value for (xs, _), value in terms.items() if len(xs) == 2}


def holds_weak_terms(structure: Structure, integral: ufl.Integral) -> bool:
    """Tell whether an integral is over facets, and has a strain rate in it."""
    return integral.integral_type() != "cell" and structure.holds_strain_rate(integral.integrand())


def traits_of(structure: Structure, u: Expr, v: Expr) -> Traits:
    """Classify the rest of a form."""
    degree, lifted = structure.invariants.degree, lifted_fields(structure)
    is_coupled = any(degree(term.mu) or not term.variational for term in structure.terms)
    if is_coupled or any(degree(integral.integrand()) > 1 for integral in structure.rest):
        is_weak = any(holds_weak_terms(structure, integral) for integral in structure.rest)
        return Traits(weak=is_weak, apart=not is_coupled)
    probe = Probe(1, structure.invariants.skew)
    matrix: dict[tuple[Hashable, Expr, Expr], float] = defaultdict(float)
    for integral in structure.rest:
        region = integral.integral_type(), integral.subdomain_id()
        for (test, trial), value in _bilinear_part(structure, integral.integrand()).items():
            inside = structure.field_of(test) in lifted, structure.field_of(trial) in lifted
            if not any(inside):
                return Traits(linear=True)
            if all(inside):
                matrix[region, ufl.replace(test, {v: u}), trial] += probe(value)
    symmetric = all(
        math.isclose(value, matrix.get((region, b, a), 0.0), rel_tol=SAME)
        for (region, a, b), value in matrix.items()
    )
    return Traits(linear=True, symmetric=symmetric, pure=not matrix)


def _constraints(structure: Structure) -> Iterator[tuple[Expr, Expr, Expr]]:
    """Yield the two atoms and the factor of each term like p div v or q div u."""
    lifted = lifted_fields(structure)
    for integral in (i for i in structure.rest if lifted and i.integral_type() == "cell"):
        for (test, trial), value in _bilinear_part(structure, integral.integrand()).items():
            row, column = structure.field_of(test) in lifted, structure.field_of(trial) in lifted
            order = terminal(test)[2] + terminal(trial)[2]
            if row != column and order == 1 and not structure.invariants.degree(value):
                yield test, trial, value


def constraint_factors(structure: Structure) -> tuple[list[Expr], list[Expr]]:
    """Return a and b of the terms a p div v + b q div u, also if they are integrated by parts.

    A pressure that jumps may have a component for each material, and then each has its own.
    """
    lifted, factors = lifted_fields(structure), {True: dict[int, Expr](), False: {}}
    for test, trial, value in _constraints(structure):
        pressure = trial if (row := structure.field_of(test) in lifted) else test
        factors[row][position_of(pressure)] = -value if terminal(pressure)[2] == 1 else value
    a, b = ([own[i] for i in sorted(own)] or [-ONE] for own in factors.values())
    return a, b


def multipliers_of(structure: Structure) -> set[int]:
    """Return the fields that constrain a lifted one, and do not occur in their own equations."""
    invariants = structure.invariants
    fields = {structure.field_of(test) for test, *_ in _constraints(structure)}
    fields -= lifted_fields(structure)
    for integrand in (integral.integrand() for integral in structure.rest if fields):
        tests = [a for a in atoms(integrand) if invariants.test_degree(a)]
        for (xs, _), value in monomials(integrand, tests).items():
            held = {structure.field_of(a) for a in atoms(value) if invariants.degree(a)}
            fields -= held & set(map(structure.field_of, xs))
    return fields


def pools_of(structure: Structure) -> dict[int, list[list[int]]]:
    """Sort the components of each lifted field into those that must have the same unit.

    Those of an invariant do if a shear or a divergence adds them up, as for a velocity. A sum of
    squares alone says nothing: one of two species may be a trace.
    """
    sizes, pools = structure.field_sizes, dict[int, list[list[int]]]()
    held = {structure.field_of(test) for test, *_ in _constraints(structure)}
    for invariant in (term.invariant for term in structure.terms):
        is_sheared = any(len(set(map(position_of, xs))) > 1 for xs in invariant.table)
        for field in set(map(structure.field_of, invariant.strains)):
            places = {position_of(atom) - sum(sizes[:field]) for atom in invariant.strains}
            old = pools.setdefault(field, [[i] for i in range(sizes[field])])
            if is_sheared or field in held:
                joined = sorted(i for pool in old if places.intersection(pool) for i in pool)
                pools[field] = sorted([joined, *(p for p in old if places.isdisjoint(p))])
    return pools
