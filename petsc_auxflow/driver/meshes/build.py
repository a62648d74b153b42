"""Make Firedrake meshes from a file that has been checked. The first rank reads and refines it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial import KDTree

from ...errors import AuxFlowError
from ...numerics import Array
from ..parallel import on_first_rank
from . import read_mesh
from .bisect import halved
from .grid import Geometry, Grid
from .rims import graded
from .smooth import SmoothGrid
from .summary import MeshFile


class Loaded(NamedTuple):
    """A mesh whose cells and facets carry the marks of its summary."""

    mesh: fd.MeshGeometry
    normals: list[list[fd.Function]]
    """For each wall that was named, the Functions that hold its own normal, if it is curved."""


@dataclass(frozen=True, eq=False)
class Meshing:
    """A file's mesh at one level of refinement. All ranks of a run call each method."""

    summary: MeshFile
    scale: float
    comm: MPI.Comm
    walls: Sequence[tuple[int, ...]]
    """The pieces of each wall whose normal is needed."""
    inner: list[int]
    """The pieces that are walls inside the mesh. It is graded at their rims."""
    bends: bool
    cells: int
    grid: Grid | None
    """On the first rank."""
    smooth: SmoothGrid | None = None
    """The same, if the mesh bends to its walls."""
    halvings: int = 0
    """Those that are left to Firedrake, whose hierarchy serves a user's `-pc_type mg`."""

    @classmethod
    def of(
        cls,
        path: Path,
        summary: MeshFile,
        scale: float,
        refine: int,
        comm: MPI.Comm,
        walls: Sequence[tuple[int, ...]] | None = None,
        held: Sequence[int] = (),
    ) -> "Meshing":
        """With a list of `walls`, even an empty one, bend the mesh to its smooth surfaces.

        `held` are the pieces with Dirichlet values.
        """
        on_first_rank(lambda: _require_unchanged(path, summary), comm)
        grid = None if comm.rank else read_mesh(path, summary.reading).grid
        bends = walls is not None and bool(summary.curved) and summary.order <= 2
        inner = [m for m, p in summary.pieces.items() if p.is_cut or (m in held and not p.outside)]
        meshing = cls(summary, scale, comm, walls or (), inner, bends, summary.cells, grid)
        if meshing._is_plain:
            cells = summary.cells * 2 ** (summary.dimension * refine)
            return replace(meshing, cells=cells, halvings=refine)
        meshing = meshing._with(grid, summary.order == 2)
        for _ in range(refine):  # PETSc would refine the topology, and lose the coordinates
            meshing = meshing.refined()
        return meshing

    def refined(self, centres: Array | None = None, with_whole: bool = False) -> "Meshing":
        """Halve all cells, or the simplices whose centres these are. The first rank has them.

        `with_whole` adds those that no such call has halved yet.
        """
        if grid := self.grid:
            for _ in range(self.halvings):
                grid = grid.refined()
            if centres is None:
                grid = grid.refined()
            else:
                own = self.scale * grid.geometry.at(grid.ancestors, grid.within.mean(1))
                is_marked = np.isin(np.arange(len(own)), KDTree(own).query(centres)[1])
                grid = halved(grid, is_marked | (with_whole & grid.is_whole))
        return self._with(grid, True)

    def load(self) -> Loaded:
        """Build the mesh, and distribute it."""
        grid, summary, comm = self.grid, self.summary, self.comm
        if self._is_plain:
            points = np.empty((0, 0))
            if grid:
                points = np.empty((grid.vertices.max() + 1, len(summary.axes)))
                points[grid.vertices] = self.scale * grid.corners()
            mesh = _marked_mesh(grid, points, summary.dimension, comm)
            mesh = fd.MeshHierarchy(mesh, self.halvings)[-1] if self.halvings else mesh
            return Loaded(mesh, [[] for _ in self.walls])
        fields = [
            self.smooth.normal_fields(wall) if self.smooth and summary.curved & set(wall) else []
            for wall in self.walls
        ]
        cut = [mark for mark, piece in summary.pieces.items() if piece.is_cut]
        grid = grid and graded(grid, self.inner)
        transfer = _Transfer(grid and grid.cut(np.isin(grid.pieces, cut)), summary, comm)
        order = 2 if self.bends else summary.order
        geometry = grid.geometry if grid else None
        coordinates = transfer.function(transfer.bare, order, summary.periodic, geometry)
        coordinates.dat.data_with_halos[...] *= self.scale
        mesh = fd.Mesh(coordinates, name="mesh")
        return Loaded(
            mesh,
            [
                [transfer.function(mesh, 2, True, own[i] if grid else None) for i in range(count)]
                for own, count in zip(fields, comm.bcast(list(map(len, fields))), strict=True)
            ],
        )

    @property
    def _is_plain(self) -> bool:
        return self.summary.order == 1 and not (self.summary.periodic or self.bends or self.inner)

    def _with(self, grid: Grid | None, has_all_nodes: bool) -> "Meshing":
        smooth = SmoothGrid(grid, has_all_nodes) if grid and self.bends else None
        cells = self.comm.bcast(grid and len(grid.vertices))
        return replace(
            self, grid=smooth.grid if smooth else grid, smooth=smooth, cells=cells, halvings=0
        )


def broken_family(mesh: fd.MeshGeometry) -> str:
    """Return the name of the discontinuous Lagrange elements of a mesh."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def reference_nodes(element: Any) -> Array:
    """Return the nodes of one of FInAT's scalar Lagrange elements, on its reference cell."""
    if factors := getattr(getattr(element, "product", element), "factors", None):
        return np.array([np.concatenate(x) for x in product(*map(reference_nodes, factors))])
    nodes = element.fiat_equivalent.dual_basis()
    return np.array([next(iter(node.get_point_dict())) for node in nodes])


def node_weights(space: WithGeometry) -> Array:
    """Return the weights of a cell's vertices at each node of a Lagrange space."""
    vertices = reference_nodes(fd.FunctionSpace(space.mesh().unique(), "CG", 1).finat_element)
    nodes = reference_nodes(space.finat_element)
    linear = Geometry.of_values(vertices, np.eye(len(vertices))[None])
    return linear.at(np.zeros(len(nodes), dtype=int), nodes)


def _require_unchanged(path: Path, summary: MeshFile) -> None:
    if read_mesh(path, summary.reading).summary != summary:
        raise AuxFlowError(f"{path} has changed since it was checked.")


class _Transfer:
    """Distributes the topology with each vertex's number as its position, and then any field."""

    def __init__(self, grid: Grid | None, summary: MeshFile, comm: MPI.Comm) -> None:
        self._grid, self._size, self._comm = grid, len(summary.axes), comm
        count = grid.vertices.max() + 1 if grid else 0
        numbers = np.outer(np.arange(count, dtype=float), [1.0] * summary.dimension)
        self.bare = _marked_mesh(grid, numbers, summary.dimension, comm)
        corners = self.bare.coordinates.cell_node_map().values_with_halo
        vertices = self.bare.coordinates.dat.data_ro_with_halos[corners, 0]
        self._asked = comm.gather(vertices.astype(np.intp))

    def function(
        self, mesh: fd.MeshGeometry, order: int, is_broken: bool, field: Geometry | None
    ) -> fd.Function:
        """Return a vector field that the first rank has for the grid's cells."""
        family, variant = (broken_family(mesh), "equispaced") if is_broken else ("CG", None)
        element = fd.FunctionSpace(mesh, family, order, variant=variant)
        space = fd.VectorFunctionSpace(mesh, element.ufl_element(), dim=self._size)
        weights, answers = node_weights(element), None
        if self._grid and field:
            grid = replace(self._grid, geometry=field)
            values = grid.positions(np.concatenate(self._asked), weights)
            answers = np.split(values, np.cumsum(list(map(len, self._asked[:-1])), dtype=int))
        result, nodes = fd.Function(space), space.cell_node_map().values_with_halo
        result.dat.data_wo_with_halos[nodes] = self._comm.scatter(answers)
        return result


def _marked_mesh(
    grid: Grid | None, points: Array, dimension: int, comm: MPI.Comm
) -> fd.MeshGeometry:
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
        marks = grid.pieces[cell, local]
        for mark, facet in zip(marks, corners.astype(PETSc.IntType), strict=True):
            plex.setLabelValue("Face Sets", plex.getFullJoin(facet)[0], mark)
    return fd.Mesh(plex, comm=comm, name="mesh")
