"""Say, for -snes_view and for errors, what was found in a form."""

import functools
from typing import Any

import ufl
from ufl import classes as uc

from .detect import Structure, region_of
from .evaluate import value_if_uniform
from .scalarise import Expr, atoms, operands, terminal
from .terminals import name_of

NOTHING_FOUND = (
    "AuxFlow found no viscosity in this nonlinear form. It looks for a scalar factor mu(q) "
    "that multiplies a flux such as inner(grad(u), grad(v)), where the invariant q is a "
    "non-negative quadratic form of the unknown or its gradient, such as inner(grad(u), "
    'grad(u)). To name the law by hand, give the solver appctx={"auxflow_invariant": q} or '
    'appctx={"auxflow_viscosity": mu}. To solve forms like this one by Newton\'s method, leave '
    "-snes_auxflow_fallback on."
)
NO_VISCOSITY = "no viscosity was found"
FALLING_BACK = (
    "AuxFlow found no viscosity to lift in a nonlinear form, and solves it by Newton's method. "
    "-snes_auxflow_fallback true silences this, and false makes it an error."
)


def describe(structure: Structure, degrees: list[Any], guarded: bool) -> list[str]:
    """Return the law and invariant of each lifted term, and a list of the other terms."""
    lines = (
        [] if structure.terms else [f"nothing is lifted ({NO_VISCOSITY}): the steps are Newton's"]
    )
    for number, (term, degree) in enumerate(zip(structure.terms, degrees, strict=True)):
        lines += [
            f"lifted term {number}, on {_where(term.integral)}, quadrature degree {degree}:",
            f"  invariant c = {_text(term.invariant.expr, structure.c)}",
            f"  viscosity mu(c) = {_text(term.mu, structure.c)}",
        ]
        if structure.invariants.degree(term.mu):
            lines.append("  mu's other dependence on the unknown is treated as Newton would")
    for integral in structure.rest:
        if structure.invariants.degree(integral.integrand()) > 1:
            lines.append(
                f"not lifted, treated as Newton would: nonlinear terms on {_where(integral)}"
            )
            if structure.invariants.within(integral.integrand()) and guarded:
                lines.append(
                    "  lagged in a cold start and where singular: invariants in their laws"
                )
    return lines


def _where(integral: Any) -> str:
    measure, region = (
        ufl.measure.integral_type_to_measure_name[integral.integral_type()],
        region_of(integral),
    )
    return measure if region == "everywhere" else f"{measure}({', '.join(map(str, region))})"


_WIDTH = 240
"""Three lines of a terminal. A law whose terms are shared can be exponentially long."""
_INFIX = {uc.Sum: (" + ", 1), uc.Product: ("*", 2), uc.Division: ("/", 2), uc.Power: ("^", 3)}


def _text(expr: Expr, c: Expr) -> str:
    """Print an expression with its Constants evaluated, and with no needless parentheses."""

    @functools.cache
    def show(node: Expr) -> tuple[str, int]:
        ops = operands(node)
        if node is c:
            return "c", 4
        if c not in atoms(node) and (value := value_if_uniform(node)) is not None:
            return f"{value:.6g}", 4 if value >= 0 else 0
        if not ops:
            source, component, order = terminal(node)
            name = name_of(source)
            index = node.ufl_operands[1] if component or order else ""
            return f"{'grad(' * order}{name}{')' * order}{f'[{index}]' if index else ''}", 4
        if type(node) not in _INFIX:
            name = type(node).__name__.lower().replace("value", "")
            return f"{name}({', '.join(show(o)[0] for o in ops)})"[:_WIDTH], 4
        if isinstance(node, uc.Product) and ops[0] == ops[1]:
            return f"{bracket(ops[0], 4)}^2", 3
        symbol, level = _INFIX[type(node)]
        strict = isinstance(node, uc.Division | uc.Power)
        parts = bracket(ops[0], level + isinstance(node, uc.Power)), bracket(ops[1], level + strict)
        return symbol.join(parts)[:_WIDTH], level

    def bracket(node: Expr, level: int) -> str:
        text, own = show(node)
        return text if own >= level else f"({text})"

    text = show(expr)[0]
    return text if len(text) < _WIDTH else f"{text[: _WIDTH - 3]}..."
