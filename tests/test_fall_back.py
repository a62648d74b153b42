"""The fall-back is PETSc's own Newton, as the user has set it up. A failure's cause is true."""

import numpy as np
import pytest
from firedrake import *
from forms import eps, scalar, stokes
from plain import Poisson, configure, distribute, gathered
from processes import on_ranks
from solvers import *

from petsc_auxflow import preset


def residuals(F, u, bcs, options, **arguments):
    """Solve from zero, and return the solver and its residual norms."""
    solver = make_solver(F, u.zero(), bcs, options, **arguments)
    solver.snes.setConvergenceHistory(400)
    solver.solve()
    return solver, solver.snes.getConvergenceHistory()[0]


def reaction():
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    return (dot(grad(u), grad(v)) + (sinh(u) - 90) * v) * dx(degree=2), u, bc


@on_ranks(1, 2)
def test_plain_snes_keeps_its_objective_its_precheck_and_its_own_callbacks():
    def solve_with(options):
        problem, snes, seen = (
            Poisson(2, other=lambda u: np.sinh(9 * u) / 9),
            PETSc.SNES().create(),
            [],
        )
        J = distribute(np.ones((problem.mass.size,) * 2))

        def function(given, x, f):
            assert given == snes
            problem.residual(given, x, f)
            seen.append(x.norm())

        snes.setFunction(function, problem.x.duplicate())
        snes.setJacobian(None, J)
        configure(snes, options | {"snes_fd_color": 1, "snes_auxflow_fallback": 1})
        snes.setLineSearchPreCheck(lambda x, y: y.scale(0.95) or True)
        snes.solve(None, problem.x)
        assert snes.reason > 0 and seen[-1] == problem.x.norm()
        return snes.its, gathered(problem.x)

    (ours, found), (newtons, expected) = map(solve_with, (AUXFLOW, {"snes_type": "newtonls"}))
    assert ours == newtons > 5 and np.allclose(found, expected, rtol=1e-12)


def test_backtracking_follows_full_steps_that_fail():
    u, v, _ = scalar(UnitIntervalMesh(4))
    F = (1e-2 * u.dx(0) * v.dx(0) + atan(u - 3) * v) * dx(degree=2)
    assert outcome(make_solver(F, u, None, {"snes_type": "newtonls"})).startswith("DIVERGED")
    solved(F, u.zero(), None)
    assert u.dat.data_ro == pytest.approx(3)


@pytest.mark.parametrize("regularisation", [1, 0])
def test_term_that_only_the_users_jacobian_differentiates(regularisation):
    u, v, bc = scalar(UnitSquareMesh(8, 8))
    mu, sink = (Constant(regularisation) + dot(grad(u), grad(u))) ** -0.25, Function(u)
    viscous = mu * dot(grad(u), grad(v)) * dx
    expected = solved(viscous + (1000 * u - 10) * v * dx, u, bc) and Function(u)
    J = derivative(viscous, u) + 1000 * TrialFunction(u.function_space()) * v * dx
    F, update = viscous + (sink - 10) * v * dx, lambda x: sink.assign(1000 * u)
    solver = make_solver(F, u.zero(), bc, problem={"J": J}, pre_function_callback=update)
    assert solves(solver) <= 10 and distance(u, expected) < 1e-6


@on_ranks(2)
def test_rough_linear_solves_leave_the_boundary_values_alone():
    """Aggregates span Dirichlet rows, whose residual is zero whatever their value."""
    for F, u, bc in (reaction(), peaked(UnitSquareMesh(12, 12))):
        expected = solved(F, u, bc, NEWTON | {"snes_rtol": 1e-12}) and Function(u)
        for search in ("basic", "bt"):
            rough = {"ksp_type": "gmres", "pc_type": "gamg", "pc_gamg_coarse_eq_limit": 10}
            rough |= {"ksp_rtol": 1e-2, "snes_linesearch_type": search}
            solves(make_solver(F, u.zero(), bc, rough))
            assert not u.dat.data_ro_with_halos[bc.nodes].any() and distance(u, expected) < 1e-6


def peaked(mesh):
    """The stress falls beyond |Du| = 1, which the solution passes in places."""
    u, v, bc = scalar(mesh)
    mu = 0.1 + 1 / (1 + dot(grad(u), grad(u)))
    return (mu * dot(grad(u), grad(v)) + (100 * u - 20) * v) * dx(degree=2), u, bc


@pytest.mark.parametrize(
    "linear",
    [
        {},
        {"ksp_type": "gmres", "pc_type": "mg"},
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
    ],
)
def test_newton_takes_over_early_where_the_law_falls(linear):
    F, u, bc = peaked(MeshHierarchy(UnitSquareMesh(3, 3), 1)[-1])
    count = len(residuals(F, u, bc, linear | NEWTON)[1])
    expected = solved(F, u, bc, NEWTON) and Function(u)
    solver = make_solver(F, u, bc, linear | {"snes_auxflow_history": True})
    for _ in range(2):  # the preconditioner goes from our forms to the user's, and back
        u.zero()
        assert solves(solver) + 1 <= count + 2 and distance(u, expected) < 1e-6
        assert [r.method for r in plugin(solver).history[1:3]] == ["secant", "Newton"]


def test_penalty_on_lifting_from_the_bed():
    """Picard's matrix must hold the penalty, or nothing holds the ice."""
    w, u, p, v, q = stokes(RectangleMesh(6, 3, 2, 1))
    W, x = w.function_space(), SpatialCoordinate(w.function_space().mesh().unique())[0]
    mu, gap = (1e-8 + inner(eps(u), eps(u))) ** (-1 / 3), -u[1] + 0.2 * sin(pi * x) * u[0]
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u)) * dx(degree=4) + 3 * v[1] * ds(4)
    F += 1e4 * max_value(gap, 0) * (-v[1] + 0.2 * sin(pi * x) * v[0]) * ds(3, degree=4)
    assert solves(make_solver(F, w, DirichletBC(W.sub(0).sub(0), 1, (1, 2, 4)))) <= 25
    assert assemble(1e4 * max_value(gap, 0) * ds(3, degree=4)) == pytest.approx(6)


def test_guess_that_new_boundary_values_have_spoilt_is_given_up_at_last():
    """A varistor's steep law heats the cells at the electrode until exp overflows."""
    space = FunctionSpace(RectangleMesh(2, 20, 2, 20), "CG", 1)
    w, volts = Function(space * space), Constant(0)
    (u, T), (v, s) = split(w), TestFunctions(w.function_space())
    square = dot(grad(u), grad(u))
    sigma = 1e-9 * exp(T / 40) + 5e-6 * (square / 200**2) ** 12
    F = (sigma * dot(grad(u), grad(v)) + (T - sigma * square) * s) * dx(degree=2)
    bcs = [DirichletBC(w.function_space().sub(0), *side) for side in ((0, 3), (volts, 4))]
    solver = make_solver(F, w, bcs)
    for value in (1000, 2000, 4000):
        volts.assign(value)
        solver.solve()
        field, heat = value / 20, 0
        for _ in range(20):
            heat = (1e-9 * np.exp(heat / 40) + 5e-6 * (field / 200) ** 24) * field**2
        assert w.dat.data_ro[1] == pytest.approx(heat, rel=1e-5)


def test_nan_at_a_guess_that_the_cold_start_discards():
    u, v, _ = scalar(IntervalMesh(200, 0.1))
    (x,), field = SpatialCoordinate(u.ufl_domain()), sqrt(u.dx(0) ** 2 + 1e-6) / 0.7e6
    conductivity = (1 + 1864 ** (field - 1)) / (1 + 1864 ** (field - 3.4)) * (1 + 10 * x)
    F = conductivity * u.dx(0) * v.dx(0) * dx(degree=1)
    bcs = [DirichletBC(u.function_space(), 1.5e5 * i, i + 1) for i in (0, 1)]
    assert np.isnan(residuals(F, u, bcs, {})[1][0])
    current = Function(FunctionSpace(u.ufl_domain(), "DG", 0)).interpolate(conductivity * u.dx(0))
    assert np.ptp(current.dat.data_ro) < 1e-5 * current.dat.data_ro.max()


@pytest.mark.parametrize("height", [0, 36])
def test_hillslope_stays_below_its_critical_slope(height):
    """From the start that is too steep, the law is beyond its pole."""
    u, v, bc = scalar(IntervalMesh(64, 100))
    (x,), uplift = SpatialCoordinate(u.ufl_domain()), Constant(0)
    F = (3e-3 / (1 - u.dx(0) ** 2 / 1.44) * u.dx(0) * v.dx(0) - uplift * v) * dx(degree=1)
    for rate in (1e-4, 1e-3):
        uplift.assign(rate), u.interpolate(Constant(height) * x * (100 - x) / 2500)
        assert solves(make_solver(F, u, bc)) <= 8
        flux = rate / 3e-3 * np.arange(50 / 64, 50, 100 / 64)
        slopes = (np.sqrt(1 + 4 * flux**2 / 1.44) - 1) * 1.44 / (2 * flux)
        assert u.dat.data_ro.max() == pytest.approx(slopes.sum() * 100 / 64)


def test_choked_flow_is_blamed_on_its_law_and_nothing_is_claimed():
    u, v, _ = scalar(UnitIntervalMesh(8))
    (x,), mach = SpatialCoordinate(u.ufl_domain()), Constant(0)
    density = (1 + 0.2 * mach**2 * (1 - u.dx(0) ** 2)) ** 2.5
    F = (1 - 0.3 * sin(pi * x)) * density * u.dx(0) * v.dx(0) * dx(degree=1) - v * ds(2)
    solver = make_solver(F, u, DirichletBC(u.function_space(), 0, 1), preset("mumps"))
    for number in (0.7, 0.8, 0.9):
        mach.assign(number), u.zero()
        assert outcome(solver).startswith("DIVERGED") and "law" in plugin(solver).cause
        assert not any(word in plugin(solver).cause for word in ("callback", "no solution"))


@pytest.mark.parametrize(("guess", "slope"), [(-2 * (1 + 1e-7), -2), (-2.5, 0.5), (0, 0.5)])
def test_guess_beyond_a_pole_is_kept_only_if_it_is_a_solution(guess, slope):
    """The flux g/(1 - g²) is 2/3 at g = 1/2, and at g = -2, where the viscosity is negative."""
    V = FunctionSpace(mesh := UnitIntervalMesh(4), "CG", 1)
    u, v, x = Function(V), TestFunction(V), Function(V).interpolate(SpatialCoordinate(mesh)[0])
    F = dot(grad(u), grad(v)) / (1 - dot(grad(u), grad(u))) * dx - 2 / 3 * v * ds(2)
    make_solver(F, u.assign(guess * x), DirichletBC(V, 0, 1), {}).solve()
    assert u.dat.data_ro == pytest.approx(slope * x.dat.data_ro, abs=1e-6)


class Exact:
    def apply(self, pc, x, y):
        y.array_w[:] = np.linalg.solve(pc.getOperators()[0][:, :], x.array_r)


@pytest.mark.parametrize("search", ["bt", "basic", "cp"])
@pytest.mark.parametrize("top", [3.0, PETSc.INFINITY])
def test_fall_back_takes_the_steps_of_vinewtonrsls(search, top):
    """PETSc's solvers for bounds cannot take a Python PC, so our steps are the first turn."""
    F, u, bc = reaction()
    bounds = Function(u).assign(PETSc.NINFINITY), Function(u).assign(top)
    whole = {"pc_type": "python", "pc_python_type": "test_fall_back.Exact"}
    histories = []
    for options in ({"snes_type": "vinewtonrsls"}, whole):
        solver = make_solver(F, u.zero(), bc, options | {"snes_linesearch_type": search})
        solver.snes.setConvergenceHistory()
        solver.solve(bounds=bounds)
        histories.append(solver.snes.getConvergenceHistory()[0][:4].copy())
    assert histories[1] == pytest.approx(histories[0], rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        *({"snes_linesearch_type": search} for search in ("bt", "cp", "nleqerr")),
        {"snes_linesearch_type": "bt", "snes_lag_jacobian": 2},
        {"snes_linesearch_type": "bt", "snes_ksp_ew": None, "ksp_type": "cg", "pc_type": "jacobi"},
    ],
)
def test_fall_back_takes_the_steps_of_newtonls(options, monkeypatch):
    monkeypatch.setattr("petsc_auxflow.snes.is_petscs", lambda *_: False)  # so that it goes first
    F, u, bc = reaction()
    expected = residuals(F, u, bc, options | {"snes_type": "newtonls"})[1].copy()
    found = residuals(F, u, bc, options)[1]
    assert found[:4] == pytest.approx(expected[:4], rel=1e-6)
