"""A mesh as arrays on one rank: its topology, its marks, and the map of each cell into space."""

from dataclasses import dataclass, replace

import numpy as np

from ...numerics import Array, Index
from .shapes import Shape

_OFF_CENTRE = 0.0123
"""Moves a sample from a corner into its cell, and off any line that a formula might single out."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """The cells of the file, as polynomial maps of the reference cell."""

    points: Array
    nodes: Index
    """Those of each cell, with its corners first."""
    exponents: Index
    basis: Array
    """The coefficient of each monomial in each node's shape function."""

    def at(self, cells: Index, reference: Array) -> Array:
        """Return the position of one reference point in each of some cells."""
        shares = np.prod(reference[..., None, :] ** self.exponents, axis=-1) @ self.basis
        nodes = self.points[self.nodes[cells]]
        return nodes[:, 0] + np.sum(shares[..., None] * (nodes - nodes[:, :1]), axis=1)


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
    ancestors: Index
    """The cell of the file that each lies in."""
    within: Array
    """Its corners, in the reference coordinates of that cell."""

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
            pieces=np.einsum("cfg,ng->ncf", lies_in, self.pieces).reshape(-1, len(facets)),
            ancestors=self.ancestors.repeat(len(children)),
            within=(children @ self.within[:, None]).reshape(-1, *self.within.shape[1:]),
        )

    def positions(self, vertices: Index, weights: Array) -> Array:
        """Return points of the cells that have these vertices, from the weights of those."""
        numbers = number_rows(np.concatenate([self.vertices, vertices]))
        cells = np.argsort(numbers[: len(self.vertices)])[numbers[len(self.vertices) :]]
        corner = np.argmax(vertices[:, :, None] == self.vertices[cells][:, None], axis=2)
        within, ancestors = self.within[cells[:, None], corner], self.ancestors[cells]
        return np.stack([self.geometry.at(ancestors, row @ within) for row in weights], axis=1)

    def samples(self, zones: tuple[int, ...]) -> Array:
        """Return a point near each corner of the cells of some zones."""
        corners = self.geometry.nodes[np.isin(self.zones, zones), : len(self.shape.corners)]
        points = self.geometry.points[corners]
        points = points + _OFF_CENTRE * (points.mean(1, keepdims=True) - points)
        return points.reshape(-1, points.shape[-1])


def number_rows(rows: Index) -> Index:
    """Number rows from 0, so that those with the same entries, in any order, get one number."""
    rows = np.sort(rows, axis=1)
    order, numbers = np.lexsort(rows.T), np.zeros(len(rows), dtype=np.intp)
    numbers[order[1:]] = np.cumsum(np.any(np.diff(rows[order], axis=0), axis=1))
    return numbers
