"""The space of a preconditioner's matrix, from its DM or from that of the solve under way."""

from contextvars import ContextVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...linear.multigrid.space import Space, values_at
from ...numerics import HALF_DIGITS, Array, Index, Mask
from ..tables.cells import Uncovered
from .mesh import Element, Plex
from .weakform import DiscreteSystem, cells_of, regions_of

DM: ContextVar[PETSc.DM] = ContextVar("dm")
"""That of the solve under way. A split that was set by its rows has none of its own."""


def space_of(dm: PETSc.DM, matrix: PETSc.Mat) -> Space | None:
    """Describe the field that has the matrix's size on every rank, if it is in a Lagrange space."""
    dm = DM.get(dm)
    if not (dm and dm.getType() == "plex" and dm.getNumFields()):
        return None
    plex, regions = Plex(dm), [*regions_of(dm)]
    for field, rows in enumerate(plex.by_field):
        if not plex.ranks.any(rows.size != matrix.getLocalSize()[0]):
            holding = [region for region in regions if field in region.fields]
            return _describe(plex, holding, field) if lagrange_degree(dm, holding, field) else None
    return None


def lagrange_degree(dm: PETSc.DM, regions: list[DiscreteSystem], field: int) -> int:
    """Return the degree of a continuous space whose unknowns are values at points, or else 0."""
    try:
        elements = [Element.of(a, a.fields.index(field)) for a in regions if a.is_finite_elements()]
    except Uncovered:
        return 0
    nodes = [_nodes_of(element) for element in elements]
    has_vertex = len(vertices := range(*dm.getDepthStratum(0))) > 0
    is_broken = has_vertex and not dm.getLocalSection().getFieldDof(vertices[0], field)
    is_plain = len({a.table.shape for a in elements}) == 1 and nodes[0] is not None
    if (
        dm.comm.tompi4py().allreduce(is_broken)
        or not is_plain
        or dm.getCoordinateDim() != dm.getDimension()
    ):
        return 0
    return int(np.count_nonzero(np.all(abs(nodes[0][:, 1:] + 1) < HALF_DIGITS, axis=1))) - 1  # type: ignore[index]


def _nodes_of(element: Element) -> Array | None:
    """Return their places in the reference cell, which are the coefficients of its coordinates."""
    count, dim = element.points.shape
    wanted = np.concatenate([element.points[:, None], np.tile(np.eye(dim), (count, 1, 1))], axis=1)
    table = element.table.reshape(-1, element.table.shape[2])
    nodes, _, rank, _ = np.linalg.lstsq(table, wanted.reshape(-1, dim))
    corners = np.sum(_is_corner(nodes))
    return nodes if rank == len(nodes) and corners in (dim + 1, 2**dim) else None


def _is_corner(nodes: Array) -> Mask:
    return abs(abs(nodes) - 1).max(axis=1) < HALF_DIGITS


def _describe(plex: Plex, regions: list[DiscreteSystem], field: int) -> Space:
    """A node is known by its last row. One whose values are all given is left out."""
    elements = [Element.of(region, region.fields.index(field)) for region in regions]
    nodes, own, comm = _nodes_of(elements[0]), plex.by_field[field], plex.dm.comm
    assert nodes is not None
    cells = [cells_of(plex.dm, region.label) for region in regions]
    parts = zip(regions, cells, (element.places for element in elements), strict=True)
    rows = plex.rows[np.concatenate([plex.unknowns(*part) for part in parts])]
    ends, keys = np.rint(nodes[_is_corner(nodes)]), rows.max(axis=2)
    if len(ends) == plex.dim + 1:
        shares = np.linalg.solve(
            np.c_[ends, np.ones(len(ends))].T, np.c_[nodes, np.ones(len(nodes))].T
        ).T
    else:
        shares = np.prod(1 + nodes[:, None] * ends, axis=2) / len(ends)
    places, corners = plex.geometry(np.concatenate(cells), ends)[0], keys[:, _is_corner(nodes)]

    def owned(keys: Index) -> tuple[Index, tuple[Index, ...]]:
        found, first = np.unique(keys, return_index=True)
        is_own = (found >= plex.start) & (found < plex.start + plex.owned)
        return found[is_own] - plex.start, np.unravel_index(first[is_own], keys.shape)

    (vertices, at_vertex), (_, (cell, node)) = owned(corners), owned(keys)
    numbers, counts = np.zeros(plex.owned, int), plex.ranks.comm.allgather(vertices.size)
    numbers[vertices] = sum(counts[: comm.rank]) + np.arange(vertices.size)
    corners = np.where(corners < 0, -1, values_at(numbers, corners.clip(0), comm))
    at = np.nonzero((corners[cell] >= 0) & (abs(shares[node]) > HALF_DIGITS))
    weights = sparse.csr_array(
        (shares[node][at], (at[0], corners[cell][at])), (cell.size, sum(counts))
    )
    order, mine = np.zeros(plex.owned, int), rows[cell, node].ravel()
    order[mine[mine >= 0] - plex.start] = np.flatnonzero(mine >= 0)
    return Space(weights, rows.shape[2], places[at_vertex], corners, places, order[own])
