"""Forward-mode differentiation of NumPy expressions, so that a law is stated only once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Value = Any
"""What a law is written in: a number, an array, a `Dual` or a UFL expression."""


class Dual(NDArrayOperatorsMixin):
    """A value and its derivative. Both may be `Dual` again, for second derivatives."""

    __slots__ = ("slope", "value")

    def __init__(self, value: Value, slope: Value) -> None:
        self.value = value
        self.slope = slope

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Value, **kwargs: Value) -> Value:
        if method != "__call__" or kwargs:
            return NotImplemented
        values = [value_of(a) for a in args]
        if ufunc in _COMPARISONS:
            return ufunc(*values)
        if ufunc in (np.minimum, np.maximum):
            first = values[0] <= values[1] if ufunc is np.minimum else values[0] >= values[1]
            return where(first, *args)
        if ufunc not in _CHAIN_RULES:
            return NotImplemented
        result = ufunc(*values)
        parts = [
            rule(a.slope, result, *values)
            for a, rule in zip(args, _CHAIN_RULES[ufunc], strict=True)
            if isinstance(a, Dual)
        ]
        return Dual(result, parts[0] if len(parts) == 1 else parts[0] + parts[1])

    def __array_function__(
        self, function: object, types: object, args: Value, kwargs: Value
    ) -> Value:
        if function is np.where:
            return where(*args)
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        return NotImplemented


def value_of(x: Value) -> Value:
    """Return the value of a `Dual`, or a plain number unchanged."""
    return x.value if isinstance(x, Dual) else x


def slope_of(x: Value) -> Value:
    """Return the derivative of a `Dual`; that of a plain number is zero."""
    return x.slope if isinstance(x, Dual) else 0.0


def where(condition: Value, a: Value, b: Value) -> Value:
    """Select as `numpy.where` does. A NaN in the branch not taken does no harm."""
    if isinstance(a, Dual) or isinstance(b, Dual):
        value = where(condition, value_of(a), value_of(b))
        return Dual(value, where(condition, slope_of(a), slope_of(b)))
    return np.where(condition, a, b)


def _power_rule(dx: Value, y: Value, x: Value, p: Value) -> Value:
    if isinstance(p, int | float) and p >= 1 and p == int(p):
        return p * x ** (p - 1) * dx  # x may be zero or negative here
    return p * y * where(dx == 0, 0.0, dx / x)  # as where a maximum holds x at zero


_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}

# For each argument: its contribution to dy, from its slope d, the result y and the arguments.
# Quotients are formed first, because a law's factors can span the whole floating-point range.
_CHAIN_RULES: dict[np.ufunc, tuple[Callable[..., Value], ...]] = {
    np.add: (lambda d, y, a, b: d, lambda d, y, a, b: d),
    np.subtract: (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    np.multiply: (lambda d, y, a, b: d * b, lambda d, y, a, b: a * d),
    np.divide: (lambda d, y, a, b: d / b, lambda d, y, a, b: -y * (d / b)),
    np.power: (_power_rule, lambda d, y, a, b: y * np.log(a) * d),
    np.hypot: (lambda d, y, a, b: a / y * d, lambda d, y, a, b: b / y * d),
    np.arctan2: (
        lambda d, y, a, b: b * d / (a * a + b * b),
        lambda d, y, a, b: -a * d / (a * a + b * b),
    ),
    np.negative: (lambda d, y, a: -d,),
    np.positive: (lambda d, y, a: d,),
    np.absolute: (lambda d, y, a: where(a < 0, -d, d),),
    np.square: (lambda d, y, a: 2 * a * d,),
    np.sqrt: (lambda d, y, a: 0.5 * (d / y),),
    np.cbrt: (lambda d, y, a: y / 3 * (d / a),),
    np.exp: (lambda d, y, a: y * d,),
    np.expm1: (lambda d, y, a: (y + 1) * d,),
    np.log: (lambda d, y, a: d / a,),
    np.log1p: (lambda d, y, a: d / (1 + a),),
    np.log10: (lambda d, y, a: d / a / np.log(10),),
    np.sin: (lambda d, y, a: np.cos(a) * d,),
    np.cos: (lambda d, y, a: -np.sin(a) * d,),
    np.tan: (lambda d, y, a: (1 + y * y) * d,),
    np.sinh: (lambda d, y, a: np.cosh(a) * d,),
    np.cosh: (lambda d, y, a: np.sinh(a) * d,),
    np.tanh: (lambda d, y, a: (1 - y * y) * d,),
    np.arcsin: (lambda d, y, a: d / np.sqrt(1 - a * a),),
    np.arccos: (lambda d, y, a: -d / np.sqrt(1 - a * a),),
    np.arctan: (lambda d, y, a: d / (1 + a * a),),
    np.arcsinh: (lambda d, y, a: d / np.hypot(1.0, a),),
}
