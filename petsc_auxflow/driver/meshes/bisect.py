"""Refine some triangles or tetrahedra, and as few others as keep the mesh conforming.

This is Plaza and Carey's method, as in PETSc's transform `refine_sbr`. That one takes 0.3 s for 234
tetrahedra, and 3.3 s for 1,060. In petsc4py 3.25 it also does not say
where a new cell came from, which the smooth walls need to know.
"""

import itertools
from dataclasses import replace

import numpy as np

from ...numerics import Index, Mask
from .grid import Grid, number_rows


def halved(grid: Grid, is_marked: Mask) -> Grid:
    """Halve every edge of the marked cells.

    A cell or a facet that has any edge halved has its longest one halved first, so that no cell
    grows thin, however often this is done.
    """
    local, corners = edges_of(grid), grid.corners()
    ends = np.concatenate(grid.vertices[:, local])
    _, first, edges = np.unique(number_rows(ends), return_index=True, return_inverse=True)
    lengths = np.linalg.norm(np.diff(corners[:, local], axis=2), axis=3).ravel()[first]
    order = np.argsort(-lengths, kind="stable")
    places = np.argsort(order)[edges].reshape(len(corners), -1)
    groups = [places, *(places[:, np.isin(local, f).all(1)] for f in grid.shape.facets)]
    is_split, count = np.isin(np.arange(order.size), places[is_marked]), 0
    while count < (count := int(is_split.sum())):
        for group in groups:
            is_split[group[is_split[group].any(1)].min(1)] = True
    grid = replace(grid, is_whole=grid.is_whole & ~is_split[places].all(1))
    return bisected(grid, ends[first[order[is_split]]])


def edges_of(grid: Grid) -> Index:
    """Return the corners at the ends of each edge of a simplex."""
    return np.array(list(itertools.combinations(range(len(grid.shape.corners)), 2)))


def bisected(grid: Grid, ends: Index) -> Grid:
    """Halve the edges between these vertices. All cells take them in this order, and so agree."""
    count, local = grid.vertices.max() + 1, edges_of(grid)

    def keys_of(pairs: Index) -> Index:
        return np.array(pairs.min(-1) * (count + len(ends)) + pairs.max(-1))

    order = np.argsort(keys := keys_of(ends))
    while True:
        own = keys_of(grid.vertices[:, local])
        places = order[np.minimum(np.searchsorted(keys, own, sorter=order), order.size - 1)]
        places[keys[places] != own] = order.size
        if not (is_split := places.min(1) < order.size).any():
            return grid
        grid = _split(
            grid, is_split, local[places[is_split].argmin(1)], count + places[is_split].min(1)
        )


def _split(grid: Grid, is_split: Mask, ends: Index, middles: Index) -> Grid:
    """Split some cells in two, at the middle of an edge of each."""
    parents = np.flatnonzero(is_split)
    rows, size = np.r_[np.arange(is_split.size), parents], is_split.size
    arrays = ("vertices", "zones", "pieces", "patches", "ancestors", "within", "is_whole")
    result = replace(grid, **{name: getattr(grid, name)[rows] for name in arrays})
    centres = grid.within[parents[:, None], ends].mean(1)
    for children, (moved, kept) in ((parents, ends.T), (np.arange(size, rows.size), ends.T[::-1])):
        result.vertices[children, moved], result.within[children, moved] = middles, centres
        is_old = np.any(grid.shape.facets == kept[:, None, None], axis=2)
        result.pieces[children] *= is_old
        result.patches[children] *= is_old
    return result
