"""A positive reason needs the user's own residual, and no excuse covers a real imbalance."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *
from forms import eps, scalar, stokes
from plain import configure, distribute, vector
from processes import on_ranks
from solvers import *
from test_right_answers import enclosed
from test_time_steppers import STEPS

from petsc_auxflow import attach, laws, preset


@cache
def cavity():
    """Return a solver for Herschel-Bulkley mud in a closed box, its unknown, and its numbers."""
    w, u, p, v, q = stokes(UnitSquareMesh(6, 6))
    W, (x, y), old = (
        w.function_space(),
        SpatialCoordinate(w.function_space().mesh().unique()),
        Function(w),
    )
    c = {name: Constant(0) for name in ("eps", "gravity", "lid", "push", "density")}
    rate = 2 * inner(eps(u), eps(u)) + c["eps"]
    F = 2 * (rate**-0.35 + 1 / sqrt(rate)) * inner(eps(u), eps(v)) - p * div(v) - q * div(u)
    F += c["gravity"] * v[1] - c["push"] * y * v[0] + c["density"] * dot(u - split(old)[0], v)
    lid = as_vector([c["lid"] * 16 * (x * (1 - x)) ** 2, 0])
    bcs = [DirichletBC(W.sub(0), 0, (1, 2, 3)), DirichletBC(W.sub(0), lid, 4)]
    return make_solver(F * dx(degree=4), w, bcs, preset("mumps")), w, old, c


def set_numbers(numbers, **given):
    for name, constant in numbers.items():
        constant.assign(given.get(name, 0))


@pytest.mark.parametrize("regularisation", [0, 1e-2])
@pytest.mark.parametrize("drive", [{"lid": 1}, {"lid": 1e-6}, {"push": 60}, {"push": 2}, {}])
def test_gravity_changes_no_velocity(drive, regularisation):
    solver, w, _, numbers = cavity()
    for gravity in (0, 1.2e4, 1e7):
        set_numbers(numbers, gravity=gravity, eps=regularisation, **drive)
        w.zero()
        for most, nudge in ((16, 1), (2, 1), (16, 1 + 1e-15)):  # from zero, and from the solution
            w.dat.data[0][:] *= nudge
            assert solves(solver) <= most
            expected = expected if gravity else w.dat.data_ro[0].copy()  # noqa: F821
            assert abs(w.dat.data_ro[0] - expected).max() < 1e-5 * abs(expected).max() + 1e-11


@pytest.mark.parametrize("gravity", [0, 1e4])
@pytest.mark.parametrize("nudge", [1, 1 + 1e-15])
def test_flow_stays_at_rest_for_many_time_steps_and_starts_again(nudge, gravity):
    (solver, w, old, numbers), speeds = cavity(), []
    w.zero()
    for push in [60, *[0] * 14, *[2] * 14, 60]:
        set_numbers(numbers, gravity=gravity, push=push, density=20)
        old.assign(w)
        w.dat.data[0][:] *= nudge
        assert solves(solver) <= 40
        speeds.append(abs(w.dat.data_ro[0]).max())
    assert speeds[-1] == pytest.approx(speeds[0], rel=1e-5)
    assert max(speeds[2:-1]) < 1e-10 * speeds[0]


@pytest.mark.parametrize("level", [1e2, 1e4, 1e6])
def test_round_off_of_a_pressure_keeps_no_flow_from_resting(level):
    solver, w, old, numbers = cavity()
    w.zero()
    for push in (60, 0, 0, 0, 0):
        set_numbers(numbers, push=push, density=20)
        old.assign(w)
        w.dat.data[1][:] += level
        assert solves(solver) <= 20
    assert abs(w.dat.data_ro[0]).max() < 1e-12


@on_ranks(1, 2)
def test_krylov_method_finds_the_level_of_a_stiff_inclusion():
    u, v, _ = scalar(UnitSquareMesh(20, 20))
    (x, y), contrast = SpatialCoordinate(u.ufl_domain()), Constant(1)
    stiff = Or(x > 0.9, And(abs(x - 0.4) < 0.2, abs(y - 0.5) < 0.25))
    mu = conditional(stiff, contrast, 1) * (1e-2 + dot(grad(u), grad(u))) ** -0.25
    F, bc = (
        (mu * dot(grad(u), grad(v)) - v) * dx(degree=0),
        DirichletBC(u.function_space(), x, (1, 2)),
    )
    for value in (1e5, 1e8):
        contrast.assign(value)
        expected = solved(F, u.zero(), bc) and Function(u)
        # With restarts, GMRES stalls on some partitions.
        solved(
            F, u.zero(), bc, {"ksp_type": "gmres", "ksp_gmres_restart": 200, "pc_type": "bjacobi"}
        )
        assert distance(u, expected) < 2e-6


def test_null_space_hides_no_inflow_that_has_no_way_out():
    system, basis = enclosed(0.9)
    options = preset("mumps") | {"snes_max_it": 15}
    solver = make_solver(*system, options, nullspace=basis, transpose_nullspace=basis)
    assert outcome(solver).startswith("DIVERGED")


def test_ice_stream_is_held_by_its_bed_or_has_no_solution():
    u, v, _ = scalar(PeriodicIntervalMesh(20, 4e4))
    (x,), drive, speed = SpatialCoordinate(u.ufl_domain()), Constant(0), sqrt(u * u + 1e-6)
    drag = 1e5 * (1 + 0.9 * sin(pi * x / 2e4)) * (speed / (speed + 100)) ** (1 / 3) * u / speed
    stress = 4e8 * (u.dx(0) ** 2 + 1e-12) ** (-1 / 3) * u.dx(0)
    solver = make_solver((stress * v.dx(0) + (drag - drive) * v) * dx(degree=2), u, None)
    for share in (0.5, 0.999):
        drive.assign(share * 1e5), u.zero(), solver.solve()
        assert assemble(drag * dx(degree=2)) / 4e4 == pytest.approx(share * 1e5)
    for share in (1.0005, 1.01, 1.05, 1.3, 10):
        drive.assign(share * 1e5), u.zero()
        assert outcome(solver).startswith("DIVERGED") and "no solution" in plugin(solver).cause
        assert abs(values(u)).max() < 1e10
        for guess in (u.dat.data_ro.copy(), 1e20):  # nor from there, or from a runaway
            u.dat.data[:] = guess
            assert outcome(solver).startswith("DIVERGED")


def test_bare_yield_law_in_a_ts_whose_callback_weighs_udot():
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    udot, old, (x, y) = Function(u), Function(u), SpatialCoordinate(u.ufl_domain())
    weight, rate = Function(u).interpolate(1 + x), Function(u)
    viscous = ((1 + 0.05 / sqrt(dot(grad(u), grad(u)))) * dot(grad(u), grad(v)) - v) * dx
    F = udot * v * dx + viscous

    def ifunction(ts, t, state, xdot, f):
        u.dat.data[:], udot.dat.data[:] = state.array_r, weight.dat.data_ro * xdot.array_r
        f.array[:] = assemble(F, bcs=bc).dat.data_ro

    state = vector(old.interpolate(x * (1 - x) * y * (1 - y)).dat.data_ro)
    ts = PETSc.TS().create()
    ts.setIFunction(ifunction, state.duplicate())
    attach(ts, NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc)), udot=udot)
    options = {"ts_type": "beuler", "ts_max_steps": 1, "snes_rtol": 1e-8}
    configure(ts, STEPS | AUXFLOW | options).solve(state)
    # The step's inertia, taken as a load, must give the same state.
    rate.dat.data[:] = weight.dat.data_ro * (state.array_r - old.dat.data_ro) / 0.02
    solved(rate * v * dx + viscous, u.zero(), bc)
    assert abs(u.dat.data_ro - state.array_r).max() < 1e-5 * state.array_r.max()


def test_null_space_that_was_taken_away_is_gone():
    D, mass, law = sp.csr_array(np.diff(np.eye(11), axis=0)), 0, laws.CarreauYasuda(0.5)
    load, x, J = np.linspace(-0.1, 0.1, 11), vector(np.zeros(11)), distribute(D.T @ D)

    def residual(snes, x, f):
        f.array[:] = (
            D.T @ (law.mu((D @ x.array_r) ** 2) * (D @ x.array_r)) + mass * x.array_r - load
        )

    snes = PETSc.SNES().create()
    snes.setFunction(residual, x.duplicate()), snes.setJacobian(lambda *_: None, J)
    attach(snes, strain=distribute(D), weights=vector(np.ones(10)), law=law)
    configure(snes, AUXFLOW | {"ksp_type": "cg", "pc_type": "jacobi"})
    for space in (PETSc.NullSpace().create(constant=True), PETSc.NullSpace()):
        J.setNullSpace(space), J.setTransposeNullSpace(space)
        snes.solve(None, x)
        assert snes.reason > 0 and x.array_r.mean() == pytest.approx(1.5 * mass, abs=1e-7)
        mass, load = 1, load + 1.5
        attach(snes, other=distribute(sp.eye(11)))
