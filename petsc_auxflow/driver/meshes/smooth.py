"""Bend a mesh's cells to the smooth walls that its flat facets stand for.

Slip along a polygon does not tend to slip along its circle, however fine the cells are. So each
level of refinement gets quadratic cells whose new nodes lie on the surface through the old ones.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ...numerics import Array, Index, Mask
from .grid import Geometry, Grid, normals_of, number_rows, numbered
from .quadrics import Quadrics
from .untangle import untangle

_SECOND_RING = 0.01
"""The weight of a neighbour's neighbours. They matter where a vertex has few of its own."""
_PROJECTIONS, _GRAZING, _PLANE_WEIGHT = 6, 0.01, 30
"""A node on an edge is moved onto both faces. The damping keeps it from sliding far where they are
nearly tangent, and the weight keeps a plane flat."""


class SmoothGrid:
    """A grid of quadratic cells, and the surfaces through the nodes that were known before."""

    def __init__(self, grid: Grid, has_all_nodes: bool) -> None:
        """The corners of the cells are on the true walls.

        With `has_all_nodes`, so are all nodes of the cells that these were split from.
        """
        self.grid, shape = _quadratic(grid), grid.shape
        nodes, points = self.grid.geometry.nodes, self.grid.geometry.points
        self._cells, self._local = np.nonzero(grid.patches)
        self._patches = grid.patches[self._cells, self._local]
        weights = shape.weights(shape.lattice)
        self._slots = np.array([np.flatnonzero(weights[:, f].sum(1) == 1) for f in shape.facets])
        self._slots = self._slots[self._local]
        """The places in its cell of each facet's nodes, with the corners first."""
        self._nodes = nodes[self._cells[:, None], self._slots]
        self._shares = weights[self._slots[:, :, None], shape.facets[self._local][:, None]]
        self._is_known = np.zeros(len(points), dtype=bool)
        self._is_known[nodes] = has_all_nodes & ~np.any(2 * weights @ grid.within % 1, axis=2)
        self._is_known[nodes[:, : len(shape.corners)]] = True
        self._fit(shape.facets.shape[1])
        if not self._is_known[self._nodes[self._patches > 0]].all():
            self._bend()

    def _fit(self, corners: int) -> None:
        points, (facets, each) = self.grid.geometry.points, self._nodes.shape
        sites = numbered(self._patches.repeat(each), self._nodes.ravel()).reshape(facets, each)
        places = np.empty((sites.max() + 1, points.shape[1]))
        places[sites] = points[self._nodes]
        vertices, numbers = np.unique(sites[:, :corners], return_inverse=True)
        self._sites = numbers.reshape(facets, corners)
        self._chords = normals_of(points[self._nodes[:, :corners]])
        is_curved = np.broadcast_to(self._patches[:, None] > 0, sites.shape)
        touches = _incidence(self._sites, np.ones(self._sites.shape), len(vertices))
        holds = _incidence(sites, is_curved & self._is_known[self._nodes], len(places)).T
        near = touches @ holds
        weights = (near > 0) + _SECOND_RING * ((touches @ touches.T) @ near > 0)
        dyads = touches @ (self._chords[:, :, None] * self._chords[:, None]).reshape(facets, -1)
        normals = np.linalg.eigh(dyads.reshape(len(vertices), *[points.shape[1]] * 2))[1][..., -1]
        self._quadrics = Quadrics.through(places[vertices], normals, places, csr_array(weights))

    def _surface(self) -> tuple[Array, Array]:
        """Return the distance and the normal at each facet's nodes, from its corners' fits."""
        points = self.grid.geometry.points[self._nodes]
        distances, normals = np.zeros(points.shape[:2]), np.zeros(points.shape)
        for corner, sites in enumerate(self._sites.T):
            signs = np.sign(np.sum(self._quadrics.frames[sites, -1] * self._chords, axis=1))
            shares = signs[:, None] * self._shares[..., corner]
            found = self._quadrics.at(sites.repeat(points.shape[1]), np.concatenate(points))
            distances += shares * found[0].reshape(shares.shape)
            normals += shares[..., None] * found[1].reshape(points.shape)
        return distances, normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def _bend(self) -> None:
        geometry = self.grid.geometry
        before, is_free = geometry.points.copy(), np.ones_like(self._is_known)
        is_free[self._nodes] = False
        self._project()
        self._carry_along(before)
        self._project()
        untangle(geometry, self.grid.shape.lattice, before, is_free)

    def _project(self) -> None:
        """Move the new nodes of the facets onto their surfaces."""
        points, size = self.grid.geometry.points, self.grid.shape.dimension
        moving, rows = np.unique(self._nodes, return_inverse=True)
        weights = np.where(self._patches > 0, 1, _PLANE_WEIGHT).repeat(self._nodes.shape[1])
        total = csr_array((weights, (rows.ravel(), np.arange(rows.size))))
        for _ in range(_PROJECTIONS):
            distances, normals = map(np.concatenate, self._surface())
            matrix = total @ (normals[:, :, None] * normals[:, None]).reshape(rows.size, -1)
            matrix = matrix.reshape(-1, size, size) + _GRAZING * np.eye(size)
            steps = np.linalg.solve(matrix, (total @ (normals * distances[:, None]))[..., None])
            points[moving] -= steps[..., 0] * ~self._is_known[moving, None]

    def _carry_along(self, before: Array) -> None:
        """Move the nodes just above a wall with it: a boundary layer is thinner than a bend."""
        points, is_curved = self.grid.geometry.points, self._patches > 0
        nodes, ends = self._nodes[is_curved], self._nodes[is_curved, : self._sites.shape[1]]
        gaps = np.linalg.norm(before[nodes][:, :, None] - before[ends][:, None], axis=3).min(2)
        walls, first = np.unique(nodes, return_index=True)
        walls, reach = (a[~self._is_known[walls]] for a in (walls, gaps.ravel()[first]))
        others = np.setdiff1d(np.flatnonzero(~self._is_known), walls)
        distances, nearest = KDTree(before[walls]).query(before[others])
        shares = np.maximum(1 - distances / reach[nearest], 0)
        points[others] += shares[:, None] * (points - before)[walls[nearest]]

    @cached_property
    def _normals(self) -> Array:
        return self._surface()[1]

    def samples(self) -> tuple[Index, Array, Array]:
        """Return the piece, the position and the wall's normal at each node of each facet."""
        pieces = self.grid.pieces[self._cells, self._local].repeat(self._nodes.shape[1])
        points = self.grid.geometry.points[self._nodes.ravel()]
        return pieces, points, np.concatenate(self._normals)

    def normal_fields(self, pieces: tuple[int, ...]) -> list[Geometry]:
        """Return the normal on some pieces, of either sign, as polynomials in their cells.

        A cell that touches several patches has one field for each.
        """
        geometry, fields = self.grid.geometry, []
        left: Mask = np.isin(self.grid.pieces[self._cells, self._local], pieces)
        while left.any():
            patch, leader = np.zeros((2, len(geometry.nodes)), dtype=np.intp)
            leader[self._cells[left]] = np.flatnonzero(left)
            patch[self._cells[left]] = self._patches[leader[self._cells[left]]]
            chosen = left & (patch[self._cells] == self._patches)
            cells = self._cells[chosen]
            values = np.zeros((*geometry.nodes.shape, len(self._chords.T)))
            values[cells] = self._chords[leader[cells], None]
            signs = np.sign(np.sum(self._chords[chosen] * values[cells, 0], axis=1))
            normals = signs[:, None, None] * self._normals[chosen]
            values[cells[:, None], self._slots[chosen]] = normals
            fields.append(Geometry.of_values(self.grid.shape.lattice, values))
            left &= ~chosen
        return fields


def _quadratic(grid: Grid) -> Grid:
    """Give each cell nodes of its own, where they are now. It may be halved once from its map's."""
    shape, count = grid.shape, len(grid.shape.corners)
    coarse = grid.geometry.nodes[grid.ancestors, None, :count]
    corners = number_rows(np.concatenate(np.where(shape.weights(grid.within) > 0, coarse, -1)))
    weights = shape.weights(shape.lattice)
    keys = np.where(weights > 0, corners.reshape(-1, 1, count), -1)
    nodes = number_rows(np.concatenate(keys)).reshape(len(keys), -1)
    points = np.empty((nodes.max() + 1, shape.dimension))
    for column, row in zip(nodes.T, weights, strict=True):
        points[column] = grid.geometry.at(grid.ancestors, row @ grid.within)
    one_cell = Geometry.of_values(shape.lattice, points[nodes[:1]])
    geometry = replace(one_cell, points=points, nodes=nodes)
    within = np.broadcast_to(shape.corners, grid.within.shape)
    return replace(grid, geometry=geometry, ancestors=np.arange(len(nodes)), within=within)


def _incidence(columns: Index, values: Mask | Array, size: int) -> csr_array:
    """Return a matrix with a column for each facet, and values in the rows that it names."""
    facets = np.arange(len(columns)).repeat(columns.shape[1])
    entries = values.ravel().astype(float), (columns.ravel(), facets)
    return csr_array(entries, (size, len(columns)))
