"""The meshes of the built-in cases."""

from typing import Any

import firedrake
import numpy as np
from firedrake.mesh import plex_from_cell_list


def l_shape(n: int, comm: Any, jitter: float = 0.0) -> Any:
    """Return (-1, 1)² less its lower right quarter, in 6n² triangles.

    `jitter` moves interior vertices by up to that share of a cell, with a fixed seed.
    """
    points, cells = np.zeros((0, 2)), np.zeros((0, 3), dtype=np.int32)
    if comm.rank == 0:
        side = 2 * n + 1
        i, j = np.divmod(np.arange(side * side), side)
        corner = np.flatnonzero((i < 2 * n) & (j < 2 * n) & ~((i >= n) & (j < n)))
        triangles = corner[:, None, None] + np.array([[0, side, 1], [side, side + 1, 1]])
        used, inverse = np.unique(triangles.ravel(), return_inverse=True)
        i, j = i[used], j[used]
        inside = (i % (2 * n) > 0) & (j % (2 * n) > 0) & ~((i >= n) & (j <= n))
        shift = np.random.default_rng(0).uniform(-jitter, jitter, (used.size, 2))
        points = (np.column_stack([i, j]) + shift * inside[:, None]) / n - 1
        cells = inverse.reshape(-1, 3).astype(np.int32)
    return firedrake.Mesh(plex_from_cell_list(2, cells, points, comm), comm=comm)
