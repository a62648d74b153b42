"""Small services of PETSc and MPI that the plug-ins share."""

import functools
import os
import platform
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..numerics import Array, Index, Mask
from . import native

SUPPORTED = {
    "PETSc": ((3, 25), (3, 26)),
    "Firedrake": ((2026, 4), (2026, 10)),
    "DOLFINx": ((0, 11), (0, 11)),
}
"""The oldest and the newest release series that the package is tested with."""

_SAID: set[str] = set()

NULL_SPACES = ("NullSpace", "TransposeNullSpace", "NearNullSpace")
"""The kinds that a Mat has a getter and a setter for."""


def check_version(name: str, version: tuple[int, ...]) -> None:
    """Refuse an older release of a library, and warn of a newer one."""
    found, oldest, newest = (".".join(map(str, v)) for v in (version, *SUPPORTED[name]))
    if version[:2] < SUPPORTED[name][0]:
        raise AuxFlowError(f"petsc-auxflow needs {name} {oldest}, but this is {name} {found}.")
    if version[:2] > SUPPORTED[name][1]:
        warnings.warn(f"petsc-auxflow is tested with {name} {newest}, not {found}.", stacklevel=2)


def check_petsc() -> None:
    """Refuse a PETSc that the package cannot work with."""
    with with_error_text():
        if PETSc.ScalarType is not np.float64:
            raise AuxFlowError("petsc-auxflow needs a PETSc with real, double-precision scalars.")
        check_version("PETSc", PETSc.Sys.getVersion())


@functools.cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


@contextmanager
def event(name: str) -> Iterator[None]:
    """Time a block under a name in -log_view."""
    with _event(name):
        yield


@contextmanager
def entered(comm: PETSc.Comm) -> Iterator[None]:
    """Run a call from PETSc. In parallel, the objects that it drops are freed only on request."""
    with with_error_text(), np.errstate(all="ignore"), native.without_traps():
        yield
    if comm.size == PETSc.COMM_WORLD.size > 1:
        # PetscFinalize hangs if PETSc's communicator has died with its last object on some ranks
        # only, which the collector's timing can bring about. This viewer lives to the end.
        PETSc.Viewer.STDOUT(comm)
    PETSc.garbage_cleanup(comm)


@contextmanager
def with_error_text() -> Iterator[None]:
    """Make the text of an error the end of the traceback that PETSc raises from it."""
    try:
        yield
    except AuxFlowError as error:
        native.begin_traceback(str(error))
        raise


@contextmanager
def lent(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Let the preconditioners that PETSc calls within a block see a value."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def global_rows(mask: Mask, like: PETSc.Mat | PETSc.Vec) -> Index:
    """Return the global numbers of the owned rows that are marked."""
    return (np.flatnonzero(mask) + like.getOwnershipRange()[0]).astype(PETSc.IntType)


def has_entries(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix is stored, and so can be changed entry by entry."""
    return str(matrix.getType()).endswith(("aij", "dense", "nest", "is"))


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a matrix of that type, which may be the matrix itself."""
    is_aij = matrix.getType() in ("seqaij", "mpiaij")
    return matrix if is_aij else matrix.convert("aij", PETSc.Mat())


def product(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """Multiply an array by a matrix."""
    given, found = matrix.createVecs()[:: -1 if transposed else 1]
    given.array_w[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(given, found)
    result = found.array_r.copy()
    given.destroy(), found.destroy()
    return result


def copy_null_spaces(source: PETSc.Mat, target: PETSc.Mat, keep: bool = False) -> None:
    """Give a matrix those that another has. It keeps its own of other kinds only if asked to."""
    for kind in NULL_SPACES:
        if (found := getattr(source, f"get{kind}")()) or not keep:
            getattr(target, f"set{kind}")(found)
    is_nested = keep and source.getType() == target.getType() == "nest"
    for i in range(source.getNestSize()[0] if is_nested else 0):
        if block := source.getNestSubMatrix(i, i):
            copy_null_spaces(block, target.getNestSubMatrix(i, i), keep)


@contextmanager
def with_options(
    prefix: str | None, options: Mapping[str, str], *, override: bool = False
) -> Iterator[None]:
    """Put options into PETSc's database for a while: those that it lacks, or all of them."""
    database = PETSc.Options()
    present = {name.lower(): value for name, value in database.getAll().items()}
    named = {f"{prefix or ''}{name}".lower(): value for name, value in options.items()}
    added = [name for name in named if override or name not in present]
    try:
        for name in added:
            database[name] = named[name] or None
        yield
    finally:
        for name in added:
            del database[name]
            if name in present:
                database[name] = present[name]
                database.hasName(name)  # which marks it as used


def with_fast_products(matrix: PETSc.Mat) -> AbstractContextManager[None]:
    """Have GAMG form a serial PᵀAP by two products, which is faster than PETSc's default.

    The option has no prefix, and other kinds of matrix refuse this value.
    """
    is_serial = matrix.getType() == "seqaij"
    return with_options(None, {"matptap_via": "rap"}) if is_serial else nullcontext()


def attached(snes: PETSc.SNES, name: str) -> Any:
    """Return what `attach`, or PetscObjectCompose in C, has put on a SNES, or None."""
    value = snes.getAttr(f"auxflow_{name}")
    return value if value is not None else snes.query(f"auxflow_{name}") or None


def memory_of(comm: MPI.Comm) -> int:
    """Return the bytes that the ranks' machines have, or that a batch system allows them."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.rpartition(":")[2].lstrip("/"))
            for group in (own, *own.parents):
                for file in (
                    root / group / "memory.max",
                    root / "memory" / group / "memory.limit_in_bytes",
                ):
                    with suppress(OSError, ValueError):  # which is what "max" is
                        limits.append(int(file.read_text()))
    return sum(dict(comm.allgather((platform.node(), min(limits)))).values())


def print_lines(viewer: PETSc.Viewer, lines: Iterable[str]) -> None:
    """Write lines to a viewer, if it is one for text."""
    if viewer.getType() == PETSc.Viewer.Type.ASCII:
        for line in lines:
            viewer.printfASCII(f"  {line}\n")


def report(comm: PETSc.Comm, message: str) -> None:
    """Write one line to standard error, from the first rank."""
    if comm.rank == 0:
        print(message, file=sys.stderr, flush=True)


def say_once(comm: MPI.Comm, message: str) -> None:
    """Report a message, unless this process has done so before."""
    if message not in _SAID:
        _SAID.add(message)
        report(comm, message)


def raise_together(comm: PETSc.Comm, message: str | None) -> None:
    """Raise an error on every rank if any rank has a message."""
    mpi = comm.tompi4py()
    first = mpi.allreduce(mpi.size if message is None else mpi.rank, op=min)
    if first < mpi.size:
        raise AuxFlowError(mpi.bcast(message, root=first))


@contextmanager
def as_vec(like: PETSc.Vec, values: Array | float) -> Iterator[PETSc.Vec]:
    """Lend a new Vec. In parallel, one that was merely dropped would only be queued to be freed."""
    vector = like.duplicate()
    try:
        vector.array_w[:] = values
        yield vector
    finally:
        vector.destroy()
