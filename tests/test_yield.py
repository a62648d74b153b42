"""Laws that are singular at rest, written bare, with default options."""

import numpy as np
import pytest
from firedrake import *
from forms import eps, p_laplace, scalar, stokes
from plain import Poisson, gathered
from processes import on_ranks
from solvers import *

from petsc_auxflow import laws, preset
from petsc_auxflow.driver.meshes.builtin import disk

MOST = 30


def duct(mesh, n=1.0, degree=1, **callbacks):
    """Return a solver for Herschel-Bulkley flow under a unit load, its speed and yield stress."""
    u, v, bc = scalar(mesh, degree=degree)
    t, stress = sqrt(inner(grad(u), grad(u))), Constant(0.1)
    F = ((t ** Constant(n - 1) + stress / t) * inner(grad(u), grad(v)) - v) * dx(degree=2)
    return make_solver(F, u, bc, **callbacks), u, stress


def pipe_flow_rate(n, stress):
    """With n = 1, this is the formula of Buckingham and Reiner."""
    s, m = 2 * stress, 1 / n
    terms = (1 - s) ** 2 / (m + 3) + 2 * s * (1 - s) / (m + 2) + s * s / (m + 1)
    return np.pi * 0.5**m * (1 - s) ** (m + 1) * terms


@pytest.mark.parametrize("n", [1, 0.5])
def test_flow_rate_in_a_pipe(n):
    solver, u, stress = duct(disk(24, COMM_WORLD), n)
    for value in (0.01, 0.1, 0.3):
        stress.assign(value), u.zero()
        assert solves(solver) <= MOST
        assert assemble(u * dx) == pytest.approx(pipe_flow_rate(n, value), rel=0.01)
    assert pipe_flow_rate(1, 0.1) == pytest.approx(np.pi / 8 * (1 - 0.8 / 3 + 0.2**4 / 3))


def test_load_that_a_callback_adds_beside_a_plug():
    def add_load(x, f):
        with extra.dat.vec_ro as load:
            f.axpy(-0.5, load)

    solver, u, _ = duct(disk(24, COMM_WORLD), post_function_callback=add_load)
    V = u.function_space()
    extra = assemble(TestFunction(V) * dx, bcs=DirichletBC(V, 0, "on_boundary"))
    solver.solve()
    assert assemble(u * dx) == pytest.approx(1.5 * pipe_flow_rate(1, 0.1 / 1.5), rel=0.01)


@on_ranks(1, 2)
def test_critical_yield_stress_of_a_square_duct():
    solver, u, stress = duct(UnitSquareMesh(20, 20, diagonal="crossed"), degree=2)
    critical, rates = 1 / (2 + np.sqrt(np.pi)), []
    for share in (0.97, 1.001, 0.97, 100):  # each from the solution before
        stress.assign(share * critical)
        assert solves(solver) <= MOST
        rates.append(assemble(u * dx))
    assert rates[0] == pytest.approx(rates[2], rel=1e-4) and rates[0] > 1e-5
    assert abs(rates[1]) < 1e-10 > abs(rates[3])


@pytest.mark.parametrize("length, speed, stress", [(1e-3, 1e-6, 1e8), (1e5, 1e3, 1e-7)])
def test_units_and_offsets_do_not_matter(length, speed, stress):
    def solve_in(length, speed, stress, share, offset):
        u, v, _ = scalar(SquareMesh(12, 12, length))
        viscosity, load = Constant(stress * length / speed), Constant(stress / length)
        mu = viscosity + Constant(share * stress) / sqrt(inner(grad(u), grad(u)))
        bc = DirichletBC(u.function_space(), offset * speed, "on_boundary")
        F = (mu * inner(grad(u), grad(v)) - load * v) * dx
        assert solves(make_solver(F, u.assign(offset * speed), bc)) <= MOST
        return u.dat.data_ro / speed - offset

    for share in (0.15, 0.4):
        expected = solve_in(1, 1, 1, share, 0)
        for offset in (0, 100):
            assert abs(solve_in(length, speed, stress, share, offset) - expected).max() < 1e-8


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("friction", [0.2, 0.8])
def test_coulomb_friction_sticks_or_slides(friction, lumped):
    """A layer under a unit load has the stress 1/2 on its bed, unless that is beyond friction."""
    u, v, _ = scalar(UnitSquareMesh(4, 8), degree=2)
    y, bed = SpatialCoordinate(u.function_space().mesh())[1], min(friction, 0.5)
    measure = ds(3, degree=2, scheme="KMV" if lumped else "default")
    F = (inner(grad(u), grad(v)) - v) * dx + Constant(friction) * u / abs(u) * v * measure
    assert solves(make_solver(F, u, DirichletBC(u.function_space(), 0, 4))) <= MOST
    assert errornorm((1 - y * y) / 2 - bed * (1 - y), u) < 1e-8


@pytest.mark.parametrize("p", [1.01, 1.05, 1.1, 1.2])
def test_powers_near_one(p):
    u, v, bc = scalar(UnitIntervalMesh(400))
    assert solves(make_solver((p_laplace(u, v, p) - 2 * v) * dx, u, bc)) <= MOST
    # The stress is |1 - 2x| in the middle of each cell.
    slopes = np.linspace(1 / 400, 1 - 1 / 400, 200) ** (1 / (p - 1))
    assert u.dat.data_ro.max() == pytest.approx(slopes.sum() / 400, rel=1e-6)
    u, v, bc = scalar()
    F = (p_laplace(u, v, p) - 4 * v) * dx
    assert solves(make_solver(F, u, bc)) <= MOST
    power = assemble(inner(grad(u), grad(u)) ** Constant(p / 2) * dx)
    assert power == pytest.approx(assemble(4 * u * dx), rel=1e-6)


@pytest.mark.parametrize("stress, peak", [(0.25, 1 / 32), (0.6, 0)])
def test_stokes_flow_in_a_channel(stress, peak):
    w, u, p, v, q = stokes(PeriodicUnitSquareMesh(4, 8, direction="x"))
    mu = laws.Bingham(nu=1, sigma=Constant(2**0.5 * stress)).mu(inner(eps(u), eps(u)))
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u) - v[0]) * dx(degree=4)
    bc = DirichletBC(w.function_space().sub(0), 0, "on_boundary")
    assert solves(make_solver(F, w, bc, preset("mumps"))) <= MOST
    assert w.subfunctions[0].dat.data_ro.max() == pytest.approx(peak, rel=1e-5, abs=1e-10)


def test_time_loop_that_starts_and_stops():
    u, v, bc = scalar(UnitSquareMesh(12, 12))
    old, load = Function(u), Constant(0)
    mu = 1 + 0.2 / sqrt(inner(grad(u), grad(u)))
    solver = make_solver(
        ((u - old) / 0.05 * v + mu * inner(grad(u), grad(v)) - load * v) * dx, u, bc
    )
    rates = []
    for value in (0, 0.5, 2, 2, 0, 0, 0, 0, 2):
        load.assign(value), old.assign(u)
        assert solves(solver) <= MOST
        rates.append(assemble(u * dx))
    assert abs(np.take(rates, [0, 1, 6, 7])).max() < 1e-10
    assert rates[-1] == pytest.approx(rates[2], rel=1e-6) and rates[2] > 0.01


def test_with_plain_petsc():
    u, v, bc = scalar(UnitSquareMesh(8, 8))
    solved((p_laplace(u, v, 1.05) - v) * dx, u, bc)
    cells = u.function_space().cell_node_map().values
    plain = Poisson(1.05, mesh=(u.function_space().mesh().coordinates.dat.data_ro, cells))
    snes = plain.snes()
    snes.solve(None, plain.x)
    assert snes.reason > 0 and snes.its <= MOST
    assert gathered(plain.x) == pytest.approx(u.dat.data_ro, rel=1e-5, abs=0)
