"""The verbs of the programs that have one field, in DOLFINx."""

from mpi4py import MPI  # isort: skip (the wheel needs it first)

import functools
import itertools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import NonlinearProblem

from petsc_auxflow import attach

Function, TestFunction, TrialFunction = fem.Function, ufl.TestFunction, ufl.TrialFunction
derivative = ufl.derivative
_compiled = functools.cache(lambda form: fem.form(form.F))


def box(cells: int, dimension: int, quadrilateral: bool) -> Any:
    """Return a unit square or cube."""
    if dimension == 3:
        return meshes.create_unit_cube(MPI.COMM_SELF, cells, cells, cells)
    cell = meshes.CellType.quadrilateral if quadrilateral else meshes.CellType.triangle
    return meshes.create_unit_square(MPI.COMM_SELF, cells, cells, cell)


def coordinates(mesh: Any) -> Any:
    """Return the vertices, to be changed in place."""
    return mesh.geometry.x


def constant(mesh: Any, value: Any) -> Any:
    """Return a new Constant."""
    return fem.Constant(mesh, np.array(value, dtype=float))


def assign(constant: Any, value: Any) -> None:
    """Set one."""
    constant.value = value


def space(mesh: Any, family: str, degree: int, vector: bool = False) -> Any:
    """Return the space of one field."""
    element = ("P" if family == "CG" else family, degree, (mesh.geometry.dim,))
    return fem.functionspace(mesh, element[: 2 + vector])


def joined(spaces: list[Any]) -> Any:
    """Return the one space."""
    (only,) = spaces
    return only


def arrays(function: Any) -> list[Any]:
    """Return the values of the field, to be changed in place."""
    return [function.x.array.reshape(-1, *function.ufl_shape)]


def interpolated(space: Any, expr: Any) -> Any:
    """Return a new Function."""
    function = fem.Function(space)
    function.interpolate(fem.Expression(expr, space.element.interpolation_points, MPI.COMM_SELF))
    return function


def dirichlet(space: Any, field: int, value: Any, sides: Any) -> Any:
    """Hold the field on some sides, which are numbered from 1, or else on all."""
    dimension = space.mesh.topology.dim

    def is_held(x: Any) -> Any:
        every = sides or range(1, 2 * dimension + 1)
        return np.any([np.isclose(x[(s - 1) // 2], (s - 1) % 2) for s in every], axis=0)

    facets = meshes.locate_entities_boundary(space.mesh, dimension - 1, is_held)
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, dimension - 1, facets))


new_load = fem.Function


def residual(form: Any) -> list[Any]:
    """Assemble a program's form less its load, with zeros in the Dirichlet rows."""
    rows = fem.assemble_vector(_compiled(form)).array - form.load.x.array
    for bc in form.bcs:
        rows[bc.dof_indices()[0]] = 0
    return [rows.reshape(-1, *form.z.ufl_shape)]


class Solver:
    """Solves a program's form from the value of its unknown."""

    _numbers = itertools.count()
    """Options can outlive their solver, so no prefix is used twice."""

    def __init__(self, form: Any, J: Any, options: dict[str, Any]) -> None:
        self._form, prefix = form, f"program_{next(self._numbers)}_"
        self._problem = NonlinearProblem(
            form.F, form.z, bcs=form.bcs, J=J, petsc_options_prefix=prefix, petsc_options=options
        )
        self.snes = self._problem.solver
        attach(self.snes, form=form.F)

    def solve(self) -> None:
        """Solve, or fail to."""
        x, z = self._problem.x, self._form.z.x.array
        x.array[:] = z
        self.snes.solve(self._form.load.x.petsc_vec, x)
        z[:] = x.array_r
