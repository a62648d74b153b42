"""Lines of nodes across flat cells, and the entries of a matrix that join the nodes of a line.

A point smoother cannot reduce an error that is smooth along a cell's short edge and rough along
its long ones. One that solves for a whole line at once can. Lines follow the mesh's short edges,
so they need be neither straight nor vertical, and they cross from rank to rank. Where cells are
long in one direction alone, as in a pipe, a line is a whole section.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...numerics import Array, Index
from ...numerics.points import Ranks
from ...petsc.blocks import rows_of
from ...petsc.storage import block_size, sheets_of
from .entries import block_entries, pattern
from .space import Space, matrix_of, values_at

_SHORT, _THIN = 1 / 5, 1 / 3
"""An edge is short below the first share of its cell's diameter, or below the second if a whole
face is so small. Point smoothers are faster above."""
_LARGEST_SECTION = 2000
"""The vertices of a section through long cells. Its factor then costs a few times the matrix."""
_SAME = 1e-13
"""Marks in (0, 1) that differ by less are those of one line. Two lines in one do no harm."""
_NO_TIE = 2**0.5 - 1
"""Rounds a mean of ranks, which is a simple fraction, in the same way despite its round-off."""
_CHUNK = 2**22
"""The blocks that are compared at once, which bounds the memory."""


class VertexLines(NamedTuple):
    """The lines of the mesh."""

    firsts: Index
    """For each owned vertex, the least number among those of its line."""
    share: float = 0.0
    """That of all vertices which are not alone on their lines."""
    length: float = 1.0
    """The mean number of vertices on a line."""


def vertex_lines(space: Space, comm: PETSc.Comm) -> VertexLines:
    """Join the vertices along short edges. In a web that is too large, each keeps its two best."""
    ranks, count = Ranks(comm.tompi4py()), len(space.vertices)
    start = comm.tompi4py().exscan(count) or 0
    own = np.arange(start, start + count)
    edges = _short_edges(space)
    if not ranks.any(edges[0].size > 0):
        return VertexLines(own)
    rows, others, places = _by_length(edges, count, comm)
    lines = _joined(own, rows, others, comm)
    sizes = PETSc.Vec().createMPI((count, None), comm=comm)
    sizes.setValues(lines.astype(PETSc.IntType), np.ones(count), addv=True)
    sizes.assemble()
    if ranks.any(is_web := values_at(sizes.array_r, lines, comm) > _LARGEST_SECTION):
        nearest = np.column_stack([own, own])
        nearest[rows[places < 2], places[places < 2]] = others[places < 2]
        is_mutual = sum(values_at(column, others, comm) == own[rows] for column in nearest.T) > 0
        is_kept = ~is_web[rows] | (is_mutual & (places < 2))
        lines = _joined(own, rows := rows[is_kept], others[is_kept], comm)
    linked, number, total = ranks.total(np.unique(rows).size, np.sum(lines == own), count)
    return VertexLines(lines, linked / total, total / number)


def _joined(own: Index, rows: Index, others: Index, comm: PETSc.Comm) -> Index:
    """Return for each owned vertex the least number that links lead to from it."""
    ranks, start, count = Ranks(comm.tompi4py()), own[:1].sum(), own.size
    is_local = (others >= start) & (others < start + count)
    ends = rows[is_local], others[is_local] - start
    pieces = connected_components(sparse.coo_array((np.ones(ends[0].size), ends), (count, count)))
    lines, before = own, own + 1
    while ranks.any(lines != before):  # once for each time that a line changes its rank
        least = np.full(pieces[0], np.iinfo(own.dtype).max)
        np.minimum.at(least, pieces[1], lines)
        np.minimum.at(least, pieces[1][rows], values_at(lines, others, comm))
        lines, before = least[pieces[1]], lines
    return lines


def _short_edges(space: Space) -> tuple[Index, Index, Array]:
    """Return both ends and the length of each, once for each cell that finds it short."""
    a, b = np.transpose(list(combinations(range(space.cells.shape[1]), 2)))
    lengths = np.linalg.norm(space.corners[:, a] - space.corners[:, b], axis=2)
    shares = lengths / lengths.max(axis=1, keepdims=True)
    is_needle = np.sum(shares < _THIN, axis=1, keepdims=True) >= space.cells.shape[1] - 1
    is_short = shares < np.where(is_needle, _THIN, _SHORT)
    return space.cells[:, a][is_short], space.cells[:, b][is_short], lengths[is_short]


def _by_length(edges: tuple[Index, Index, Array], count: int, comm: PETSc.Comm) -> list[Index]:
    """Return for each edge of an owned vertex its row, its other end, and how many are shorter."""
    a, b, lengths = edges
    graph = pattern(count, 1, np.concatenate([a, b]), np.concatenate([b, a]), comm)
    graph.setValuesCOO(np.tile(lengths, 2))
    sums = rows_of(graph)
    graph.setValuesCOO(np.ones(2 * lengths.size))
    rows = np.repeat(np.arange(count), np.diff(sums.indptr))
    order = np.lexsort((sums.data / rows_of(graph).data, rows))
    return [rows, sums.indices[order].astype(np.intp), np.arange(rows.size) - sums.indptr[rows]]


class Lines:
    """The part of a matrix within the lines, and the whole lines that this rank solves for.

    Two nodes are on one line if they have the same weights for each line of vertices. So the
    interpolant of a random mark for each of those tells the lines apart, at any degree.
    """

    def __init__(self, matrix: PETSc.Mat, space: Space, lines: Index) -> None:
        comm, size, mpi = matrix.comm, block_size(matrix), matrix.comm.tompi4py()
        random = np.random.default_rng(comm.rank).random(lines.size)
        weights = matrix_of(space.weights, lines.size, comm)
        given, found = weights.createVecs()

        def interpolated(values: Array) -> Array:
            given.array_w[:] = values_at(values, lines, comm)
            weights.mult(given, found)
            return space.per_row(found.array_r)

        marks = interpolated(random)[::size]
        solvers = (interpolated(np.full(lines.size, float(comm.rank))) + _NO_TIE).astype(int)
        own = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
        rows = np.concatenate(mpi.alltoall([own[solvers == rank] for rank in range(comm.size)]))
        self.rows = PETSc.IS().createGeneral(rows, PETSc.COMM_SELF)
        self._kept, places = [], []
        first = matrix.getOwnershipRange()[0] // size
        for part in sheets_of(matrix):
            nodes, others = part.rows(), values_at(marks, numbers := part.numbers(), comm)
            chunks = (slice(at, at + _CHUNK) for at in range(0, nodes.size + 1, _CHUNK))
            is_kept = [abs(marks[nodes[at]] - others[part.columns[at]]) < _SAME for at in chunks]
            self._kept.append(kept := np.flatnonzero(np.concatenate(is_kept)))
            places.append(block_entries(first + nodes[kept], numbers[part.columns[kept]], size))
        rows, columns = map(np.concatenate, zip(*places, strict=True))
        self.matrix = pattern(own.size, 1, rows, columns, comm)

    def update(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the part within the lines, for the present values of the matrix."""
        parts = zip(sheets_of(matrix), self._kept, strict=True)
        values = [part.tiles()[kept] for part, kept in parts]
        self.matrix.setValuesCOO(np.concatenate(values).ravel())
        return self.matrix
