"""Firedrake solvers for the tests."""

import contextlib

import numpy as np
from firedrake import *
from processes import viewed as viewed

AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
ABSOLUTE = {"snes_rtol": 0, "snes_atol": 1e-8, "snes_max_it": 100}
UNCORRECTED = {"snes_auxflow_correctors": 0}
OWN_STEPS = {"snes_auxflow_correctors": 3}  # so that a loop never tries PETSc's solver
NEWTON = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_max_it": 200}
BORDERED = {
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_pc_type": "none",
}


def make_solver(F, u, bcs, options=None, problem=None, **arguments):
    problem = NonlinearVariationalProblem(F, u, bcs, **(problem or {}))
    return NonlinearVariationalSolver(
        problem, solver_parameters=AUXFLOW | (options or {}), **arguments
    )


def solved(*arguments, **keywords):
    solver = make_solver(*arguments, **keywords)
    solver.solve()
    return solver


def solves(solver):
    """Solve, and return the number of steps."""
    solver.solve()
    return solver.snes.getIterationNumber()


def outcome(solver):
    """Solve, and return the name of the reason, whether or not it converged."""
    with contextlib.suppress(ConvergenceError):
        solver.solve()
    names = {
        value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if "VERGED" in name
    }
    return names[solver.snes.getConvergedReason()]


def plugin(solver):
    return solver.snes.getPythonContext()


def distance(a, b):
    """Return the largest relative difference between the first fields of two Functions."""
    with a.subfunctions[0].dat.vec_ro as x, b.subfunctions[0].dat.vec_ro as y:
        return (x - y).norm(PETSc.NormType.INFINITY) / y.norm(PETSc.NormType.INFINITY)


def values(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])
