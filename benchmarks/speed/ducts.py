"""Flows in long ducts and in time, on which a mass matrix is no Schur complement."""

import tempfile
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

WALL, INLET, OUTLET = 1, 2, 3


@dataclass
class Duct:
    """Taylor-Hood elements, with or without inertia."""

    mesh: Any
    law: Any
    """Gives the viscosity for the square of the shear rate."""
    density: float = 0.0
    dt: float = 1.0
    steps: int = 1
    bcs: list[Any] = field(default_factory=list)
    load: Any = 0

    def __post_init__(self) -> None:
        self.space = fd.VectorFunctionSpace(self.mesh, "CG", 2) * fd.FunctionSpace(
            self.mesh, "CG", 1
        )
        self.z, self.old, self.time = (
            fd.Function(self.space),
            fd.Function(self.space),
            fd.Constant(0),
        )
        (self.u, self.p), (self.v, self.q) = fd.split(self.z), fd.TestFunctions(self.space)
        self.dx, strain = fd.dx(degree=3), fd.sym(fd.grad(self.u))
        self.viscosity = self.law(2 * fd.inner(strain, strain))

    def form(self, viscosity: Any = None, z: Any = None) -> Any:
        """Return the residual, or with another viscosity and unknown that of Picard's method."""
        (u, p), v = fd.split(self.z if z is None else z), self.v
        mu = self.viscosity if viscosity is None else viscosity
        terms = (
            2 * mu * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) - p * fd.div(v) - self.q * fd.div(u)
        )
        if self.density:
            rate = (u - fd.split(self.old)[0]) / fd.Constant(self.dt) + fd.dot(fd.grad(u), self.u)
            terms += fd.Constant(self.density) * fd.inner(rate, v)
        return terms * self.dx - self.load

    def advance(self) -> None:
        """Begin a time step."""
        self.old.assign(self.z)
        self.time.assign(float(self.time) + self.dt)


def herschel_bulkley(index: float, stress: float, eps: float) -> Any:
    """Return a law whose consistency is 1."""
    n, tau, floor = map(fd.Constant, (index, stress, eps**2))
    return lambda square: (square + floor) ** ((n - 1) / 2) + tau / fd.sqrt(square + floor)


def channel(cells: list[int], length: float = 100, dt: float = 0.0) -> Duct:
    """A plane channel of height 1, whose ends have pressures that make a gradient of 1."""
    mesh = fd.RectangleMesh(*cells, length, 1)
    duct = Duct(mesh, herschel_bulkley(0.5, 0.1, 1e-4), float(dt > 0), dt or 1.0)
    velocity = duct.space.sub(0)
    duct.bcs = [fd.DirichletBC(velocity, 0, (3, 4)), fd.DirichletBC(velocity.sub(1), 0, (1, 2))]
    duct.load = fd.Constant(length) * duct.v[0] * fd.ds(1)
    return duct


def box(cells: int, dt: float) -> Duct:
    """A closed square, in which a force begins to stir the same fluid."""
    duct = Duct(mesh := fd.UnitSquareMesh(cells, cells), herschel_bulkley(0.5, 0.1, 1e-4), 1.0, dt)
    duct.bcs, (x, y) = [fd.DirichletBC(duct.space.sub(0), 0, "on_boundary")], mesh.coordinates
    duct.load = 20 * x * y * duct.v[1] * duct.dx
    return duct


def pipe(rings: int, layers: int, length: float = 100) -> Duct:
    """A Bingham fluid in a pipe of diameter 1, whose plug has 0.4 of that."""
    turns = [2j * np.pi * (np.arange(6 * r) + r / 2) / (6 * r) for r in range(1, rings + 1)]
    disc = np.concatenate([[0], *((r + 1) / rings / 2 * np.exp(a) for r, a in enumerate(turns))])
    area = 3 * rings * np.sin(np.pi / (3 * rings)) / np.pi  # over the circle's
    disc = np.c_[disc.real, disc.imag] / area**0.5
    a, b, c = np.sort(Delaunay(disc).simplices).T
    n = len(disc)
    prism = np.transpose(
        [[a, b, c, c + n], [a, b, b + n, c + n], [a, a + n, b + n, c + n]], (0, 2, 1)
    )
    cells = (prism + n * np.arange(layers)[:, None, None, None]).reshape(-1, 4)
    points = np.c_[np.tile(disc, (layers + 1, 1)), np.linspace(0, length, layers + 1).repeat(n)]
    plex = plex_from_cell_list(3, cells, points, fd.COMM_WORLD)
    plex.markBoundaryFaces("boundary")
    for face in (
        plex.getStratumIS("boundary", 1).indices if plex.getStratumSize("boundary", 1) else ()
    ):
        z = plex.computeCellGeometryFVM(face)[1][2] / length * layers
        plex.setLabelValue(
            FACE_SETS_LABEL, face, INLET if z < 0.1 else OUTLET if z > layers - 0.1 else WALL
        )
    plex.removeLabel("boundary")
    duct = Duct(fd.Mesh(plex), herschel_bulkley(1, 0.1, 1e-5))
    velocity = duct.space.sub(0)
    duct.bcs = [fd.DirichletBC(velocity.sub(i), 0, (INLET, OUTLET)) for i in (0, 1)]
    duct.bcs.append(fd.DirichletBC(velocity, 0, WALL))
    duct.load = fd.Constant(length) * duct.v[2] * fd.ds(INLET)
    return duct


PIPE_FLOW = np.pi / 128 * (1 - 4 / 3 * 0.4 + 0.4**4 / 3)
"""The flow rate in that pipe, by Buckingham and Reiner."""


def bifurcation(cells: float, steps: int = 4) -> Duct:
    """Blood in an artery of 6 mm that forks, with so many cells across, in SI units.

    It follows Carreau's law. The mean inflow rises like a sine, in steps of 25 ms, and the last
    has a Reynolds number of 300.
    """
    import gmsh

    D, comm = 6e-3, fd.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(f"{folder}/fork.msh")
        if comm.rank == 0:
            gmsh.initialize(["", "-v", "0"])
            shapes = gmsh.model.occ
            parts = [shapes.addCylinder(0, 0, -5, 0, 0, 5, 0.5), shapes.addSphere(0, 0, 0, 0.5)]
            parts += [shapes.addCylinder(0, 0, 0, x, 0, 5, 0.4) for x in (-3, 3)]
            shapes.fuse([(3, parts[0])], [(3, part) for part in parts[1:]])
            shapes.synchronize()
            faces: dict[int, list[int]] = {WALL: [], INLET: [], OUTLET: []}
            for _, face in gmsh.model.getEntities(2):
                is_end, z = (
                    gmsh.model.getType(2, face) == "Plane",
                    shapes.getCenterOfMass(2, face)[2],
                )
                faces[(INLET if z < 0 else OUTLET) if is_end else WALL].append(face)
            for mark, members in faces.items():
                gmsh.model.addPhysicalGroup(2, members, mark)
            gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], 1)
            for name, value in (
                ("MeshSizeMin", 1 / cells),
                ("MeshSizeMax", 1 / cells),
                ("ScalingFactor", D),
                ("MshFileVersion", 4.1),  # the newest that PETSc reads
            ):
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(3)
            gmsh.write(path)
            gmsh.finalize()
        mesh = fd.Mesh(path)

    def carreau(square: Any) -> Any:
        return 3.45e-3 + (56e-3 - 3.45e-3) * (1 + 3.313**2 * square) ** ((0.3568 - 1) / 2)

    duct, (x, y, _) = Duct(mesh, carreau, 1060.0, 0.025, steps), fd.SpatialCoordinate(mesh)
    mean = 300 * 3.45e-3 / (1060 * D) * fd.sin(np.pi / 2 * duct.time / (steps * duct.dt))
    inflow = fd.as_vector([0, 0, 2 * mean * (1 - 4 * (x * x + y * y) / D**2)])
    velocity = duct.space.sub(0)
    duct.bcs = [fd.DirichletBC(velocity, inflow, INLET), fd.DirichletBC(velocity, 0, WALL)]
    return duct
