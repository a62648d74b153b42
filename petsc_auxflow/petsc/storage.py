"""The arrays in which AIJ, BAIJ and nested matrices keep this rank's rows.

petsc4py would copy them row by row, which takes as long as several cycles of multigrid.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, byref
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..numerics import Array, Index
from .native import Int, Pointer, Real, array_at, call

TYPES = ("seqaij", "mpiaij", "seqbaij", "mpibaij")


class Sheet(NamedTuple):
    """A sequential matrix inside a block: that of this rank's own columns, or the other.

    It is made of square tiles, which for AIJ are single entries. Its indices count tiles.
    """

    handle: ctypes.c_void_p
    kind: str
    block: PETSc.Mat
    place: tuple[int, ...]
    """That of the block in its nest."""
    width: int
    starts: Index
    columns: Index
    far: Index | None
    """The global numbers of the other's columns."""

    @property
    def size(self) -> int:
        """The number of its values."""
        return self.columns.size * self.width**2

    def numbers(self) -> Index:
        """Return the global number of each of its columns."""
        ends = (end // self.width for end in self.block.getOwnershipRangeColumn())
        return np.arange(*ends) if self.far is None else self.far

    def rows(self) -> Index:
        """Return the owned row of each tile."""
        counts = np.diff(self.starts)
        return np.repeat(np.arange(counts.size, dtype=counts.dtype), counts)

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

    def tiles(self) -> Array:
        """Return a row for each tile, which has it column by column. It is not a copy."""
        getter = "MatSeqAIJGetArrayRead" if self.kind == "AIJ" else "MatSeqBAIJGetArray"
        call(getter, self.handle, byref(data := POINTER(Real)()))
        return array_at(data, self.size).reshape(-1, self.width**2)

    @contextmanager
    def values(self) -> Iterator[Array]:
        """Lend its values, to be changed."""
        call(f"MatSeq{self.kind}GetArray", self.handle, byref(data := POINTER(Real)()))
        yield array_at(data, self.size)
        call(f"MatSeq{self.kind}RestoreArray", self.handle, byref(data))
        self.block.stateIncrease()


def block_size(matrix: PETSc.Mat) -> int:
    """Return the width of the tiles that a matrix is stored in."""
    return int(matrix.getBlockSize()) if "baij" in matrix.getType() else 1


def blocks_of(matrix: PETSc.Mat) -> dict[tuple[int, ...], PETSc.Mat]:
    """Return those of a nest by their places, or else the matrix as its only one."""
    if matrix.getType() != "nest":
        return {(0, 0): matrix}
    places = product(*map(range, matrix.getNestSize()))
    return {place: block for place in places if (block := matrix.getNestSubMatrix(*place))}


def is_sparse(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix is made of sheets alone."""
    return all(block.getType() in TYPES for block in blocks_of(matrix).values())


def sheets_of(matrix: PETSc.Mat) -> Iterator[Sheet]:
    """Yield those of an assembled matrix. They serve until its pattern changes."""
    for place, block in blocks_of(matrix).items():
        kind, width, own = block.getType()[3:].upper(), block_size(block), Pointer(block.handle)
        parts, count = [(own, None)], Int()
        if block.getType().startswith("mpi"):
            other, far = Pointer(), POINTER(Int)()
            call(f"MatMPI{kind}GetSeq{kind}", block, *map(byref, (own, other, far)))
            call("MatGetSize", other, None, byref(count))
            parts.append((other, array_at(far, count.value // width).copy()))
        flags = Int(0), ctypes.c_bool(False), ctypes.c_bool(width > 1)  # shift, symmetric, tiled
        for handle, numbers in parts:
            starts, columns = POINTER(Int)(), POINTER(Int)()
            call("MatGetRowIJ", handle, *flags, *map(byref, (count, starts, columns, Int())))
            ends = array_at(starts, count.value + 1)
            structure = ends, array_at(columns, ends[-1])
            yield Sheet(handle, kind, block, place, width, *structure, numbers)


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
