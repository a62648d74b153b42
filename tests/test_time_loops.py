"""Solves that go on from the last one: they follow Newton's answers, for less work."""

import numpy as np
import pytest
from firedrake import *
from forms import eps, scalar, stokes
from plain import Poisson, gathered
from processes import on_ranks, python
from solvers import *

from petsc_auxflow import preset

TIGHT = NEWTON | {"snes_rtol": 1e-12, "snes_stol": 1e-11}
LOADS = 1 + 0.3 * np.sin(np.arange(1, 15) / 8)


def thinning(u, v, load):
    return ((1e-2 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v)) - load * v) * dx


def reacting(u, v, load):
    return thinning(u, v, 30 * load) + sinh(u) * v * dx(degree=2)


def follow(form, options=None, loads=LOADS, rebuilt=False):
    """Return the plug-in's matrices and back-solves for each load, having checked its answers."""
    (u, v, bc), load, counts = scalar(), Constant(1), []
    w = Function(u.function_space())
    ours, newton = solved(form(u, v, load), u, bc, options), solved(form(w, v, load), w, bc, TIGHT)
    for value in loads:
        load.assign(value)
        ours = make_solver(form(u, v, load), u, bc, options) if rebuilt else ours
        ours.solve(), newton.solve()
        assert distance(u, w) < 1e-7
        counts.append((plugin(ours).matrices, plugin(ours).back_solves))
    return np.array(counts).T


@on_ranks(2)
def test_loop_shares_matrices_and_recovers_from_a_jump():
    for form in (thinning, reacting):
        matrices = follow(form, loads=[*LOADS, -3, -3.1])[0]
        assert matrices[:-2].sum() <= 3 and matrices[-2] > 0


@pytest.mark.parametrize("form", [thinning, reacting])
def test_loop_shares_a_multigrid_set_up(form):
    assert follow(form, preset("gamg"))[0].sum() <= len(LOADS) / 2


def test_rough_residual_of_a_krylov_solve_is_not_blamed_on_the_matrix():
    """On a fine mesh, a few iterations of CG lower the error and raise the residual."""
    (u, v, bc), load, matrices = scalar(UnitSquareMesh(160, 160)), Constant(4), 0
    solver = solved(thinning(u, v, load), u, bc, preset("gamg"))
    for value in LOADS[:6]:
        load.assign(4 * value)
        solver.solve()
        matrices += plugin(solver).matrices
    assert matrices <= 6


def test_form_that_is_rebuilt_takes_one_matrix_and_extrapolates():
    matrices, back_solves = follow(thinning, rebuilt=True)
    assert set(matrices) == {1} and back_solves[-4:].mean() <= back_solves[0] / 2


def test_extrapolation_that_is_exact_is_still_judged():
    """This law is linear at these strain rates, and a new solver holds no matrix to judge with."""

    def form(u, v, load):
        mu = min_value(1, 1e3 / sqrt(1 + inner(grad(u), grad(u))))
        return (mu * inner(grad(u), grad(v)) - load * v) * dx

    assert follow(form, rebuilt=True, loads=LOADS[:4])[0].tolist() == [1, 1, 1, 1]
    assert follow(form, loads=LOADS[:4])[0].sum() == 0


@pytest.mark.parametrize("option", [UNCORRECTED, {"snes_auxflow_gap_rtol": 1e-16}])
def test_options_that_ask_for_a_matrix_in_each_solve(option):
    assert follow(thinning, option, LOADS[:3])[0].all()


@pytest.mark.parametrize("lifted", [True, False])
def test_old_matrix_does_not_hide_a_region_that_has_become_soft(lifted):
    """Its rows are too small for PETSc's test to see, and the old matrix hardly moves it."""
    u, v, bc = scalar()
    x, soft, extra = SpatialCoordinate(u.function_space().mesh()), Constant(1), Constant(0)
    inside = conditional(And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25), 1, 0)
    mu = 1 + (inner(grad(u), grad(u)) if lifted else u * u)
    flux = (1 - inside + inside * soft) * mu * inner(grad(u), grad(v))
    F = (flux - (1 - inside + inside * extra) * v) * dx(degree=1)
    solver = solved(F, u, bc)
    soft.assign(1e-12), extra.assign(1e-15)
    solver.solve()
    found = u.copy(deepcopy=True)
    for _ in range(4):
        solved(F, u, bc, {"snes_type": "ksponly"})
    assert distance(found, u) < 1e-6


@pytest.mark.parametrize("form", [thinning, reacting])
def test_unchanged_problem_returns_after_one_residual(form):
    (u, v, bc), load = scalar(), Constant(1)
    solver = solved(form(u, v, load), u, bc)
    found = values(u)
    for _ in range(2):
        assert outcome(solver) == "CONVERGED_SNORM_RELATIVE"
        assert solver.snes.getFunctionEvaluations() == 1 and np.array_equal(values(u), found)
    load.assign(1 + 1e-5)
    assert solves(solver) > 0 and not np.array_equal(values(u), found)


def test_loose_solve_gains_digits_when_it_is_repeated():
    u, v, bc = scalar()
    solver = solved(thinning(u, v, Constant(1)), u, bc, {"snes_rtol": 1e-2})
    first = solver.snes.getFunctionNorm()
    solver.solve()
    assert solver.snes.getFunctionNorm() <= 1e-2 * first


def test_viscosity_is_that_of_the_solve_though_it_took_no_step():
    (u, v, bc), scale = scalar(), Constant(1)
    solver = solved(((scale + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - v) * dx, u, bc)
    expected = values(plugin(solver).viscosity())
    assert solves(solver) == 0
    scale.assign(5), u.zero()
    assert np.allclose(values(plugin(solver).viscosity()), expected) and not values(u).any()


def test_moving_boundary_values():
    (u, v, _), height, counts = scalar(), Constant(1), []
    V, w = u.function_space(), Function(u.function_space())
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, height, 2)]
    ours, newton = (solved(thinning(a, v, 1), a, bcs, b) for a, b in ((u, {}), (w, TIGHT)))
    for value in np.linspace(1, 2, 7)[1:]:
        height.assign(value)
        ours.solve(), newton.solve()
        counts.append(plugin(ours).matrices)
        assert distance(u, w) < 1e-7 and values(u)[bcs[1].nodes] == pytest.approx(value, 1e-15)
    assert max(counts[2:]) <= 1


def test_no_more_solves_than_newton_if_none_can_be_rough():
    split = {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    split |= {"pc_fieldsplit_schur_precondition": "selfp", "snes_rtol": 1e-5}
    split |= {"fieldsplit_0": {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "ilu"}}
    split |= {"fieldsplit_1": {"ksp_type": "fgmres", "ksp_rtol": 1e-4, "pc_type": "jacobi"}}
    (z, u, p, v, q), buoyancy, results = stokes(UnitSquareMesh(4, 4)), Constant(0), []
    x, bc = (
        SpatialCoordinate(z.function_space().mesh()),
        DirichletBC(z.sub(0).function_space(), 0, (1, 2, 3)),
    )
    mu = 1 / (1 + sqrt(1e-10 + inner(eps(u), eps(u))) / 2)
    F = (2 * mu * inner(eps(u), grad(v)) - p * div(v) - q * div(u) - buoyancy * x[0] * v[1]) * dx(
        degree=4
    )
    for options in ({}, NEWTON):
        solver, counts = make_solver(F, z.zero(), bc, split | options), []
        for step in range(6):
            buoyancy.assign(12 + 0.05 * step**2)
            solver.solve()
            own = solver.snes if options else plugin(solver)
            counts.append(own.getLinearSolveIterations() if options else own.linear_iterations)
        results.append((sum(counts), z.copy(deepcopy=True)))
    assert results[0][0] <= results[1][0] and distance(results[0][1], results[1][1]) < 1e-5


def test_friction_that_is_off_where_the_ice_floats():
    """The grounding line moves, so the last matrix has no friction at points that now have some."""
    u, v, bc = scalar(UnitSquareMesh(12, 12), degree=2)
    x, line = SpatialCoordinate(u.function_space().mesh())[0], Constant(0.3)
    limit = max_value(0, line - x) * 20
    drag = limit * (u * u) ** (-1 / 3) * (limit**4 + (u * u) ** (2 / 3)) ** -0.25
    mu = (1e-2 + inner(grad(u), grad(u))) ** -0.25
    F = (mu * inner(grad(u), grad(v)) + (drag * u - 4) * v) * dx(degree=4)
    solver = solved(F, u, bc, {"snes_auxflow_history": True})
    for value in (0.32, 0.36, 0.33):
        line.assign(value)
        assert solves(solver) <= 4
        assert {record.method for record in plugin(solver).history[1:]} <= {
            "secant",
            "quasi-Newton",
        }
        found = u.copy(deepcopy=True)
        solved(F, u, bc, TIGHT)
        assert distance(found, u) < 1e-7
        u.assign(found)


def test_plain_petsc_loop():
    problem, matrices = Poisson(3), 0
    snes, mass = problem.snes(), problem.mass
    snes.solve(None, problem.x)
    for value in LOADS[:8]:
        problem.mass = mass * value
        snes.solve(None, problem.x)
        matrices += snes.getPythonContext().matrices
        assert snes.getConvergedReason() > 0 and problem.error() < 1e-8
    reference = Poisson(3)
    reference.snes().solve(None, reference.x)  # the solution grows as the root of the load
    assert gathered(problem.x) == pytest.approx(value**0.5 * gathered(reference.x), abs=1e-9)
    assert matrices <= 2


ADJOINTS = """
import contextlib, pytest
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.optimization.optimization import SciPyConvergenceError
from petsc_auxflow import preset

def study(options):
    get_working_tape().clear_tape()
    mesh = SquareMesh(6, 6, 2e4)
    V, Q = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
    x, m = SpatialCoordinate(mesh)[0], Function(Q).assign(2)
    seen = Function(V).interpolate(as_vector([100 + x / 20 - x * x / 1.6e6, 0]))
    u, h = seen.copy(deepcopy=True), Function(Q).assign(0.01)
    e, H = sym(grad(u)), Function(Q).interpolate(500 - x / 200)
    power = H * exp(m / 9) * (1e-10 + (inner(e, e) + tr(e) ** 2) / 2) ** (2 / 3)
    F = derivative((0.9 * power - 5e-4 * H * H * div(u)) * dx(degree=4), u)
    continue_annotation()
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, seen, (1, 3, 4)))
    solver = NonlinearVariationalSolver(problem, solver_parameters=options)
    for _ in range(3):
        solver.solve()
        H.assign(0.99 * H)
    J = ReducedFunctional(assemble((u - seen) ** 2 * dx), Control(m))
    pause_annotation()
    order, seen = taylor_test(J, m, h), []
    note = lambda intermediate_result: seen.append(intermediate_result.fun)
    with contextlib.suppress(SciPyConvergenceError):
        minimize(J, options={"maxiter": 6}, callback=note)
    return order, seen

newton = study({"snes_linesearch_type": "bt"})
for name in ("mumps", "gamg"):
    order, misfits = study(preset(name))
    assert order > 1.95 and misfits == pytest.approx(newton[1], 1e-4), (order, misfits, newton)
assert len(misfits) == 6
"""


def test_taylor_test_and_inversion_through_a_time_loop():
    python("-c", ADJOINTS)


def test_differences_of_cold_solves_are_as_smooth_as_newtons():
    (u, v, bc), load, functionals = scalar(), Constant(1), []
    solver = make_solver(thinning(u, v, load), u, bc)
    for step in range(4):
        load.assign(1 + 1e-5 * step), u.zero()
        solver.solve()
        functionals.append(assemble(u * dx))
    assert abs(np.diff(functionals, 3)[0]) < 1e-12 * functionals[0]


def test_loops_of_one_form_do_not_disturb_each_other():
    def counts(*scales):
        (first, v, bc), loops = scalar(), []
        for scale in scales:
            u, load = Function(first), Constant(scale)
            loops.append((scale, load, solved(thinning(u, v, load), u, bc), []))
        for value in LOADS:
            for scale, load, solver, work in loops:
                load.assign(scale * value)
                solver.solve()
                work.append((plugin(solver).matrices, plugin(solver).back_solves))
        return loops[0][-1]

    assert counts(1, -5) == counts(1)
