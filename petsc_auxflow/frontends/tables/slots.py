"""Add the blocks of a term into the values of a PETSc matrix, at places that are found once."""

from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...numerics import Array, Index, Mask
from ...petsc import storage
from ...petsc.storage import Sheet
from .cells import MOST_ENTRIES, CellTables, Uncovered


class _Blocks(NamedTuple):
    """Those of this rank's cells, or those that it receives."""

    nodes: NDArray[Any]
    """For each node and component, its block of a nest, and its row there or -1 if it is fixed."""
    owners: Index
    pairs: NDArray[np.int32]

    def wanted(self, rank: int) -> int:
        """Count the entries that belong in the rows of a rank."""
        free = np.count_nonzero(self.nodes[:, 1] >= 0, axis=1).astype(np.int32)
        own, (a, b) = free * (self.owners == rank), self.pairs.T
        return int(np.sum(own[a] * free[b] + own[b] * free[a], dtype=np.int64))


class Slots:
    """A block goes to the owners of its two nodes, who each take the entries of their own rows."""

    def __init__(self, cells: CellTables, matrix: PETSc.Mat, fixed: Mask) -> None:
        """Rows and columns that are `fixed` get nothing. All ranks raise `Uncovered`, or none."""
        self._finder, self._comm = cells.finder, matrix.comm.tompi4py()
        (numbers, rows), shape = storage.positions_in(matrix), cells.unknowns.shape
        both = numbers, np.where(fixed, -1, rows)
        nodes = np.stack([cells.at_nodes(a, -1).astype(int).reshape(shape) for a in both], axis=1)
        owners = np.searchsorted(cells.owners, cells.unknowns.max(axis=1), side="right") - 1
        owners[owners < 0] = self._comm.rank
        own = _Blocks(nodes, owners, cells.pattern().pairs)
        parts, end = (own, self._exchange(own)), 0
        self._targets = [np.full((len(a.pairs), 2 * shape[1] ** 2), -1, np.int32) for a in parts]
        self._sheets: list[Sheet] = []
        missing = sum(part.wanted(self._comm.rank) for part in parts)
        for sheet in storage.sheets_of(matrix):
            finds = map(partial(self._find, sheet, end), parts, self._targets)
            if end + sheet.size <= MOST_ENTRIES and (found := sum(finds)):
                missing, end = missing - found, end + sheet.size
                self._sheets.append(sheet)
        if self._comm.allreduce(missing):
            raise Uncovered("the matrix has no room for some entries")

    def _exchange(self, own: _Blocks) -> _Blocks:
        """Arrange to send blocks, and describe those that will be received."""
        comm = self._comm
        shared = np.flatnonzero((own.owners != comm.rank)[own.pairs].any(axis=1))
        ends = own.owners[own.pairs[shared]]
        is_sent = ends != comm.rank
        is_sent[:, 1] &= ends[:, 0] != ends[:, 1]
        ranks, blocks = ends[is_sent], shared[np.nonzero(is_sent)[0]]
        self._sent = blocks[np.argsort(ranks, kind="stable")]
        counts = np.bincount(ranks, minlength=comm.size)
        self._counts = counts, np.array(comm.alltoall(counts.tolist()))
        nodes, owners = (self._passed(a[own.pairs[self._sent]]) for a in own[:2])
        in_order = np.arange(owners.size, dtype=np.int32).reshape(-1, 2)
        return _Blocks(nodes.reshape(-1, *own.nodes.shape[1:]), owners.ravel(), in_order)

    def _passed(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send a row for each block that leaves, and return one for each that arrives."""
        (sent, received), width = self._counts, int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv((np.ascontiguousarray(rows), sent * width), (result, received * width))
        return result

    def _find(self, sheet: Sheet, offset: int, blocks: _Blocks, targets: NDArray[np.int32]) -> int:
        nodes, _, pairs = blocks
        rows, columns = (np.where(nodes[:, 0] == number, nodes[:, 1], -1) for number in sheet.place)
        rows, columns = sheet.rows_of(rows), sheet.columns_of(columns)
        if not (pairs.size and rows.max() >= 0 <= columns.max()):
            return 0
        structure = (a.astype(np.int32, copy=False) for a in (sheet.starts, sheet.columns))
        given = len(pairs), rows.shape[1], pairs, rows, columns, sheet.width, *structure
        return int(self._finder.call("find", *given, offset, targets))

    def add(self, blocks: Array) -> None:
        """Add the values of the pattern's blocks. The matrix is to be assembled afterwards."""
        parts = blocks, self._passed(blocks[self._sent])
        with ExitStack() as stack:
            arrays = [stack.enter_context(sheet.values()) for sheet in self._sheets]
            ends = np.cumsum([a.size for a in arrays], dtype=np.int64)
            places = np.array([a.ctypes.data for a in arrays], np.uintp)
            for values, targets in zip(parts, self._targets, strict=True):
                self._finder.call("add", values.size, values, targets, ends, places)
