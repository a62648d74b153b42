"""The arrays in which AIJ, BAIJ and nested matrices keep this rank's rows."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..numerics import Array, Index
from . import native
from .native import array_at

_KINDS = {"aij": "AIJ", "baij": "BAIJ"}


class Sheet(NamedTuple):
    """A sequential matrix inside a block: that of this rank's own columns, or the other."""

    handle: ctypes.c_void_p
    kind: str
    block: PETSc.Mat
    place: tuple[int, ...]
    """That of the block in its nest."""
    far: Index | None
    """The global numbers of the other's columns, in units of its width."""
    width: int
    size: int
    """The number of its values."""

    def rows_of(self, rows: Index) -> Index:
        """Return where some global rows of the block are in it, or -1."""
        return _local(rows, *self.block.getOwnershipRange())

    def columns_of(self, columns: Index) -> Index:
        """The same for columns."""
        if self.far is None:
            return _local(columns, *self.block.getOwnershipRangeColumn())
        nodes, within = np.divmod(columns, self.width)
        at = np.searchsorted(self.far, nodes)
        is_there = np.r_[self.far, -2][at] == nodes
        return np.where(is_there, at * self.width + within, -1).astype(np.int32)

    @contextmanager
    def structure(self) -> Iterator[list[Index]]:
        """Lend where each of its rows starts, and the columns, in units of its width."""
        count, starts, columns = native.Int(), *(ctypes.POINTER(native.Int)() for _ in range(2))
        flags = native.Int(0), ctypes.c_bool(False), ctypes.c_bool(self.kind == "BAIJ")
        given = *flags, *map(ctypes.byref, (count, starts, columns, ctypes.c_int()))
        native.call("MatGetRowIJ", self.handle, *given)
        parts = array_at(starts, count.value + 1), array_at(columns, self.size // self.width**2)
        yield [part.astype(np.int32, copy=False) for part in parts]
        native.call("MatRestoreRowIJ", self.handle, *given)

    @contextmanager
    def values(self) -> Iterator[Array]:
        """Lend its values, to be changed."""
        data = ctypes.POINTER(native.Real)()
        native.call(f"MatSeq{self.kind}GetArray", self.handle, ctypes.byref(data))
        yield array_at(data, self.size)
        native.call(f"MatSeq{self.kind}RestoreArray", self.handle, ctypes.byref(data))
        self.block.stateIncrease()


def blocks_of(matrix: PETSc.Mat) -> dict[tuple[int, ...], PETSc.Mat]:
    """Return those of a nest by their places, or else the matrix as its only one."""
    if matrix.getType() != "nest":
        return {(0, 0): matrix}
    places = product(*map(range, matrix.getNestSize()))
    return {place: block for place in places if (block := matrix.getNestSubMatrix(*place))}


def is_sparse(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix is made of sheets alone."""
    return all(block.getType()[3:] in _KINDS for block in blocks_of(matrix).values())


def sheets_of(matrix: PETSc.Mat) -> Iterator[Sheet]:
    """Yield those of an assembled matrix. They serve until its pattern changes."""
    for place, block in blocks_of(matrix).items():
        kind, own = _KINDS[block.getType()[3:]], native.Pointer(block.handle)
        width, parts = block.getBlockSize() if kind == "BAIJ" else 1, [(own, None)]
        if block.getType().startswith("mpi"):
            other, far, count = native.Pointer(), ctypes.POINTER(native.Int)(), native.Int()
            native.call(f"MatMPI{kind}GetSeq{kind}", block, *map(ctypes.byref, (own, other, far)))
            native.call("MatGetSize", other, None, ctypes.byref(count))
            parts.append((other, array_at(far, count.value // width).copy()))
        for handle, columns in parts:
            facts = (native.Real * 10)()  # a MatInfo, whose third is nz_used
            native.call("MatGetInfo", handle, PETSc.Mat.InfoType.LOCAL, facts)
            yield Sheet(handle, kind, block, place, columns, width, int(facts[2]))


def positions_in(matrix: PETSc.Mat) -> tuple[Index, Index]:
    """Return for each owned row the number of its block, and its global row in that."""
    start, end = matrix.getOwnershipRange()
    numbers, rows = np.zeros(end - start, np.intp), np.arange(start, end)
    for number, part in enumerate(matrix.getNestISs()[0] if matrix.getType() == "nest" else ()):
        own = part.indices - start
        before = matrix.comm.tompi4py().exscan(own.size) or 0
        numbers[own], rows[own] = number, before + np.arange(own.size)
    return numbers, rows


def _local(numbers: Index, start: int, end: int) -> Any:
    return np.where((numbers >= start) & (numbers < end), numbers - start, -1).astype(np.int32)
