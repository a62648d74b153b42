"""A mesh as arrays on one rank: its topology, its marks, and the map of each cell into space."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...numerics import Array, Index, Mask
from .shapes import Shape

_OFF_CENTRE = 0.0123
"""Moves a sample from a corner into its cell, and off any line that a formula might single out."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """Polynomials on the reference cell: the maps of cells into space, or any other field."""

    points: Array
    nodes: Index
    """Those of each cell, with its corners first."""
    exponents: Index
    basis: Array
    """The coefficient of each monomial in each node's shape function."""

    @classmethod
    def of_values(cls, reference: Array, values: Array) -> "Geometry":
        """Return the Lagrange interpolant of a vector at the same nodes of each cell."""
        count, size = reference.shape
        for order in itertools.count():
            cube = np.array(list(itertools.product(range(order + 1), repeat=size)))
            exponents = cube if len(cube) == count else cube[cube.sum(1) <= order]
            if len(exponents) == count:
                break
        basis = np.linalg.inv(np.prod(reference[:, None] ** exponents, axis=2))
        nodes = np.arange(len(values) * count).reshape(-1, count)
        return cls(values.reshape(-1, values.shape[-1]), nodes, exponents, basis)

    def jacobian(self, cells: Index, reference: Array) -> Array:
        """Return the derivatives by the reference coordinates, which are the last axis."""
        lowered = np.maximum(self.exponents - np.eye(reference.shape[-1], dtype=int)[:, None], 0)
        shares = (self.exponents.T * _monomials(reference, lowered)) @ self.basis
        nodes = self.points[self.nodes[cells]]
        return (shares @ (nodes - nodes[:, :1])).swapaxes(1, 2)

    def at(self, cells: Index, reference: Array) -> Array:
        """Return the position of one reference point in each of some cells."""
        shares = _monomials(reference, self.exponents[None]) @ self.basis
        nodes = self.points[self.nodes[cells]]
        return nodes[:, 0] + (shares @ (nodes - nodes[:, :1]))[:, 0]


def _monomials(points: Array, exponents: Index) -> Array:
    """A table of each coordinate's powers is several times faster than a power for each entry."""
    powers = np.stack([points**k for k in range(exponents.max() + 1)], axis=-1)
    return np.prod([powers[..., i, exponents[..., i]] for i in range(points.shape[-1])], axis=0)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells with marks. Periodic images are one vertex."""

    shape: Shape
    geometry: Geometry
    vertices: Index
    zones: Index
    """The mark of each cell, from 1."""
    pieces: Index
    """The mark of each facet of each cell, or 0."""
    patches: Index
    """The smooth face that each facet is on: positive if that is curved, and negative if flat."""
    ancestors: Index
    """The cell of the geometry that each lies in."""
    within: Array
    """Its corners, in the reference coordinates of that cell."""
    is_whole: Mask
    """Whether it has not been halved along all of its edges since the first solve."""

    def refined(self) -> "Grid":
        """Halve the cells."""
        children, facets = self.shape.children, self.shape.facets
        parents = np.where(children > 0, self.vertices[:, None, None], -1)
        vertices = number_rows(parents.reshape(-1, len(self.shape.corners)))
        # A child's facet lies in its parent's if the corners of that give all of its weights.
        lies_in = np.all(children[:, facets][..., facets].sum(-1) == 1, axis=2)
        return replace(
            self,
            vertices=vertices.reshape(-1, len(self.shape.corners)),
            zones=self.zones.repeat(len(children)),
            is_whole=self.is_whole.repeat(len(children)),
            pieces=np.einsum("cfg,ng->ncf", lies_in, self.pieces).reshape(-1, len(facets)),
            patches=np.einsum("cfg,ng->ncf", lies_in, self.patches).reshape(-1, len(facets)),
            ancestors=self.ancestors.repeat(len(children)),
            within=(children @ self.within[:, None]).reshape(-1, *self.within.shape[1:]),
        )

    def cut(self, is_cut: Mask) -> "Grid":
        """Give the cells on the two sides of some facets vertices of their own, up to a rim."""
        if not is_cut.any():
            return self
        places = np.arange(self.vertices.size).reshape(self.vertices.shape)[:, self.shape.facets]
        on_cut = np.isin(self.vertices, self.vertices.ravel()[places[is_cut]]).ravel()
        whole = places[~is_cut]
        rows = self.vertices.ravel()[whole]
        keys = numbered(number_rows(rows).repeat(rows.shape[1]), rows.ravel())
        groups = components(on_cut.size + int(keys.max()) + 1, whole.ravel(), on_cut.size + keys)
        vertices = numbered(self.vertices.ravel(), (1 + groups[: on_cut.size]) * on_cut)
        return replace(self, vertices=vertices.reshape(self.vertices.shape))

    def parts(self) -> Index:
        """Number the cells from 0, so that those which share no vertex by any path differ."""
        firsts = self.vertices[:, :1].repeat(self.vertices.shape[1])
        parts = components(int(self.vertices.max()) + 1, firsts, self.vertices.ravel())
        return parts[self.vertices[:, 0]]

    def positions(self, vertices: Index, weights: Array) -> Array:
        """Return points of the cells that have these vertices, from the weights of those."""
        numbers = number_rows(np.concatenate([self.vertices, vertices]))
        cells = np.argsort(numbers[: len(self.vertices)])[numbers[len(self.vertices) :]]
        corner = np.argmax(vertices[:, :, None] == self.vertices[cells][:, None], axis=2)
        within, ancestors = self.within[cells[:, None], corner], self.ancestors[cells]
        return np.stack([self.geometry.at(ancestors, row @ within) for row in weights], axis=1)

    def corners(self) -> Array:
        """Return the positions of each cell's corners, as if its ancestor were straight."""
        nodes = self.geometry.nodes[self.ancestors, : len(self.shape.corners)]
        return self.shape.weights(self.within) @ self.geometry.points[nodes]

    def samples(self, zones: tuple[int, ...]) -> Array:
        """Return a point near each corner of the cells of some zones."""
        corners = self.geometry.nodes[np.isin(self.zones, zones), : len(self.shape.corners)]
        points = self.geometry.points[corners]
        points = points + _OFF_CENTRE * (points.mean(1, keepdims=True) - points)
        return points.reshape(-1, points.shape[-1])


def normals_of(corners: Array) -> Array:
    """Return the normals, of either sign, of the planes that fit some facets' corners best."""
    return np.linalg.svd(corners - corners.mean(-2, keepdims=True))[2][..., -1, :]


def components(size: int, a: Index, b: Index) -> Index:
    """Number the connected parts of a graph from 0."""
    graph = coo_array((np.ones(len(a)), (a, b)), shape=(size, size))
    return np.array(connected_components(graph, directed=False)[1], dtype=np.intp)


def numbered(*columns: Index | Mask) -> Index:
    """Number the combinations of some columns that are not negative, from 0 and in order."""
    numbers = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        keys = numbers * (int(column.max(initial=0)) + 1) + column
        numbers = np.unique(keys, return_inverse=True)[1]
    return numbers


def number_rows(rows: Index) -> Index:
    """Number rows from 0, so that those with the same entries, in any order, get one number."""
    rows = np.sort(rows, axis=1)
    order, numbers = np.lexsort(rows.T), np.zeros(len(rows), dtype=np.intp)
    numbers[order[1:]] = np.cumsum(np.any(np.diff(rows[order], axis=0), axis=1))
    return numbers
