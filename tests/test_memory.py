"""Nothing piles up over many solves on two ranks. benchmarks/ has the megabytes."""

import ctypes
import gc

import scipy.sparse as sp
from petsc4py import PETSc
from plain import Poisson, configure, distribute
from processes import on_ranks
from test_time_steppers import AUXFLOW, STEPS, firedrake_ts, plain_ts

from petsc_auxflow.petsc import native


def assert_flat(work):
    """PETSc counts its own bytes exactly under -malloc_dump."""
    used = []
    for _ in range(3):
        for _ in range(8):
            work()
        gc.collect()
        native.call("PetscMallocGetCurrentUsage", ctypes.byref(result := native.Real()))
        used.append(result.value)
    assert 0 < used[2] <= used[1] + 2000, used


COUNTING = "import os; os.environ['PETSC_OPTIONS'] = '-malloc_dump'; "


def restarted(ts, x, options):
    configure(ts, STEPS | options)
    start = x.copy()

    def work():
        ts.setTime(0), ts.setStepNumber(0), start.copy(x), ts.solve(x)

    return work


@on_ranks(2, prelude=COUNTING)
def test_plain_paths():
    problem = Poisson(4)
    snes = problem.snes()
    assert_flat(lambda: (problem.x.zeroEntries(), snes.solve(None, problem.x)))
    assert_flat(restarted(*plain_ts(), AUXFLOW | {"ts_type": "dirk", "ts_max_steps": 1}))
    flow = {"ts_type": "python", "ts_python_type": "petsc_auxflow.AuxFlowTS"}
    assert_flat(restarted(*plain_ts(), flow))
    (rows, columns), ksp = problem.D.shape, PETSc.KSP().create()
    parts = (sp.eye(rows), problem.D), (problem.D.T, -sp.eye(columns))
    blocks = [[distribute(part) for part in row] for row in parts]
    ksp.setOperators(A := PETSc.Mat().createNest(blocks))
    configure(ksp, {"pc_type": "python", "pc_python_type": "petsc_auxflow.PCSchur"})
    y, b = A.createVecs()
    b.set(1)
    assert_flat(lambda: (blocks[0][0].scale(1.01), ksp.solve(b, y)))


@on_ranks(2, prelude=COUNTING)
def test_firedrake_paths():
    import firedrake as fd
    from forms import p_laplace, scalar
    from solvers import make_solver

    u, v, bc = scalar(fd.UnitSquareMesh(6, 6))
    F, udot = (p_laplace(u, v, 4) - v) * fd.dx, fd.Function(u)
    solver = make_solver(F, u, bc)
    assert_flat(lambda: (u.zero(), solver.solve()))
    ts, x = firedrake_ts(udot * v * fd.dx + F, u.zero(), udot, [bc], fd.Constant(0))
    assert_flat(restarted(ts, x, AUXFLOW | {"ts_type": "dirk", "ts_max_steps": 1}))
