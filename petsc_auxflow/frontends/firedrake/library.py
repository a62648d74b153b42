"""What the reading of UFL has to be told about Firedrake."""

from functools import partial
from typing import Any

import firedrake

from ...forms.detect import Library
from ...forms.terminals import uniform_value
from .points import can_hold_points, field_sizes, with_explicit_degree


def library_for(u: Any, parameters: Any, skew: frozenset[Any]) -> Library:
    """Describe an unknown's space, and the integrals that can be lifted."""
    explicit = partial(with_explicit_degree, parameters=parameters)
    return Library(field_sizes(u), can_hold_points, explicit, skew)


@uniform_value.register(firedrake.Constant)
def _value_of_constant(constant: Any) -> Any:
    return constant.dat.data_ro


@uniform_value.register(firedrake.Function)
def _value_of_function(function: Any) -> Any:
    return function.dat.data_ro if function.ufl_element().family() == "Real" else None
