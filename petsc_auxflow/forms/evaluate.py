"""Evaluate a scalarised UFL expression with NumPy, so that a law needs no compiled kernel."""

from collections.abc import Callable

import numpy as np
from ufl import classes as uc

from ..numerics.dual import Dual, Value, where
from .scalarise import Expr, atoms, is_number, nodes, operands
from .terminals import is_uniform, present_value


def _erf(x: Value) -> Value:
    from scipy.special import erf

    if isinstance(x, Dual):
        return Dual(erf(x.value), 2 / np.sqrt(np.pi) * np.exp(-(x.value**2)) * x.slope)
    return erf(x)


_NUMPY: dict[type, Callable[..., Value]] = {
    uc.Sum: np.add,
    uc.Product: np.multiply,
    uc.Division: np.divide,
    uc.Power: np.power,
    uc.Abs: np.absolute,
    uc.MinValue: np.minimum,
    uc.MaxValue: np.maximum,
    uc.Conditional: where,
    uc.LT: np.less,
    uc.LE: np.less_equal,
    uc.GT: np.greater,
    uc.GE: np.greater_equal,
    uc.EQ: np.equal,
    uc.NE: np.not_equal,
    uc.AndCondition: np.logical_and,
    uc.OrCondition: np.logical_or,
    uc.NotCondition: np.logical_not,
    uc.Sqrt: np.sqrt,
    uc.Exp: np.exp,
    uc.Ln: np.log,
    uc.Sin: np.sin,
    uc.Cos: np.cos,
    uc.Tan: np.tan,
    uc.Sinh: np.sinh,
    uc.Cosh: np.cosh,
    uc.Tanh: np.tanh,
    uc.Asin: np.arcsin,
    uc.Acos: np.arccos,
    uc.Atan: np.arctan,
    uc.Atan2: np.arctan2,
    uc.Erf: _erf,
}


def value_if_uniform(expr: Expr) -> float | None:
    """Return the present value of an expression, or None if it varies in space."""
    if isinstance(expr, uc.Condition) or not all(map(is_uniform, atoms(expr))):
        return None
    program = Program(expr, None)
    with np.errstate(all="ignore"):
        return float(program.value()) if program.supported else None


class Program:
    """An expression as a list of NumPy calls.

    The largest subexpressions that are free of `variable` and vary in space become `fields`,
    which the caller supplies at its points. Its Constants are arguments too.
    """

    def __init__(self, expr: Expr, variable: Expr) -> None:
        order = nodes(expr)
        varying, local = {variable}, set()
        for node in order:
            children = operands(node)
            if any(child in varying for child in children):
                varying.add(node)
            elif any(c in local for c in children) if children else not is_uniform(node):
                local.add(node)
        local -= varying
        self.fields: list[Expr] = []
        self._uniform: list[tuple[int, Expr]] = []
        self._field_slots: list[int] = []
        self._calls: list[tuple[int, Callable[..., Value], list[int]]] = []
        self.supported = True
        """False if the expression uses a function that NumPy cannot differentiate."""
        slots = {variable: 0}

        def compile_node(node: Expr) -> int:
            if node in slots:
                return slots[node]
            slot = slots[node] = len(slots)
            if node in local and not isinstance(node, uc.Condition):
                self.fields.append(node)
                self._field_slots.append(slot)
            elif not operands(node):
                self._uniform += [] if is_number(node) else [(slot, node)]
            elif type(node) in _NUMPY:
                arguments = [compile_node(child) for child in operands(node)]
                self._calls.append((slot, _NUMPY[type(node)], arguments))
            else:
                self.supported = False
            return slot

        self._result = compile_node(expr)
        self._numbers = [None, *(float(a) if is_number(a) else None for a in [*slots][1:])]

    def constants(self) -> list[float]:
        """Return the values that its Constants have now."""
        return [present_value(atom) for _, atom in self._uniform]

    def __call__(self, x: Value, *data: Value) -> Value:
        """Evaluate it for the variable, the constants and then the fields."""
        values, slots = [x, *self._numbers[1:]], [slot for slot, _ in self._uniform]
        for slot, datum in zip(slots + self._field_slots, data, strict=True):
            values[slot] = datum
        for slot, function, arguments in self._calls:
            values[slot] = function(*(values[i] for i in arguments))
        return values[self._result]

    def value(self) -> Value:
        """Evaluate an expression that has neither a variable nor a field."""
        return self(None, *self.constants())
