"""The members of a SNES that PETSc leaves to its own solvers, and has no accessors for.

No offset is assumed. Marks are set on a new SNES through the setters that do exist, and a group of
members is where all its marks are found.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from petsc4py import PETSc

from ..errors import AuxFlowError
from . import native
from .native import Int, Pointer, Real

_MOST_BYTES = 4096
"""A SNES is smaller than this."""
_MARKS = 0x5EED1, 0x5EED2
"""No other member has these values."""
_Test = ctypes.PYFUNCTYPE(ctypes.c_int, Pointer, Int, Real, Real, Real, Pointer, Pointer)


class Operations(ctypes.Structure):
    """The functions of its type, and the user's that are not kept on the DM."""

    _fields_ = [
        *((name, Pointer) for name in ("update", "converged", "convergeddestroy")),
        *((name, Pointer) for name in ("setup", "solve")),
        ("others", 6 * Pointer),
        ("computevariablebounds", Pointer),
    ]


class Counts(ctypes.Structure):
    """What a solver reports of its last step."""

    _fields_ = [
        *((name, Int) for name in ("nfuncs", "iter", "linear_its")),
        *((name, Real) for name in ("norm", "ynorm", "xnorm")),
    ]


class Failures(ctypes.Structure):
    """What has gone wrong in a solve, and on this rank in the last call of a user's function."""

    _fields_ = [
        *((name, Int) for name in ("steps", "most_steps", "linear", "most_linear")),
        *((f"{name}_domain", ctypes.c_bool) for name in ("function", "objective", "jacobian")),
    ]


Group = TypeVar("Group", Operations, Counts, Failures)


def of(snes: PETSc.SNES, kind: type[Group]) -> Group:
    """Return a group of members, which can be read and written for as long as the SNES lives."""
    return kind.from_address(snes.handle + _offsets()[kind])


@functools.cache
def _offsets() -> dict[type, int]:
    snes, (a, b) = PETSc.SNES().create(PETSc.COMM_SELF), _MARKS
    native.call("SNESSetUpdate", snes, Pointer(a))
    native.call("SNESVISetComputeVariableBounds", snes, Pointer(b))
    snes.setIterationNumber(a), snes.setFunctionNorm(b)
    snes.setMaxStepFailures(b), snes.setMaxKSPFailures(a)
    native.call("SNESSetFunctionDomainError", snes)
    native.call("SNESSetJacobianDomainError", snes)
    domains = {"function_domain": True, "objective_domain": False, "jacobian_domain": True}
    marks: dict[type[ctypes.Structure], dict[str, int]] = {
        Operations: {"update": a, "computevariablebounds": b},
        Counts: {"iter": a, "norm": b},
        Failures: {"most_steps": b, "most_linear": a, **domains},
    }
    offsets: dict[type, int] = {kind: _find(snes, kind, values) for kind, values in marks.items()}
    snes.destroy()
    return offsets


def _find(snes: PETSc.SNES, kind: type[ctypes.Structure], marks: dict[str, int]) -> int:
    for offset in range(0, _MOST_BYTES, ctypes.alignment(kind)):
        group = kind.from_address(snes.handle + offset)
        if all(getattr(group, name) == mark for name, mark in marks.items()):
            return offset
    raise AuxFlowError("The SNES of this release of PETSc has a layout that AuxFlow does not know.")


def invoke(address: int, *arguments: PETSc.Object | int) -> None:
    """Call one of the operations."""
    given = [Pointer(a.handle) if isinstance(a, PETSc.Object) else Int(a) for a in arguments]
    if code := ctypes.PYFUNCTYPE(ctypes.c_int, *map(type, given))(address)(*given):
        raise PETSc.Error(code)


@functools.cache
def newtonls() -> Operations:
    """Return the operations of that type. They keep no data of their own, so they suit any SNES."""
    snes = PETSc.SNES().create(PETSc.COMM_SELF)
    snes.setType("newtonls")
    operations = Operations.from_buffer_copy(of(snes, Operations))
    snes.destroy()
    return operations


def has_own_test(snes: PETSc.SNES) -> bool:
    """Tell whether the test of convergence is another than PETSc's, from Python, C or an option."""
    return bool(of(snes, Operations).converged != newtonls().converged)


@contextmanager
def watching(snes: PETSc.SNES, watch: Callable[[int, float], None]) -> Iterator[None]:
    """After each test of convergence, pass its iteration and its residual norm to a function."""
    operations, errors = of(snes, Operations), list[BaseException]()
    own = operations.converged

    def test(
        handle: int, iteration: int, xnorm: float, ynorm: float, fnorm: float, *rest: int
    ) -> int:
        try:
            if code := _Test(own)(handle, iteration, xnorm, ynorm, fnorm, *rest):
                raise PETSc.Error(code)
            watch(iteration, fnorm)
        except BaseException as error:  # which ctypes would only print
            errors.append(error)
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_INNER)
        return 0

    callback = _Test(test)
    operations.converged = ours = ctypes.cast(callback, Pointer).value
    try:
        yield
    finally:
        if operations.converged == ours:
            operations.converged = own
    if errors:
        raise errors.pop()
