"""Functions that work alike on UFL expressions and on arrays, for stating a law once."""

import sys
from typing import Any

import numpy as np

from ..numerics import dual


def is_ufl(*values: Any) -> bool:
    """Tell whether any value is a UFL expression, without importing UFL."""
    ufl = sys.modules.get("ufl")
    return ufl is not None and any(isinstance(v, ufl.core.expr.Expr) for v in values)


def sqrt(x: Any) -> Any:
    """Return the square root of x."""
    return sys.modules["ufl"].sqrt(x) if is_ufl(x) else np.sqrt(x)


def exp(x: Any) -> Any:
    """Return e to the power x."""
    return sys.modules["ufl"].exp(x) if is_ufl(x) else np.exp(x)


def log(x: Any) -> Any:
    """Return the natural logarithm of x."""
    return sys.modules["ufl"].ln(x) if is_ufl(x) else np.log(x)


def where(condition: Any, a: Any, b: Any) -> Any:
    """Return a where the condition holds, and b elsewhere."""
    if is_ufl(condition):
        return sys.modules["ufl"].conditional(condition, a, b)
    return dual.where(condition, a, b)
