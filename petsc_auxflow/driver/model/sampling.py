"""Evaluate a solution at any point, on curved, periodic and cut meshes alike."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from ...forms.scalarise import Expr
from ...numerics import Array, Index
from ..meshes.build import broken_family, node_weights, reference_nodes
from ..meshes.grid import Geometry
from .equations import Model

_ROUND_OFF = 1e-9
_NEWTON_STEPS = 5
_CANDIDATES = (1, 8, 64, 512)
"""The nearest cells that are tried, in rounds. Among long cells, the right one may be far down."""


class Places(NamedTuple):
    """Where some points are."""

    cells: Index
    reference: Array
    misses: Array
    """How far outside its cell each is, as a share of the cell."""


def nodal_values(mesh: fd.MeshGeometry, values: list[Expr], degree: int) -> tuple[Array, Array]:
    """Return a lattice on the reference cell, and the position and values there in each cell."""
    family, vector = broken_family(mesh), fd.as_vector([*fd.SpatialCoordinate(mesh), *values])
    space = fd.VectorFunctionSpace(mesh, family, degree, dim=len(vector), variant="equispaced")
    nodal = fd.Function(space).interpolate(vector).dat.data_ro_with_halos
    scalar = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
    return reference_nodes(scalar.finat_element), nodal[space.cell_node_map().values]


class Sampler:
    """The cells of this rank, or of all ranks, with the components of u and then p."""

    def __init__(self, model: Model, *, everywhere: bool = False) -> None:
        mesh, size = model.mesh, model.mesh.geometric_dimension
        values = [*model.u, model.p] if model.stokes else [model.u]
        lattice, data = nodal_values(mesh, values, max(model.degree, model.order))
        data = np.concatenate(mesh.comm.allgather(data)) if everywhere else data
        self.geometry = Geometry.of_values(lattice, data[..., :size])
        self.values = Geometry.of_values(lattice, data[..., size:])
        self.centres, self._middle = data[..., :size].mean(1), lattice.mean(0)
        self._sizes = np.linalg.norm(np.ptp(data[..., :size], axis=1), axis=1)
        self._is_simplex = mesh.ufl_cell().is_simplex

    def locate(self, points: Array) -> Places:
        """Find the cell that each point is in, or is nearest to being in."""
        count, tried = len(points), 0
        nowhere = np.zeros((count, self._middle.size))
        best = Places(np.zeros(count, int), nowhere, np.full(count, np.inf))
        tree = KDTree(self.centres)
        for most in (min(most, len(self.centres)) for most in _CANDIDATES):
            left = np.flatnonzero(best.misses > _ROUND_OFF)
            if most > tried and left.size:
                for cells in tree.query(points[left], range(tried + 1, most + 1))[1].T:
                    is_left = best.misses[left] > _ROUND_OFF
                    found, rows = self.within(cells[is_left], points[left[is_left]]), left[is_left]
                    is_better = found.misses < best.misses[rows]
                    for column, new in zip(best, found, strict=True):
                        column[rows[is_better]] = new[is_better]
            tried = most
        return best

    def clipped(self, at: Array) -> Array:
        """Move reference points that are just outside the cell onto it."""
        at = np.clip(at, 0, 1)
        return at / np.maximum(at.sum(1, keepdims=True), 1) if self._is_simplex else at

    def within(self, cells: Index, points: Array) -> Places:
        """Invert the map of a given cell for each point."""
        at = np.tile(self._middle, (len(cells), 1))
        for _ in range(_NEWTON_STEPS):
            gaps, slopes = points - self.geometry.at(cells, at), self.geometry.jacobian(cells, at)
            normal = slopes.swapaxes(1, 2) @ slopes
            normal += _ROUND_OFF**2 * self._sizes[cells, None, None] ** 2 * np.eye(at.shape[1])
            steps = np.linalg.solve(normal, slopes.swapaxes(1, 2) @ gaps[..., None])[..., 0]
            at = np.clip(at + steps, -1, 2)
            if abs(steps).max(initial=0) < _ROUND_OFF:
                break
        gaps = np.linalg.norm(points - self.geometry.at(cells, at), axis=1) / self._sizes[cells]
        beyond = (at.sum(1) if self._is_simplex else at.max(1)) - 1
        return Places(cells, at, np.maximum.reduce([gaps, beyond, -at.min(1)]))


def start_from(model: Model, coarse: Sampler) -> None:
    """Set a model's solution to that of a coarser one. A cell's centre tells its side of a wall."""
    fine = Sampler(model)
    parents, cells = coarse.locate(fine.centres).cells, np.arange(len(fine.centres))
    vertices = reference_nodes(fd.FunctionSpace(model.mesh, "CG", 1).finat_element)
    corners = [coarse.within(parents, fine.geometry.at(cells, x)).reference for x in vertices]
    for number, field in enumerate(model.solution.subfunctions):
        space = field.function_space()
        nodes, size = space.cell_node_map().values, space.block_size
        sources, targets = np.arange(size), np.arange(size)
        if number:  # the pressure, which goes into the component of its cell
            own = model.pressure.components
            own = own.dat.data_ro_with_halos[own.cell_node_map().values].astype(int)
            sources, targets = np.array([-1]), np.maximum(own - 1, 0)
        values = np.zeros((len(field.dat.data_ro_with_halos), size))
        scalar = fd.FunctionSpace(model.mesh, "CG", space.ufl_element().degree())
        for column, weights in zip(nodes.T, node_weights(scalar), strict=True):
            at = np.tensordot(weights, corners, 1)
            values[column[:, None], targets] = coarse.values.at(parents, at)[:, sources]
        data = field.dat.data_wo
        data[...] = values[: len(data)].reshape(data.shape)
