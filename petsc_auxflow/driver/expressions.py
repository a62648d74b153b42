"""Turn the text of a load or a boundary value into UFL. Nothing is passed to `eval`."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import ufl

from ..errors import AuxFlowError, suggestion

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
}
_COMPARISONS = {ast.Lt: ufl.lt, ast.LtE: ufl.le, ast.Gt: ufl.gt, ast.GtE: ufl.ge}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "exp", "sqrt", "tanh", "atan2")},
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
}
_LONGEST = 2000


def parse_expression(text: str, coordinates: Any, components: int, option: str) -> Any:
    """Return a scalar, or for `components` > 0 a vector written with commas, in x, y and z."""
    names = {"pi": math.pi, **dict(zip("xyz", coordinates, strict=False))}

    def convert(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if math.isfinite(value):
                return float(value)
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.Name(id=name):
                raise ValueError(f"unknown name {name}. Use {', '.join(names)}")
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](convert(node.left), convert(node.right))
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](convert(node.operand))
            case ast.Compare(ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                sides = (ufl.as_ufl(convert(side)) for side in (node.left, right))
                return ufl.conditional(_COMPARISONS[type(op)](*sides), 1.0, 0.0)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in _FUNCTIONS:
                    raise ValueError(f"unknown function {name}. {suggestion(name, _FUNCTIONS)}")
                return _FUNCTIONS[name](*map(convert, node.args))
        raise ValueError(f"{ast.unparse(node)} is not arithmetic")

    try:
        if len(text) > _LONGEST:
            raise ValueError(f"it is longer than {_LONGEST} characters")
        tree = ast.parse(text.strip().lower().replace("^", "**"), mode="eval").body
        parts = [
            convert(p) for p in (tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree])
        ]
        if any(
            isinstance(p, complex) or (isinstance(p, float) and not math.isfinite(p)) for p in parts
        ):
            raise ValueError("its value is not a finite real number")
    except SyntaxError:
        raise AuxFlowError(f"-{option} {text!r}: not a valid expression.") from None
    except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
        raise AuxFlowError(f"-{option} {text[:80]!r}: {str(error).rstrip('.')}.") from None
    if len(parts) == 1 and parts[0] == 0:
        parts *= components or 1
    if len(parts) != (components or 1):
        expected = f"{components} components, separated by commas" if components else "one value"
        raise AuxFlowError(f"-{option} {text!r}: expected {expected}.")
    return ufl.as_vector(parts) if components else ufl.as_ufl(parts[0])
