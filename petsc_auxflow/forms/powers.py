"""Write powers such as u'³ with the square u'² in sight, so that it is found as an invariant."""

import functools
import math
from collections import Counter

from ufl import classes as uc

from .algebra import Degree, whole_exponent
from .scalarise import Expr, atoms, operands, rebuild, terminal


def with_squares(expr: Expr, degree: Degree) -> Expr:
    """Rewrite gⁿ as (g²)^(n // 2) g^(n % 2), for an affine g with a derivative and n ≥ 3.

    The factors g may be spread over a product in any order.
    """

    def is_strain(node: Expr) -> bool:
        return degree(node) == 1 and any(degree(a) and terminal(a)[2] for a in atoms(node))

    @functools.cache
    def factors(node: Expr) -> Counter[Expr]:
        if isinstance(node, uc.Product) and degree(node):
            return factors(node.ufl_operands[0]) + factors(node.ufl_operands[1])
        if (exponent := whole_exponent(node)) and degree(node):
            inner = factors(node.ufl_operands[0])
            return Counter({factor: exponent * count for factor, count in inner.items()})
        return Counter([node])

    @functools.cache
    def visit(node: Expr) -> Expr:
        if degree(node) <= 2:
            return node
        counts = factors(node)
        if not any(count >= 3 and is_strain(factor) for factor, count in counts.items()):
            return rebuild(node, [visit(operand) for operand in operands(node)])
        return math.prod(
            (g**2) ** (n // 2) * g ** (n % 2) if is_strain(g) else visit(g) ** n
            for g, n in counts.items()
        )

    return visit(expr)
