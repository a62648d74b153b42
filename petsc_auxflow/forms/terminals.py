"""The values of terminals. A front end registers its own library's classes."""

from functools import singledispatch

import numpy as np

from ..numerics import Array
from .scalarise import Expr, is_number, terminal


@singledispatch
def uniform_value(source: Expr) -> Array | None:
    """Return the present array of a terminal that has one value everywhere, or else None."""
    return None


def is_uniform(atom: Expr) -> bool:
    """Tell whether an atom has one value everywhere: a number, a Constant or a Real Function."""
    return is_number(atom) or uniform_value(terminal(atom)[0]) is not None


def present_value(atom: Expr) -> float:
    """Return the value that a uniform atom has now."""
    if is_number(atom):
        return float(atom)
    source, component, _ = terminal(atom)
    return float(np.asarray(uniform_value(source)).reshape(source.ufl_shape)[component].real)


def position_of(atom: Expr) -> int:
    """Return the number of an atom's component, among all those of its Function."""
    source, component, _ = terminal(atom)
    return int(np.ravel_multi_index(component, source.ufl_shape)) if component else 0


def field_of(atom: Expr, sizes: list[int]) -> int:
    """Return the number of an atom's field, in a space whose fields have these value sizes."""
    position = position_of(atom) if len(sizes) > 1 else 0
    return next(number for number in range(len(sizes)) if position < sum(sizes[: number + 1]))


def axis_of(atom: Expr) -> int | None:
    """Return 0 for a value, 1 + d for a derivative along the axis d, and None for a higher one."""
    order = terminal(atom)[2]
    return None if order > 1 else order and 1 + int(atom.ufl_operands[1][-1])
