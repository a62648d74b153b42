"""Forms that have no viscosity, under a load that changes from one solve to the next."""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from .loops import DIRECT
from .timeloop import AUXFLOW, work_of

Posed = tuple[Any, fd.Function, fd.DirichletBC]


def _rubber(load: fd.Constant) -> Posed:
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(24, 24), "CG", 2)
    u = fd.Function(V)
    F = fd.Identity(2) + fd.grad(u)
    swelling = fd.ln(fd.det(F))
    energy = fd.inner(F, F) / 2 - swelling + 2 * swelling**2 + 0.3 * load * u[1]
    return fd.derivative(energy * fd.dx(degree=4), u), u, fd.DirichletBC(V, 0, 1)


def _soil(load: fd.Constant) -> Posed:
    V = fd.FunctionSpace(fd.UnitCubeMesh(12, 12, 12), "CG", 1)
    head, v = fd.Function(V), fd.TestFunction(V)
    F = fd.exp(2 * head) * fd.inner(fd.grad(head), fd.grad(v)) - 2 * load * v
    return F * fd.dx(degree=2), head, fd.DirichletBC(V, 0, 5)


def _ignition(load: fd.Constant) -> Posed:
    V = fd.FunctionSpace(fd.UnitSquareMesh(64, 64), "CG", 1)
    T, v = fd.Function(V), fd.TestFunction(V)
    F = fd.inner(fd.grad(T), fd.grad(v)) - 6 * load * fd.exp(T) * v
    return F * fd.dx(degree=2), T, fd.DirichletBC(V, 0, "on_boundary")


FORMS: dict[str, Callable[[fd.Constant], Posed]] = {
    "neo-Hookean block, P2": _rubber,
    "unsaturated soil, 3D": _soil,
    "Bratu's equation": _ignition,
}


def cycle(name: str, solves: int) -> dict[str, Any]:
    """Solve for each load with both solvers in turn, from the same guess."""
    F, u, bc = FORMS[name](load := fd.Constant(0.0))
    solvers = {
        method: fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(F, u, bc),
            solver_parameters=DIRECT | options | {"snes_linesearch_type": "basic"},
        )
        for method, options in (("Newton", {}), ("AuxFlow", AUXFLOW))
    }
    totals = {method: {"seconds": 0.0, "solves": 0, "back_solves": 0} for method in solvers}
    for step in range(1 + solves):  # the first compiles
        load.assign(0.6 - 0.4 * np.cos(step / 2))
        guess = u.copy(deepcopy=True)
        for method, solver in solvers.items():
            u.assign(guess)
            start = time.perf_counter()
            solver.solve()
            totals[method]["seconds"] += (time.perf_counter() - start) * (step > 0)
            matrices, back_solves = work_of(solver.snes)
            totals[method]["solves"] += matrices * (step > 0)
            totals[method]["back_solves"] += back_solves * (step > 0)
    return totals | {"unknowns": u.function_space().dim()}
