"""A user's pointwise functions, as points.c calls them: in PETSc's loops, and at recorded points.

So AuxFlow never evaluates a field itself. Whatever PETSc hands to a function, be it an auxiliary
field, a constant or a time derivative, is recorded while the user's own residual runs.
"""

import ctypes
import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import addressof, c_double, c_long
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics import Array, Index
from ...numerics.compiled.build import Module, module_of
from ...numerics.dual import Dual, Value, slope_of, value_of
from ...petsc.native import Int, Pointer
from ..tables.cells import Uncovered

WIDEST, MOST_FUNCTIONS, HOOKS = 27, 16, 128
"""The most entries of a gradient, functions under one key, and keys that are replaced at once."""
_LIMITS = {"MOST_FIELDS": 64, "MOST_CONSTANTS": 1024}
_SPARE = 4096
"""Room after the records and after an output. PETSc's own arrays forgive those who overrun them."""
_FREE = list(range(HOOKS))


class Functions(ctypes.Structure):
    """Those under one key of a weak form, which add to the same output."""

    _fields_ = [
        *((name, c_long) for name in ("count", "is_jacobian", "outputs")),
        ("each", MOST_FUNCTIONS * Pointer),
    ]


class SampledLaw(ctypes.Structure):
    """A flux, and what is known of its viscosity. It has no rows until that has been found."""

    _fields_ = [
        ("flux", Functions),
        *((name, c_long) for name in ("field", "rows", "probe")),
        *((name, c_double) for name in ("reach", "scale")),
        ("entries", WIDEST * WIDEST * c_double),
    ]

    @property
    def strain(self) -> Array:
        """L, which takes the gradient to the strain."""
        return np.frombuffer(self.entries).reshape(WIDEST, -1)[: self.rows, : self.flux.outputs]


class Role(IntEnum):
    """What a hook gives PETSc in place of the user's values."""

    OWN_FLUX, REST, TANGENT, COUPLING, LAGGED_COUPLING, PRECONDITIONER = range(6)


class Hook(ctypes.Structure):
    """What stands in for the functions under one key. The arrays have a value for each point."""

    _fields_ = [
        ("own", Functions),
        *((name, c_long) for name in ("role", "calls", "points")),
        *((name, Pointer) for name in ("law", "record", "m", "k", "g", "c")),
    ]


@functools.cache
def kernels() -> Module:
    """Return points.c, or raise `Unbuilt`."""
    limits = _LIMITS | {"WIDEST": WIDEST, "MOST_FUNCTIONS": MOST_FUNCTIONS, "HOOKS": HOOKS}
    limits["SPARE"] = _SPARE
    macros = limits | {"INT": "int" if ctypes.sizeof(Int) == 4 else "long"}
    lines = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    return module_of(lines + Path(__file__).with_name("points.c").read_text())


def functions_in(listed: Any, outputs: int, is_jacobian: bool = False) -> Functions:
    """Copy a list of pointers out of a weak form."""
    if len(listed) > MOST_FUNCTIONS:
        raise Uncovered(f"one key has more than {MOST_FUNCTIONS} functions")
    own = tuple(filter(None, listed))
    return Functions(len(own), is_jacobian, outputs, own)


@contextmanager
def hooked(hooks: Sequence[tuple[Any, Hook]]) -> Iterator[None]:
    """Put hooks into some lists of a weak form, and the user's pointers back whatever happens."""
    if len(hooks) > len(_FREE):
        raise Uncovered(f"its laws enter more than {HOOKS} pointwise functions")
    with ExitStack() as stack:
        for listed, hook in hooks:
            stack.callback(_FREE.append, slot := _FREE.pop())
            stack.callback(listed.__setitem__, slice(None), listed[:])
            first, idle = (kernels().call("stand_in", slot, a) for a in (addressof(hook), 0))
            listed[:] = [first] + [idle] * (len(listed) - 1)
        yield


class Arguments:
    """The arguments that one flux got at each point, in one evaluation of the residual."""

    def __init__(self, law: SampledLaw, dim: int) -> None:
        self.law, self.dim = law, dim
        self._head = np.zeros(kernels().call("record_size") // 8 + 1, np.int64)
        self.address, self.rows = self._head.ctypes.data, np.empty((0, 0))

    def close(self) -> None:
        """Take the rows over, once PETSc's loop has ended."""
        size, width = max(int(self._head[1]), 0), int(self._head[2])
        kernels().call("keep", self.address, memory := np.zeros(size * width + _SPARE))
        self.rows = memory[: size * width].reshape(size, width)

    @property
    def gradients(self) -> Array:
        """Those of the flux's own field."""
        start, size = self._head[3], self.law.flux.outputs
        return self.rows[:, start : start + size].reshape(-1, size)

    def values(self, component: int) -> Array:
        """Return the place of one component of u, counted over all fields."""
        return self.rows[:, self._head[4] + component] if self.rows.size else np.empty(0)

    def fluxes(self, at: Index, gradients: Array, is_rest: bool = False) -> Array:
        """Return the flux at some points for other gradients, or what it has beside the law."""
        given = np.broadcast_to(gradients, (len(at), self.law.flux.outputs)).astype(float, "C")
        result, places = np.empty_like(given), at.astype(np.int64)
        arguments = addressof(self.law), self.address, is_rest, len(at), places, given, result
        kernels().call("fluxes", *arguments)
        return result

    def viscosity(self, c: Value, at: Array) -> Value:
        """Be the viscosity of a `TermLaw`, whose data are the numbers of the points."""
        value, at = (np.array(a, float) for a in np.broadcast_arrays(value_of(c), at))
        mu, power, slopes = np.empty_like(value), np.empty_like(value), isinstance(c, Dual)
        given = addressof(self.law), self.address, at.size, at, value, mu, slopes, power
        kernels().call("viscosities", *given)
        return Dual(mu, mu * power * (slope_of(c) / value)) if slopes else mu
