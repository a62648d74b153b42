"""Where no law is lifted, AuxFlow is PETSc's solver. Other methods run only if that has failed."""

import numpy as np
import pytest
from firedrake import *
from forms import scalar
from processes import on_ranks
from solvers import *
from test_bounds import bounds_on

from petsc_auxflow import preset

REDUCED = {"snes_type": "vinewtonrsls"}
HISTORY = {"snes_auxflow_history": True}


def trace_of(solver, u, loads, load, bounds=None):
    """Return all that a user can see of each solve of a loop."""
    snes, seen = solver.snes, []
    snes.setConvergenceHistory(500, reset=True)
    u.zero()
    for value in loads:
        load.assign(value)
        solver.solve(bounds=bounds)
        counts = snes.getFunctionEvaluations(), snes.getLinearSolveIterations(), snes.its
        arrays = *snes.getConvergenceHistory(), values(u), snes.getSolutionUpdate().array_r
        seen.append([snes.reason, snes.norm, *counts, *(array.tolist() for array in arrays)])
    return seen


def reaction(load):
    u, v, bc = scalar(UnitSquareMesh(8, 8))
    return (dot(grad(u), grad(v)) + (sinh(u) - 90 * load) * v) * dx(degree=2), u, bc


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"snes_linesearch_type": "bt", "snes_linesearch_order": 2},
        {"snes_linesearch_type": "cp"},
        {"snes_linesearch_damping": 0.9},
        {"snes_linesearch_type": "nleqerr", "snes_rtol": 1e-3},
        {"snes_linesearch_type": "bt", "snes_lag_jacobian": 3, "snes_lag_jacobian_persists": 1},
        {"ksp_type": "cg", "pc_type": "icc", "snes_ksp_ew": True, "snes_lag_preconditioner": 2},
        {"snes_convergence_test": "skip"},
        {"npc": {"snes_type": "newtonls", "snes_max_it": 1, "pc_type": "lu"}},
    ],
)
def test_loop_is_newtons_to_the_last_digit(options):
    F, u, bc = reaction(load := Constant(1))
    newtons, ours = (
        trace_of(make_solver(F, u, bc, options | kind), u, (1, 1.01, 1.02, 0.5), load)
        for kind in ({"snes_type": "newtonls"}, {})
    )
    assert ours == newtons


@on_ranks(1, 2)
def test_loop_within_bounds_is_that_of_vinewtonrsls():
    F, u, bc = reaction(load := Constant(1))
    for options in ({}, {"snes_linesearch_type": "bt"}, {"ksp_type": "cg", "pc_type": "jacobi"}):
        solvers = [make_solver(F, u, bc, options | kind) for kind in (REDUCED, {})]
        theirs, ours = (trace_of(s, u, (1, 1.1, 0.3), load, bounds_on(u, upper=2)) for s in solvers)
        for own, other in zip(ours, theirs, strict=True):
            assert own[:1] + own[2:5] == other[:1] + other[2:5]
            assert own[5] == pytest.approx(other[5], rel=1e-9, abs=1e-12)
            assert own[7] == pytest.approx(other[7], rel=1e-12)


def test_multigrid_has_newtons_history_and_exact_boundary_values():
    F, u, bc = reaction(load := Constant(1))
    options = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_coarse_eq_limit": 10}
    ((newtons,), leak), ((ours,), none) = (
        (trace_of(make_solver(F, u, bc, options | kind), u, [0.1], load), values(u)[bc.nodes])
        for kind in ({"snes_type": "newtonls"}, {})
    )
    assert ours[4:7] == newtons[4:7] and leak.any() and not none.any()
    assert assemble(F, bcs=bc).dat.norm < 1e-8 * newtons[5][0]


def species(n, storage="fields"):
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    z = Function(V * V if storage == "fields" else VectorFunctionSpace(mesh, "CG", 1))
    return z, split(z), TestFunctions(z.function_space()), SpatialCoordinate(mesh)


@pytest.mark.parametrize("n", [5, 6, 9, 12])
def test_daughter_in_other_units_is_pulled_off_its_bound(n):
    """Its exact value is 1 + 1e4 times the parent's, which is 1."""
    z, (a, b), (v, w), _ = species(n)
    F = 0.01 * (inner(grad(a), grad(v)) + inner(grad(b), grad(w))) + (a - 1) * v
    F += (b - 1e4 * a - 1) * w
    make_solver(F * dx, z, None).solve(bounds=bounds_on(z, 0))
    assert z.sub(1).dat.data_ro == pytest.approx(10001)


@pytest.mark.parametrize(
    ("numbers", "is_definite"),
    [
        ({}, True),
        ({"mass": 3, "robin": 2, "tilt": 0.9}, True),
        ({"sign": -1, "mass": 3}, True),
        ({"wind": 1}, False),
        ({"mass": -30}, False),
        ({"robin": -0.1}, False),
        ({"tilt": 1.5}, False),
    ],
)
def test_only_a_form_that_is_known_to_be_definite_gets_interior_steps(numbers, is_definite):
    u, v, _ = scalar(UnitSquareMesh(12, 12))
    x, bc = SpatialCoordinate(u.ufl_domain())[0], DirichletBC(u.function_space(), 0, (1, 2))
    names = {"sign": 1, "mass": 0, "robin": 0, "wind": 0, "tilt": 0}
    c = {name: Constant(value) for name, value in (names | numbers).items()}
    diffusion = inner(grad(u), grad(v)) / (1 / (1 - c["tilt"] * x**8))
    F = (diffusion + (c["mass"] * u + c["wind"] * u.dx(0) - 4) * v) * dx(degree=2)
    F += c["robin"] * u * v * ds(3)
    bounds = bounds_on(u, -1, 0.2)
    peer = make_solver(F, u, bc, REDUCED)
    peer.solve(bounds=bounds)
    expected = Function(u)
    (solver := make_solver(c["sign"] * F, u.zero(), bc, HISTORY)).solve(bounds=bounds)
    methods = {record.method for record in plugin(solver).history[1:]}
    assert distance(u, expected) < 1e-7 and ("interior" in methods) == is_definite
    assert is_definite or solver.snes.its == peer.snes.its


@on_ranks(1, 2)
def test_obstacle_leaves_the_boundary_values_exact_under_multigrid():
    u, v, bc = scalar(UnitSquareMesh(16, 16))
    x, y = SpatialCoordinate(u.ufl_domain())
    bounds = bounds_on(u, 0.1 - 2 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    for other in (1, 1 + u**3):
        F = (inner(grad(u), grad(v)) + other * v) * dx
        make_solver(F, u.zero(), bc, REDUCED | {"snes_rtol": 1e-12}).solve(bounds=bounds)
        expected = Function(u)
        for options in (preset("gamg"), {"ksp_type": "cg", "pc_type": "gamg"}):
            make_solver(F, u.zero(), bc, options).solve(bounds=bounds)
            assert not u.dat.data_ro_with_halos[bc.nodes].any() and distance(u, expected) < 2e-6


def test_unknown_that_is_smaller_than_petscs_distance_to_a_bound():
    """vinewtonrsls takes it to be on the bound everywhere, and so never lowers it."""
    u, v, _ = scalar(UnitSquareMesh(4, 4))
    w = 1e10 * u
    F = (inner(grad(w), grad(v)) + (w * w - 4) * v) * dx
    make_solver(F, u.assign(5e-10), None).solve(bounds=bounds_on(u, 0))
    assert u.dat.data_ro == pytest.approx(2e-10, rel=1e-6, abs=0)


def test_backtracking_gets_the_steps_that_are_left():
    """Rain on dry soil. Whole steps overflow, and backtracking needs more than PETSc's 50."""
    V = FunctionSpace(mesh := IntervalMesh(60, 1), "CG", 1)
    h, v, (z,) = Function(V).assign(-100), TestFunction(V), SpatialCoordinate(mesh)
    wet, dry = conditional(h < 0, (1 + (3 * h) ** 2) ** -0.5, 1), (1 + 300**2) ** -0.5
    K = 1e-5 * conditional(h < -1e-6, sqrt(wet) * (1 - sqrt(1 - wet**2)) ** 2, 1)
    lumped = dx(scheme="KMV", degree=1)
    F = (0.35 * (wet - dry) / 3600 * v + K * (h + z).dx(0) * v.dx(0)) * lumped - 5e-6 * v * ds(2)
    bc = DirichletBC(V, -100, 1)
    assert outcome(make_solver(F, h, bc, {"snes_type": "newtonls"})).startswith("DIVERGED")
    assert solves(make_solver(F, h.assign(-100), bc, NEWTON)) > 50
    solved(F, h.assign(-100), bc)
    assert assemble(0.35 * (wet - dry) * lumped) == pytest.approx(5e-6 * 3600, rel=1e-5)


def test_fracture_that_vinewtonrsls_cannot_follow():
    z, (u, d), _, (x, y) = species(16)
    Z, pull, width = z.function_space(), Constant(0), 0.12
    stored = ((1 - d) ** 2 + 1e-6) * inner(grad(u), grad(u)) / 2
    F = derivative((stored + 3 / 8 * (d / width + width * inner(grad(d), grad(d)))) * dx, z)
    bcs, (lower, upper) = [DirichletBC(Z.sub(0), *g) for g in ((0, 3), (pull, 4))], bounds_on(z)
    upper.sub(1).assign(1)
    z.sub(1).interpolate(conditional(And(abs(y - 0.5) < 1e-6, x < 0.3), 1, 0))
    solver, methods = make_solver(F, z, bcs, HISTORY), set()
    for step in range(1, 9):
        lower.sub(1).interpolate(min_value(d, 1)), pull.assign(step / 6)
        solver.solve(bounds=(lower, upper))
        f, now, low, high = map(values, (assemble(F, bcs=bcs), z, lower, upper))
        assert abs(now - np.clip(now - f, low, high)).max() < 1e-7
        methods |= {record.method for record in plugin(solver).history}
    assert "semismooth" in methods


def test_failure_of_petscs_solver_leaves_the_best_iterate():
    """Whole steps on an arctangent run away, and the limit leaves no step for another method."""
    u, v, _ = scalar(UnitIntervalMesh(4))
    F = (1e-2 * u.dx(0) * v.dx(0) + atan(u - 3) * v) * dx(degree=2)
    solver = make_solver(F, u, None, {"snes_max_it": 3})
    assert outcome(solver) == "DIVERGED_MAX_IT" and solver.snes.its == 3
    assert not values(u).any() and "-snes_max_it" in plugin(solver).cause
