"""Show from its structure that a linear form is symmetric and definite.

The form is a sum of parts. Each is a weight that varies in space, times a table of uniform numbers
between the derivatives of the test function and those of the unknown. If every table is symmetric
and semi-definite, and no weight changes its sign, the signs say whether there is a convex energy.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives

from .algebra import NOTHING, monomials
from .evaluate import value_if_uniform
from .scalarise import Expr, atoms, nodes, operands, rebuild, scalarise, terminal
from .terminals import is_uniform


class Part(NamedTuple):
    """The terms that have one weight, on one region."""

    integral: ufl.Integral
    weights: tuple[Expr, ...]
    """The factors of the weight."""
    table: dict[tuple[Expr, Expr], Expr]
    """By two atoms of the unknown, of which the first stands for the test function's."""


def parts_of(blocks: list[tuple[ufl.Form, Expr]]) -> list[Part]:
    """Take an affine residual apart. Each block comes with the unknown that it is tested like."""
    unknowns, parts = [u for _, u in blocks], dict[Hashable, Part]()
    for form, u in blocks:
        for integral in expand_derivatives(form).integrals():
            (v,), integrand = form.arguments(), _without_divisions(scalarise(integral.integrand()))
            if v.ufl_element() != u.ufl_element():
                return []
            tests = [a for a in atoms(integrand) if terminal(a)[0] == v]
            trials = [a for a in atoms(integrand) if terminal(a)[0] in unknowns]
            weights = _weights_in(integrand, {*tests, *trials})
            region = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
            for (xs, _), value in monomials(integrand, [*tests, *trials, *weights]).items():
                if any(terminal(a)[0] in unknowns for a in atoms(value)):
                    return []
                if len(xs) > 1 and xs[1] in trials:
                    new = Part(integral, xs[2:], defaultdict(uc.Zero))
                    table = parts.setdefault((region, repr(integral.metadata()), xs[2:]), new).table
                    pair = ufl.replace(xs[0], {v: u}), xs[1]
                    table[pair] = table[pair] + value
    return list(parts.values())


def _without_divisions(expr: Expr) -> Expr:
    """Make a factor of each divisor."""
    done: dict[Expr, Expr] = {}
    for node in nodes(expr):
        new = [done[operand] for operand in operands(node)]
        done[node] = new[0] * (1 / new[1]) if isinstance(node, uc.Division) else rebuild(node, new)
    return done[expr]


def _weights_in(integrand: Expr, variables: set[Expr]) -> list[Expr]:
    """Return the largest subexpressions that are data and vary in space, less uniform factors."""
    holding, found = set(variables), dict[Expr, None]()

    def collect(node: Expr) -> None:
        if isinstance(node, uc.Product):
            for factor in operands(node):
                collect(factor)
        elif not all(map(is_uniform, atoms(node))):
            found[node] = None

    for node in nodes(integrand):
        if not holding.isdisjoint(operands(node)):
            holding.add(node)
            for data in (operand for operand in operands(node) if operand not in holding):
                collect(data)
    return list(found)


def sign_of(parts: list[Part], integrate: Callable[[ufl.Form], float]) -> float:
    """Return 1 or -1 if the form is known to have that sign with the present data, and else 0."""
    signs = set[float]()
    for integral, weights, table in parts:
        own = _signs_of_table(table)
        if len(own) == 1 and weights:
            sides = (ufl.max_value(side * math.prod(weights), 0) for side in (1, -1))
            sizes = [integrate(ufl.Form([integral.reconstruct(integrand=side)])) for side in sides]
            own = {s * side for s in own for side, size in zip((1, -1), sizes, strict=True) if size}
        if len(signs := signs | own) > 1:
            return 0.0
    return signs.pop() if signs else 0.0


def _signs_of_table(table: dict[tuple[Expr, Expr], Expr]) -> set[float]:
    """Return the signs of its eigenvalues, or both if it is not symmetric. Units do not matter."""
    places = {atom: i for i, atom in enumerate(dict.fromkeys(a for pair in table for a in pair))}
    matrix = np.zeros((len(places), len(places)))
    for (row, column), value in table.items():
        matrix[places[row], places[column]] = value_if_uniform(value)  # None becomes NaN
    units = np.sqrt(abs(matrix.diagonal()))
    scaled = np.where(matrix == 0, 0, matrix / np.outer(units, units))
    if not abs(scaled - scaled.T).max() <= NOTHING:
        return {1.0, -1.0}
    values = np.linalg.eigvalsh(scaled)
    return set(np.sign(values[abs(values) > NOTHING]))
