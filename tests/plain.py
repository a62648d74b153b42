"""A P1 discretisation in plain PETSc, for the tests that run without Firedrake."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from petsc_auxflow import attach, laws


def distribute(matrix, row_block=1, comm=PETSc.COMM_WORLD):
    """Return a SciPy matrix as a parallel Mat, whose ranks hold whole blocks of rows."""
    matrix = sp.csr_array(matrix)
    start, end = (
        np.array(PETSc.Vec().createMPI(matrix.shape[0] // row_block, comm=comm).owner_range)
        * row_block
    )
    rows = matrix[start:end]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((end - start, None), (None, matrix.shape[1])), csr=csr, comm=comm)


def vector(values, comm=PETSc.COMM_WORLD):
    result = PETSc.Vec().createMPI(len(values), comm=comm)
    result.array[:] = values[slice(*result.owner_range)]
    return result


def gathered(x):
    return np.concatenate(x.comm.tompi4py().allgather(x.array_r))


def gradient(points, cells):
    """Return the gradient on each triangle as two consecutive rows, and the areas."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    slopes = np.linalg.inv(edges) @ np.array([[-1.0, 1, 0], [-1, 0, 1]])
    rows, columns = np.repeat(np.arange(2 * len(cells)), 3), np.repeat(cells, 2, axis=0).ravel()
    return sp.csr_array((slopes.ravel(), (rows, columns))), abs(np.linalg.det(edges)) / 2


def square(n):
    i, j = np.divmod(np.arange((n + 1) ** 2), n + 1)
    corner = np.flatnonzero((i < n) & (j < n))
    cells = (corner[:, None, None] + np.array([[0, n + 1, 1], [n + 1, n + 2, 1]])).reshape(-1, 3)
    return np.column_stack([i, j]) / n, cells


class Poisson:
    """-div(|grad u|^(p-2) grad u) + other(u) = 1, with u = value on the boundary of a square."""

    def __init__(self, p, value=0.0, mesh=None, other=lambda u: 0):
        self.points, cells = mesh or square(11)
        self.D, self.areas = gradient(self.points, cells)
        self.mass = np.bincount(cells.ravel(), np.repeat(self.areas / 3, 3))
        self.wall = (abs(self.points - 0.5) > 0.5 - 1e-12).any(axis=1)
        self.p, self.other, self.value = p, other, value * self.points.prod(axis=1)
        self.x = vector(np.zeros(len(self.points)))

    def forces(self, u):
        g = (self.D @ u).reshape(-1, 2)
        with np.errstate(all="ignore"):
            flux = (self.areas * (g * g).sum(axis=1) ** (self.p / 2 - 1))[:, None] * g
        return np.where(
            self.wall, 7 * (u - self.value), self.D.T @ flux.ravel() + self.other(u) - self.mass
        )

    def residual(self, snes, x, f):
        f.array[:] = self.forces(gathered(x))[slice(*x.owner_range)]

    def attach(self, solver, **changes):
        given = {
            "strain": distribute(self.D, 2),
            "weights": vector(self.areas),
            "law": laws.PowerLaw(self.p),
            "dirichlet": PETSc.IS().createGeneral(np.flatnonzero(self.wall).astype(PETSc.IntType)),
        }
        attach(solver, **given | changes)

    def snes(self, options=None, **changes):
        snes = PETSc.SNES().create()
        snes.setFunction(self.residual, self.x.duplicate())
        self.attach(snes, **changes)
        return configure(
            snes,
            {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"} | (options or {}),
        )

    def error(self):
        return abs(self.forces(gathered(self.x))).max() / self.mass.max()


def configure(solver, options):
    """Give a solver a direct linear solver and the options, leaving none in the database."""
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    } | options
    database = PETSc.Options("test_")
    for name, value in options.items():
        database[name] = value
    solver.setOptionsPrefix("test_")
    try:
        solver.setFromOptions()
    finally:
        for name in options:
            del database[name]
    return solver
