"""Bounds on the unknown with plain PETSc, and in a TS."""

import ctypes

import numpy as np
import scipy.optimize
from petsc4py import PETSc
from plain import Poisson, configure, distribute, gathered, vector
from processes import message_of, without_firedrake
from test_time_steppers import AUXFLOW, integrate, plain_ts

from petsc_auxflow.petsc import native


def assert_complementary(problem, upper):
    u = gathered(problem.x)
    f, touching = problem.forces(u) / problem.mass.max(), u == upper
    assert u.max() == upper and abs(f[~touching]).max() < 1e-6 and f[touching].max() < 1e-6
    return f * problem.mass.max()


def bound(solver, x, upper):
    solver.setVariableBounds(vector(np.full(x.size, -np.inf)), vector(np.full(x.size, upper)))


@without_firedrake(1, 2)
def test_bounds_as_vectors():
    for options in (
        {},
        {"ksp_type": "cg", "pc_type": "gamg"},
        {"ksp_type": "cg", "pc_type": "bddc"},
    ):
        snes = (problem := Poisson(4, value=0.05)).snes(options)
        bound(snes, problem.x, 0.1)
        snes.solve(None, problem.x)
        f = assert_complementary(problem, 0.1)
        assert abs(gathered(snes.getPythonContext().reaction()) - f).max() < 1e-8
        assert abs(gathered(snes.getFunction()[0]) - f).max() < 1e-8 > snes.getFunctionNorm()


def test_bounds_from_a_callback_in_c():
    def compute(snes, lower, upper):
        native.call("VecSet", native.Pointer(upper), native.Real(0.1))
        return 0

    snes = (problem := Poisson(3)).snes()
    callback = ctypes.CFUNCTYPE(ctypes.c_int, *[native.Pointer] * 3)(compute)
    native.call("SNESVISetComputeVariableBounds", snes, callback)
    snes.solve(None, problem.x)
    assert_complementary(problem, 0.1)


@without_firedrake(1, 2)
def test_fall_back_leaves_the_users_matrix_whole():
    """The residual is a product with the Jacobian, which is never assembled again."""
    rng = np.random.default_rng(0)
    M, b = rng.normal(size=(30, 12)), rng.normal(size=30)
    A, load, x = distribute(M.T @ M), vector(M.T @ b), vector(np.zeros(12))
    snes = PETSc.SNES().create()
    snes.setFunction(lambda _, x, f: A.mult(x, f), x.duplicate())
    snes.setJacobian(lambda *_: None, A)
    configure(snes, AUXFLOW | {"snes_auxflow_fallback": True})
    bound(snes, x, 0.0)
    snes.solve(load, x)
    assert snes.getConvergedReason() > 0
    assert abs(gathered(x) + scipy.optimize.nnls(M, -b)[0]).max() < 1e-10


@without_firedrake(1)
def test_objective_is_evaluated_only_within_the_bounds():
    """Newton's first step on Σ eˣ - bx goes past the bound. vinewtonrsls cannot use PCMG."""
    b, x, seen = np.linspace(0.5, 40, 12), vector(np.zeros(12)), []

    def objective(_, x):
        seen.append(x.max()[1])
        return float(np.sum(np.exp(x.array_r) - b * x.array_r))

    def residual(_, x, f):
        f.array[:] = np.exp(x.array_r) - b

    def jacobian(_, x, A, P):
        A.setDiagonal(vector(np.exp(x.array_r)))

    snes = PETSc.SNES().create()
    snes.setFunction(residual, x.duplicate())
    snes.setJacobian(jacobian, distribute(np.eye(12)))
    snes.setObjective(objective)
    configure(snes, AUXFLOW | {"snes_auxflow_fallback": True, "pc_type": "mg"})
    bound(snes, x, 2.0)
    snes.solve(None, x)
    assert abs(gathered(x) - np.minimum(np.log(b), 2)).max() < 1e-7
    assert 0 < max(seen) <= 2


@without_firedrake(1, 2)
def test_each_stage_of_a_ts_has_the_bounds():
    peer = {"snes_type": "vinewtonrsls", "snes_fd": True}
    for kind in ("beuler", "cn", "bdf", "alpha"):
        answers = []
        for options in (AUXFLOW, peer):
            ts, x = plain_ts(jacobian=True)
            x.array[:] = np.minimum(x.array, 0.08)
            bound(ts.getSNES(), x, 0.08)
            answers.append(integrate(ts, x, {"ts_type": kind} | options))
        assert answers[0].max() == 0.08 and abs(answers[0] - answers[1]).max() < 1e-7, kind
    for options in (
        AUXFLOW | {"ts_type": "rosw"},
        {"ts_type": "python", "ts_python_type": "petsc_auxflow.AuxFlowTS"},
    ):
        ts, x = plain_ts()
        bound(ts.getSNES(), x, 1.0)
        assert "bounds" in message_of(lambda ts=ts, x=x, o=options: integrate(ts, x, o))
