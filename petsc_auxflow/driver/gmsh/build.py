"""Make a Firedrake mesh from a file that has been checked. Only the first rank reads it."""

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...numerics import Array
from ..parallel import on_first_rank
from . import read_mesh
from .grid import Grid
from .summary import MeshFile


def load_mesh(path: Path, summary: MeshFile, scale: float, refine: int, comm: Any) -> Any:
    """Return the mesh, whose cells and facets carry the marks of the summary."""
    on_first_rank(lambda: _require_unchanged(path, summary), comm)
    grid = None if comm.rank else read_mesh(path).grid
    if summary.order == 1 and not summary.periodic:
        points = np.empty((0, 0))
        if grid:
            corners = grid.geometry.nodes[:, : grid.vertices.shape[1]]
            points = np.empty((grid.vertices.max() + 1, len(summary.axes)))
            points[grid.vertices] = scale * grid.geometry.points[corners]
        mesh = _marked_mesh(grid, points, summary.dimension, comm)
        return fd.MeshHierarchy(mesh, refine)[-1] if refine else mesh
    for _ in range(refine):  # PETSc would refine the topology, and lose these coordinates
        grid = grid and grid.refined()
    return _mapped_mesh(grid, summary, scale, comm)


def broken_family(mesh: Any) -> str:
    """Return the name of the discontinuous Lagrange elements of a mesh."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def node_weights(space: Any) -> Array:
    """Return the weights of a cell's vertices at each node of a Lagrange space."""
    nodes = space.finat_element.fiat_equivalent.dual_basis()
    linear = fd.FunctionSpace(space.mesh().unique(), "CG", 1).finat_element.fiat_equivalent
    (values,) = linear.tabulate(0, [next(iter(node.get_point_dict())) for node in nodes]).values()
    return np.array(values.T)


def _require_unchanged(path: Path, summary: MeshFile) -> None:
    if read_mesh(path).summary != summary:
        raise AuxFlowError(f"{path} has changed since it was checked.")


def _mapped_mesh(grid: Grid | None, summary: MeshFile, scale: float, comm: Any) -> Any:
    """Distribute the topology with each vertex's number as its position, then ask for the true."""
    numbers = np.arange(grid.vertices.max() + 1 if grid else 0)
    bare = _marked_mesh(grid, np.outer(numbers, [1.0] * summary.dimension), summary.dimension, comm)
    family, variant = (broken_family(bare), "equispaced") if summary.periodic else ("CG", None)
    element = fd.FunctionSpace(bare, family, summary.order, variant=variant)
    space = fd.VectorFunctionSpace(bare, element.ufl_element(), dim=len(summary.axes))
    corners = bare.coordinates.cell_node_map().values_with_halo
    asked = comm.gather(bare.coordinates.dat.data_ro_with_halos[corners, 0].astype(np.intp))
    weights, answers = node_weights(element), None
    if grid:
        positions = scale * grid.positions(np.concatenate(asked), weights)
        answers = np.split(positions, np.cumsum([len(cells) for cells in asked[:-1]], dtype=int))
    coordinates = fd.Function(space, name="coordinates")
    nodes = space.cell_node_map().values_with_halo
    coordinates.dat.data_wo_with_halos[nodes] = comm.scatter(answers)
    return fd.Mesh(coordinates, name="mesh")


def _marked_mesh(grid: Grid | None, points: Array, dimension: int, comm: Any) -> Any:
    cells = grid.vertices[:, grid.shape.plex_order] if grid else None
    plex = plex_from_cell_list(dimension, cells, points, comm)
    for name in ("Cell Sets", "Face Sets"):
        plex.createLabel(name)
    if grid:
        for mark in np.unique(grid.zones):
            members = np.flatnonzero(grid.zones == mark).astype(PETSc.IntType)
            listed = PETSc.IS().createGeneral(members, PETSc.COMM_SELF)
            plex.getLabel("Cell Sets").setStratumIS(mark, listed)
        cell, local = np.nonzero(grid.pieces)
        corners = len(grid.vertices) + grid.vertices[cell[:, None], grid.shape.facets[local]]
        for mark, facet in zip(
            grid.pieces[cell, local], corners.astype(PETSc.IntType), strict=True
        ):
            plex.setLabelValue("Face Sets", plex.getFullJoin(facet)[0], mark)
    return fd.Mesh(plex, comm=comm, name="mesh")
