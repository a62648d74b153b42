"""The verbs of the programs, in Firedrake."""

import contextlib
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from petsc_auxflow import attach

Function, TestFunction, TrialFunction = fd.Function, fd.TestFunction, fd.TrialFunction
derivative = fd.derivative


def box(cells: int, dimension: int, quadrilateral: bool) -> Any:
    """Return a unit square or cube."""
    if dimension == 3:
        return fd.UnitCubeMesh(cells, cells, cells)
    return fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral)


def coordinates(mesh: Any) -> Any:
    """Return the vertices, to be changed in place."""
    return mesh.coordinates.dat.data


def constant(mesh: Any, value: Any) -> Any:
    """Return a new Constant."""
    return fd.Constant(value)


def assign(constant: Any, value: Any) -> None:
    """Set one."""
    constant.assign(value)


def space(mesh: Any, family: str, degree: int, vector: bool = False) -> Any:
    """Return the space of one field."""
    return (fd.VectorFunctionSpace if vector else fd.FunctionSpace)(mesh, family, degree)


def joined(spaces: list[Any]) -> Any:
    """Return the space of several."""
    return fd.MixedFunctionSpace(spaces) if spaces[1:] else spaces[0]


def arrays(function: Any) -> list[Any]:
    """Return the values of each field, to be changed in place."""
    return [part.dat.data for part in function.subfunctions]


def interpolated(space: Any, expr: Any) -> Any:
    """Return a new Function."""
    return fd.Function(space).interpolate(expr)


def dirichlet(space: Any, field: int, value: Any, sides: Any) -> Any:
    """Hold a field on some sides, which are numbered from 1, or else on all."""
    return fd.DirichletBC(
        space.sub(field) if len(space) > 1 else space, value, sides or "on_boundary"
    )


def new_load(space: Any) -> Any:
    """Return a load that is given by its value in each row."""
    return fd.Cofunction(space.dual())


def residual(form: Any) -> list[Any]:
    """Assemble a program's form less its load, with zeros in the Dirichlet rows."""
    form.update()
    return arrays(fd.assemble(form.F - form.load, bcs=form.bcs))


class Solver:
    """Solves a program's form from the value of its unknown."""

    def __init__(self, form: Any, J: Any, options: dict[str, Any]) -> None:
        callback = (lambda _: form.update()) if form.extra == "callback" else None
        problem = fd.NonlinearVariationalProblem(form.F - form.load, form.z, form.bcs, J=J)
        self._solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters=options, pre_function_callback=callback
        )
        self.snes = self._solver.snes

    def solve(self) -> None:
        """Solve, or fail to."""
        with contextlib.suppress(fd.ConvergenceError):
            self._solver.solve()


class Stepper:
    """Takes one backward Euler step in a TS, whose callback scales udot as the form does not."""

    def __init__(self, form: Any, options: dict[str, Any]) -> None:
        self._form, self._shift = form, fd.Constant(1.0)
        rate = self._shift * form.capacity * fd.TrialFunction(form.space)
        self._J = fd.derivative(form.in_time, form.z) + fd.derivative(form.in_time, form.udot, rate)
        self._matrix = fd.assemble(self._J, bcs=form.bcs)
        self._x = self._matrix.petscmat.createVecRight()
        self._ts = ts = PETSc.TS().create()
        ts.setIFunction(self._function, self._x.duplicate())
        ts.setIJacobian(self._jacobian, self._matrix.petscmat)
        problem = fd.NonlinearVariationalProblem(form.in_time, form.z, form.bcs)
        attach(ts, fd.NonlinearVariationalSolver(problem), udot=form.udot)
        ts.setOptionsPrefix(prefix := f"stepper_{id(self)}_")
        options = options | {"ts_type": "beuler", "ts_max_steps": 1, "ts_max_snes_failures": 1}
        options |= {"ts_error_if_step_fails": False, "ts_exact_final_time": "stepover"}
        for name, value in options.items():
            PETSc.Options(prefix)[name] = value
        ts.setFromOptions()
        self.snes = ts.getSNES()

    def _function(self, ts: Any, time: float, x: Any, rate: Any, f: Any) -> None:
        form = self._form
        form.z.dat.data[:] = x.array_r
        form.udot.dat.data[:] = float(form.capacity) * rate.array_r
        rows = fd.assemble(form.in_time, bcs=form.bcs, current_state=form.z, zero_bc_nodes=False)
        f.array[:] = rows.dat.data_ro

    def _jacobian(self, ts: Any, time: float, x: Any, rate: Any, shift: float, *_: Any) -> None:
        self._form.z.dat.data[:] = x.array_r
        self._shift.assign(shift)
        fd.assemble(self._J, tensor=self._matrix, bcs=self._form.bcs)

    def solve(self) -> None:
        """Step from the old state."""
        self._x.array[:] = self._form.old.dat.data_ro
        self._ts.setTime(0), self._ts.setStepNumber(0), self._ts.setTimeStep(1)
        self._ts.solve(self._x)
        np.copyto(self._form.z.dat.data, self._x.array_r)
