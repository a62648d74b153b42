"""Find the non-negative quadratic forms of the unknown in a scalarised expression."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes as uc

from .algebra import ONE, SAME, Degree, Probe, monomials, proportional, whole_exponent
from .scalarise import Expr, atoms, is_number, nodes, operands, rebuild, substitute, terminal
from .terminals import axis_of, is_uniform, position_of

Table = dict[tuple[Expr, ...], Expr]
"""The coefficients of a polynomial, by sorted products of atoms."""
_DIVERGENCES = 0.1, 1.0, 10.0
"""The least of these that makes a form definite is taken, as a share of the form's own size."""


@dataclass(eq=False)
class Invariant:
    """A quadratic form q, scaled so that the largest uniform coefficient of a square is one."""

    expr: Expr
    table: Table
    strains: list[Expr]
    """The atoms of the unknown that q is made of."""

    @property
    def of_gradient(self) -> bool:
        """Whether this is a strain rate, and not a speed as in friction."""
        return any(terminal(atom)[2] for atom in self.strains)


Replacement = Callable[[Invariant, bool], Expr | None]
"""Maps an invariant, and whether it stands under a function, to what replaces it, if anything."""


def trace(table: Table) -> Expr:
    """Return the sum of the coefficients of the squares."""
    return sum(value for key, value in table.items() if len(key) == 2 and key[0] == key[1])


class Invariants:
    """Recognises invariants of one unknown, however they are scaled, shifted or spelt."""

    def __init__(self, unknown: Expr, skew: Collection[Expr]) -> None:
        self.skew = skew
        self.degree = Degree(unknown)
        self.test_degree = Degree(uc.Argument)
        self._found: list[Invariant] = []
        self._matches: dict[Expr, tuple[Invariant, Callable[[Expr], Expr]] | None] = {}
        self._variables: dict[Expr, None] = {}

    def within(self, expr: Expr) -> list[Invariant]:
        """Return the invariants in an expression, those of the gradient first."""
        found: dict[Invariant, None] = {}
        self.replace(expr, lambda invariant, _: found.setdefault(invariant))
        return sorted(found, key=lambda invariant: not invariant.of_gradient)

    def declare(self, expr: Expr) -> Invariant | None:
        """Accept a quadratic polynomial as an invariant on the user's word."""
        if self.degree(expr) != 2:
            return None
        if self._match(expr) is None:
            self._matches[expr] = self._identify(expr, trusted=True)
        match = self._match(expr)
        return match and match[0]

    def replace(self, expr: Expr, replacement: Replacement) -> Expr:
        """Rewrite the largest subexpressions that are invariants."""
        done: dict[tuple[Expr, bool], Expr] = {}

        def visit(node: Expr, nested: bool) -> Expr:
            if (node, nested) not in done:
                if not self.degree(node):
                    return node
                if match := self._match(node):
                    new = replacement(match[0], nested)
                    done[node, nested] = node if new is None else match[1](new)
                else:
                    done[node, nested] = rebuild(
                        node,
                        [
                            visit(operand, nested or not _is_polynomial_in(node, position))
                            for position, operand in enumerate(operands(node))
                        ],
                    )
            return done[node, nested]

        return visit(expr, False)

    def _match(self, node: Expr) -> tuple[Invariant, Callable[[Expr], Expr]] | None:
        """Return the node's invariant, and a function that writes the node in terms of it."""
        if node not in self._matches:
            self._matches[node] = None if self.test_degree(node) else self._analyse(node)
        return self._matches[node]

    def _analyse(self, node: Expr) -> tuple[Invariant, Callable[[Expr], Expr]] | None:
        if isinstance(node, uc.Abs) and self.degree(inner := node.ufl_operands[0]) == 1:
            square = self._identify(inner * inner)
            return square and (square[0], lambda c: ufl.sqrt(square[1](c)))
        if not isinstance(node, uc.Sum | uc.Product | uc.Division | uc.Power):
            return None
        factors, core = self._hoist(node) if isinstance(node, uc.Sum) else ([], node)
        if self.degree(core) != 2 or (parts := self._split(core)) is None:
            return None
        offset, scale, quadratic = parts
        if (match := self._identify(quadratic)) is None:
            return None
        invariant, write = match
        if not factors:
            return invariant, lambda c: offset + scale * write(c)

        def write_with_factors(c: Expr) -> Expr:
            def same(other: Invariant, _: bool) -> Expr | None:
                return c if other is invariant else None

            return math.prod(self.replace(f, same) for f in factors) * (offset + scale * write(c))

        return invariant, write_with_factors

    def _hoist(self, node: Expr) -> tuple[list[Expr], Expr]:
        """Pull out the nonlinear factors that all terms share, as in inner(mu*E, mu*E)."""
        if self.degree(node) < math.inf:
            return [], node
        if isinstance(node, uc.Sum | uc.Product):
            (f, a), (g, b) = map(self._hoist, node.ufl_operands)
            if isinstance(node, uc.Product):
                return f + g, a * b
            if len(f) == len(g) and all(f.count(x) == g.count(x) for x in f):
                return f, a + b
        elif whole_exponent(node) == 2:
            f, a = self._hoist(node.ufl_operands[0])
            return f + f, a**2
        return [node], ONE

    def _split(self, node: Expr) -> tuple[Expr, Expr, Expr] | None:
        """Write a node of degree two as offset + scale * (a sum of products of affine factors)."""
        ops = operands(node)
        if isinstance(node, uc.Conditional):
            return None
        if whole_exponent(node) or [self.degree(o) for o in ops] == [1, 1]:
            return uc.Zero(), ONE, node
        known = [o for o in ops if not self.degree(o)]
        parts = [self._split(o) if self.degree(o) == 2 else None for o in ops if self.degree(o)]
        if parts[0] is None or parts[-1] is None:
            return None
        offset, scale, core = parts[0]
        if not known:
            other_offset, other_scale, other = parts[-1]
            if scale == other_scale:
                return offset + other_offset, scale, core + other
            return offset + other_offset, ONE, scale * core + other_scale * other
        if isinstance(node, uc.Sum):
            return offset + known[0], scale, core
        factor = known[0] if isinstance(node, uc.Product) else 1 / known[0]
        return factor * offset, factor * scale, core

    def _table(self, quadratic: Expr) -> Table:
        self._variables.update((a, None) for a in atoms(quadratic) if self.degree(a))
        return {xs: value for (xs, _), value in monomials(quadratic, self._variables).items()}

    def _identify(
        self, quadratic: Expr, trusted: bool = False
    ) -> tuple[Invariant, Callable[[Expr], Expr]] | None:
        table = self._table(quadratic)
        invariant = next((i for i in self._found if proportional(table, i.table, self.skew)), None)
        if invariant is None:
            # Data that only scale the form belong to the law; they may be zero in places.
            data = [n for n in nodes(quadratic) if not self.degree(n) and not is_number(n)]
            bare = substitute(quadratic, {n: ONE for n in data if not isinstance(n, uc.Condition)})
            expr = bare if proportional(self._table(bare), table, self.skew) else quadratic
            if (size := _size(self._table(expr), trusted, self.skew)) is None:
                return self._completed(quadratic)
            expr = expr / size
            strains = [a for a in atoms(expr) if self.degree(a)]
            invariant = Invariant(expr, self._table(expr), strains)
            self._found.append(invariant)
        ratio = trace(table) / trace(invariant.table)
        return invariant, lambda c: ratio * c

    def _completed(self, quadratic: Expr) -> tuple[Invariant, Callable[[Expr], Expr]] | None:
        """Accept a form that is definite only for an incompressible flow, as a fabric's may be.

        Its invariant has a square of the divergence added, and the law takes that off again.
        """
        if (divergence := _divergence_in(quadratic, self.degree)) is None:
            return None
        size = abs(Probe(1, self.skew, true_constants=True)(trace(self._table(quadratic))))
        for weight in _DIVERGENCES:
            whole = quadratic + weight * float(size) * divergence**2
            if _size(self._table(whole), False, self.skew) and (match := self._identify(whole)):
                share = ufl.conditional(whole > 0, abs(quadratic) / whole, 1)
                return match[0], lambda c: share * match[1](c)  # noqa: B023
        return None


def _divergence_in(quadratic: Expr, degree: Degree) -> Expr | None:
    """Return that of the vector field whose gradient a form holds, if it holds all its terms."""
    slopes = [a for a in atoms(quadratic) if degree(a) and axis_of(a)]
    first, axes = min(map(position_of, slopes), default=0), set(map(axis_of, slopes))
    diagonal = [a for a in slopes if position_of(a) - first + 1 == axis_of(a)]
    return sum(diagonal) if len(diagonal) == len(axes) > 1 else None


def _is_polynomial_in(node: Expr, position: int) -> bool:
    if isinstance(node, uc.Conditional):
        return position > 0
    numerator = isinstance(node, uc.Division) and position == 0
    return numerator or isinstance(node, uc.Sum | uc.Product) or bool(whole_exponent(node))


def _size(table: Table, trusted: bool, skew: Collection[Expr]) -> float | None:
    """Return the largest uniform coefficient of a square, or None if the form is indefinite."""
    pairs = {key: value for key, value in table.items() if len(key) == 2}
    index: dict[Expr, int] = {}
    for key in pairs:
        for atom in key:
            index.setdefault(atom, len(index))
    # With fields among the coefficients, definiteness and sign are properties of their values,
    # which random ones do not have. The form is then taken as written, and checked on the data.
    uniform = {key: value for key, value in pairs.items() if all(map(is_uniform, atoms(value)))}
    has_fields = len(uniform) < len(pairs)
    trusted = trusted or has_fields
    for probe in (Probe(1, skew, true_constants=True), Probe(1, skew)):
        matrix = np.zeros((len(index), len(index)))
        for (a, b), value in pairs.items():
            matrix[index[a], index[b]] += probe(value) / 2
            matrix[index[b], index[a]] += probe(value) / 2
        size = float(max(matrix.diagonal(), key=abs, default=0.0))
        if size and np.isfinite(matrix).all():
            has_squares = np.all(matrix.diagonal()[matrix.any(axis=0)] != 0)
            if (trusted and has_squares) or np.linalg.eigvalsh(matrix / size)[0] > -SAME:
                squares = (probe(value) for (a, b), value in uniform.items() if a == b)
                largest = float(max(squares, key=abs, default=0))
                return largest or (1.0 if has_fields else math.copysign(1, size))
    return None
