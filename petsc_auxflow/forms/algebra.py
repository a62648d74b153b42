"""Polynomial algebra on scalarised expressions, and identity testing at random values."""

import math
import random
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import extract_coefficients

from .scalarise import Expr, is_number, operands, side_of, terminal
from .terminals import is_uniform, present_value

ONE = ufl.as_ufl(1)

SAME, NOTHING = 1e-9, 1e-12
"""Probes are near 1, so these are the round-off of a long expression and of a cancelled one."""

Monomial = tuple[tuple[Expr, ...], Expr]
"""A sorted product of variables, and the factor of the coefficient that holds the marker."""


def whole_exponent(node: Expr) -> int | None:
    """Return the exponent of a power if it is a literal positive integer."""
    if isinstance(node, uc.Power) and is_number(exponent := node.ufl_operands[1]):
        value = float(exponent)
        return int(value) if value >= 1 and value == int(value) else None
    return None


class Degree:
    """The polynomial degree of expressions in one terminal, or in all terminals of one class.

    It is infinite for an expression that is no polynomial.
    """

    def __init__(self, unknown: Expr) -> None:
        self._unknown = unknown
        self._known: dict[Expr, float] = {}

    def __call__(self, node: Expr) -> float:
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: Expr) -> float:
        degrees = [self(o) for o in operands(node)]
        if not degrees:
            source = terminal(node)[0]
            if isinstance(self._unknown, type):
                return float(isinstance(source, self._unknown))
            if source._ufl_is_terminal_:
                return float(source is self._unknown or bool(source == self._unknown))
            return math.inf if self._unknown in extract_coefficients(source) else 0
        if isinstance(node, uc.Sum) or (isinstance(node, uc.Conditional) and not degrees[0]):
            return max(degrees)
        if isinstance(node, uc.Product) or (isinstance(node, uc.Division) and not degrees[1]):
            return sum(degrees)
        if exponent := whole_exponent(node):
            return exponent * degrees[0]
        return math.inf if any(degrees) else 0


def monomials(
    expr: Expr, variables: Collection[Expr], marker: Expr = None, splits: bool = False
) -> dict[Monomial, Expr]:
    """Expand an expression in the given atoms, and return each monomial's coefficient.

    Subexpressions without them stay whole, and so does any function that is no polynomial.
    Those that hold `marker` go into the key, so the coefficients are free of it. If it `splits`,
    each part of a sum does so by itself.
    """
    rank = {atom: i for i, atom in enumerate(variables)}
    marked = Degree(marker) if marker is not None else lambda node: 0
    done: dict[Expr, dict[Monomial, Expr]] = {}

    def add(total: dict[Monomial, Expr], key: Monomial, value: Expr) -> None:
        total[key] = total[key] + value if key in total else value

    def multiply(a: dict[Monomial, Expr], b: dict[Monomial, Expr]) -> dict[Monomial, Expr]:
        total: dict[Monomial, Expr] = {}
        for (xs, f), left in a.items():
            for (ys, g), right in b.items():
                add(total, (tuple(sorted(xs + ys, key=rank.__getitem__)), f * g), left * right)
        return total

    def whole(node: Expr) -> dict[Monomial, Expr]:
        if not marked(node):
            return {((), ONE): node}
        ops = operands(node)
        if isinstance(node, uc.Product):
            return multiply(*map(whole, ops))
        if isinstance(node, uc.Division) and not marked(ops[1]):
            return multiply(whole(ops[0]), whole(1 / ops[1]))
        if splits and isinstance(node, uc.Sum):
            total = whole(ops[0])
            for key, value in whole(ops[1]).items():
                add(total, key, value)
            return total
        return {((), node): ONE}

    def expand(node: Expr) -> dict[Monomial, Expr]:
        if node in rank:
            return {((node,), ONE): ONE}
        ops = operands(node)
        if isinstance(node, uc.Sum | uc.Product):
            parts = [visit(o) for o in ops]
        elif isinstance(node, uc.Division) or (whole_exponent(node) or 0) == 2:
            parts = [visit(ops[0])]
        elif isinstance(node, uc.Conditional):
            parts = [visit(o) for o in ops[1:]]
        else:
            parts = []
        if not any(xs for part in parts for xs, _ in part):
            return {} if isinstance(node, uc.Zero) else whole(node)
        if isinstance(node, uc.Product):
            return multiply(*parts)
        if isinstance(node, uc.Power):
            return multiply(parts[0], parts[0])
        if isinstance(node, uc.Division):
            return multiply(parts[0], whole(1 / ops[1]))
        total: dict[Monomial, Expr] = {}
        for branch, part in enumerate(parts):
            for (xs, f), value in part.items():
                if isinstance(node, uc.Conditional):
                    if marked(ops[0]) or marked(f):
                        f = _branch(ops[0], f, branch)
                    else:
                        value = _branch(ops[0], value, branch)
                add(total, (xs, f), value)
        return total

    def visit(node: Expr) -> dict[Monomial, Expr]:
        if node not in done:
            done[node] = expand(node)
        return done[node]

    return {key: value for key, value in visit(expr).items() if not isinstance(value, uc.Zero)}


def _branch(condition: Expr, value: Expr, branch: int) -> Expr:
    return ufl.conditional(condition, *((0, value) if branch else (value, 0)))


def collect(terms: Mapping[Monomial, Expr]) -> Expr:
    """Return the expression that `monomials` expanded."""
    return sum((f * value * math.prod(xs) for (xs, f), value in terms.items()), uc.Zero())


class Probe:
    """Evaluates rational expressions with a random number for every atom and function call.

    Two expressions that agree at such a point agree identically, whatever the data are now or
    become later, except that square tensors not listed in `skew` are taken to be symmetric.
    The seed is fixed, so every rank takes the same decisions.
    """

    def __init__(self, seed: int, skew: Collection[Expr], *, true_constants: bool = False) -> None:
        self._random = random.Random(seed)
        self._skew, self._true_constants = skew, true_constants
        self._values: dict[Hashable, float] = {}

    def __call__(self, node: Expr) -> float:
        if node not in self._values:
            with np.errstate(all="ignore"):
                self._values[node] = np.float64(self._compute(node))
        return self._values[node]

    def _draw(self, key: Hashable) -> float:
        return self._values.setdefault((key,), self._random.uniform(0.5, 1.5))

    def _compute(self, node: Expr) -> float:
        ops = operands(node)
        if is_number(node) or (self._true_constants and not ops and is_uniform(node)):
            return present_value(node)
        if isinstance(node, uc.Sum):
            return self(ops[0]) + self(ops[1])
        if isinstance(node, uc.Product):
            return self(ops[0]) * self(ops[1])
        if isinstance(node, uc.Division):
            return self(ops[0]) / self(ops[1])
        if isinstance(node, uc.Power) and is_number(ops[1]):
            power = float(ops[1])
            if power == int(power):
                return self(ops[0]) ** power
        if isinstance(node, uc.Conditional):
            share = self._draw(ops[0]) / 2
            return share * self(ops[1]) + (1 - share) * self(ops[2])
        if ops:
            return self._draw(node)
        source, component, order = terminal(node)
        if isinstance(source, uc.FacetNormal):
            normal = [self._draw((source, i)) for i in range(source.ufl_shape[0])]
            sign = -1 if side_of(node) == "-" else 1
            return sign * normal[component[0]] / math.hypot(*normal)
        square = len(component) == 2 and not order and len(set(source.ufl_shape)) == 1
        symmetric = square and source not in self._skew
        return self._draw((source, *sorted(component)) if symmetric else node)


def proportional(a: Mapping[Expr, Expr], b: Mapping[Expr, Expr], skew: Collection[Expr]) -> bool:
    """Tell whether two tables of coefficients differ by one common, non-zero factor."""
    keys = list({**a, **b})
    for probe in (Probe(1, skew), Probe(2, skew)):
        x, y = (np.array([probe(t[k]) if k in t else 0.0 for k in keys]) for t in (a, b))
        if not (x.any() and y.any() and np.isfinite([x, y]).all()):
            return False
        pivot = np.argmax(abs(y))
        if not x[pivot] or not np.allclose(x / x[pivot], y / y[pivot], rtol=SAME, atol=NOTHING):
            return False
    return True
