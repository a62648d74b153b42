"""Grade a mesh towards the free rims of its inner walls.

At the rim of a thin plate, the solution goes as the root of the distance. Without smaller cells
there, a flow rate is wrong by several per cent, and each refinement only halves that.
"""

import numpy as np

from .bisect import bisected, edges_of
from .grid import Grid

_HALVINGS = 5
"""After so many, the cells that touch the rim add less to the error than the layers around them."""


def graded(grid: Grid, walls: list[int]) -> Grid:
    """Halve, again and again, the edges that lead away from the rims of some pieces."""
    is_wall = np.isin(grid.pieces, walls)
    if len(grid.shape.corners) > grid.shape.dimension + 1 or not is_wall.any():
        return grid
    # Cutting along a wall doubles all of its vertices but those of its rim.
    pairs = np.stack([grid.vertices.ravel(), grid.cut(is_wall).vertices.ravel()])
    copies = np.bincount(np.unique(pairs, axis=1)[0])
    on_wall = np.unique(grid.vertices[:, grid.shape.facets][is_wall])
    rim = on_wall[copies[on_wall] == 1]
    for _ in range(_HALVINGS if rim.size else 0):
        ends = np.concatenate(grid.vertices[:, edges_of(grid)])
        ends = np.concatenate([ends, ends[:, ::-1]])
        leads_away = np.isin(ends[:, 0], rim) & ~np.isin(ends[:, 1], rim)
        grid = bisected(grid, np.unique(ends[leads_away], axis=0))
    return grid
