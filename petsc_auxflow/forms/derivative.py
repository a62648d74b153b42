"""One derivative that is Newton's or Picard's, as a Constant chooses."""

import functools

import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives

from .algebra import Degree, whole_exponent
from .scalarise import Expr, atoms, operands, rebuild, substitute, terminal

_LARGEST_ARGUMENT = {uc.Tanh: 20, uc.Exp: 600, uc.Cosh: 600, uc.Sinh: 600}
"""Beyond these, tanh has all its digits, and the others can serve only as divisors."""


def tamed(expr: Expr, degree: Degree) -> Expr:
    """Clip the arguments at which UFL's derivative is inf/inf, though the function is flat."""

    @functools.cache
    def visit(node: Expr) -> Expr:
        if not degree(node):
            return node
        ops = [visit(operand) for operand in operands(node)]
        if most := _LARGEST_ARGUMENT.get(type(node)):
            ops = [ufl.max_value(ufl.min_value(ops[0], most), -most)]
        return rebuild(node, ops)

    return visit(expr)


def blended_derivative(
    form: ufl.Form, u: Expr, trial: Expr, coupling: Expr, degree: Degree
) -> ufl.Form:
    """Differentiate a scalarised form. With a coupling of 0, its nonlinear factors are lagged.

    In each product, the factor that is not lagged is the one with the most derivatives of u, as
    in (u_old · ∇) u and in mu(u_old) ∇u.
    """
    old = ufl.Coefficient(u.ufl_function_space())

    @functools.cache
    def lagged(node: Expr) -> Expr:
        unknowns = (atom for atom in atoms(node) if degree(atom))
        return substitute(node, {atom: blend(atom) for atom in unknowns})

    @functools.cache
    def blend(atom: Expr) -> Expr:
        return coupling * atom + (1 - coupling) * ufl.replace(atom, {u: old})

    @functools.cache
    def order(node: Expr) -> float:
        """Return the most derivatives of a factor u that can be taken out, or -1.

        A function that is only piecewise linear, such as a penalty, ranks below a plain factor.
        """
        if not degree(node):
            return -1
        if not operands(node):
            return terminal(node)[2]
        most = max((order(operands(node)[i]) for i in _linear_in(node)), default=-1)
        kinked = isinstance(node, uc.MinValue | uc.MaxValue | uc.Abs)
        return min(most, -1 / 2) if kinked else most

    @functools.cache
    def split(node: Expr) -> Expr:
        ops = operands(node)
        if degree(node) <= 1 or not ops:
            return node
        if (exponent := whole_exponent(node)) is not None:
            return lagged(ops[0]) ** (exponent - 1) * split(ops[0])
        kept = _linear_in(node)
        if isinstance(node, uc.Product):
            kept = [max(kept, key=lambda i: order(ops[i]))]
        return rebuild(node, [(split if i in kept else lagged)(o) for i, o in enumerate(ops)])

    form = ufl.Form(
        [i.reconstruct(integrand=split(tamed(i.integrand(), degree))) for i in form.integrals()]
    )
    return ufl.replace(expand_derivatives(ufl.derivative(form, u, trial)), {old: u})


def _linear_in(node: Expr) -> list[int]:
    """Return the operands from which a factor can be taken out of a node."""
    if isinstance(node, uc.Sum | uc.Product | uc.MinValue | uc.MaxValue):
        return [0, 1]
    if isinstance(node, uc.Conditional):
        return [1, 2]
    return [0] if isinstance(node, uc.Division | uc.Abs) or whole_exponent(node) else []
