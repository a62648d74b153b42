"""Where the greatest speed is, and how much of it the nodes miss."""

import itertools

import numpy as np

from ...numerics import Index
from ..model.equations import Model
from ..model.sampling import Sampler

_CELLS = 30
"""About so many tetrahedra meet at a vertex."""
_SMOOTH = 0.05
"""A speed that exceeds the nodes' by more than this share is no peak, but a jump of the data."""
_SAMPLES, _MARGIN = 11, 2
"""Along each edge of a cell. They miss a part of the peak too, which the margin covers."""


def fastest_cells(model: Model, sampler: Sampler) -> Index:
    """Return the cells of this rank that have its fastest nodes."""
    nodal = sampler.values.points[sampler.values.nodes, : model.space.block_size]
    return np.argsort(-np.linalg.norm(nodal, axis=2).max(1, initial=0))[:_CELLS]


def between_nodes(model: Model, fastest: float) -> float:
    """Return a bound on how far the speed between the nodes exceeds the greatest at a node."""
    cells, size = fastest_cells(model, sampler := Sampler(model)), model.mesh.topological_dimension
    lattice = np.array(list(itertools.product(np.linspace(0, 1, _SAMPLES), repeat=size)))
    at = np.tile(sampler.clipped(lattice), (len(cells), 1))
    values = sampler.values.at(cells.repeat(len(lattice)), at)[:, : model.space.block_size]
    gains = np.linalg.norm(values, axis=1).reshape(-1, len(lattice)).max(1) - fastest
    gain = gains[gains < _SMOOTH * fastest].max(initial=0)
    return _MARGIN * float(model.mesh.comm.allreduce(gain, op=max))
