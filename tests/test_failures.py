"""Bad input is an error and a hopeless problem a diverged reason, with the cause, on all ranks."""

import numpy as np
import pytest
from firedrake import *
from forms import CATALOGUE, eps, lid, p_laplace, scalar, stokes
from processes import message_of, on_ranks
from solvers import *


@pytest.mark.parametrize(
    "options, expected",
    [
        ({"snes_auxflow_sheme": "pseudo"}, "Did you mean -snes_auxflow_scheme?"),
        ({"snes_auxflow_scheme": "sekant"}, "Did you mean secant?"),
        ({"snes_auxflow_scheme": "pseudo", "snes_auxflow_dt": -1}, "positive"),
        ({"snes_auxflow_scheme": "pseudo", "snes_auxflow_dt": "nan"}, "finite"),
        ({"snes_auxflow_dt": 1}, "no time step"),
        ({"snes_auxflow_gap_rtol": 2}, "from 0 up to"),
        ({"snes_auxflow_adapt": "perhaps"}, "true or false"),
        ({"snes_auxflow_law": "power", "snes_auxflow_law_p": 3}, "plain PETSc"),
    ],
)
def test_bad_option(options, expected):
    u, v, bc = scalar()
    F = (p_laplace(u, v, 4) - v) * dx
    assert expected in message_of(lambda: solved(F, u, bc, options, options_prefix=""))


def test_gap_is_refused_where_it_is_no_bound():
    solver = make_solver(*CATALOGUE["cubic_reaction"][0](), {"snes_auxflow_gap_rtol": 1e-6})
    assert "no bound" in message_of(solver.solve)


@on_ranks(1, 2)
def test_failure_names_its_cause_and_the_solver_recovers():
    u, v, bc = scalar()
    load, weight = (Function(u.function_space()).assign(1) for _ in range(2))
    s = Constant(0.5)
    F = (weight * inner(grad(u), grad(v)) / (1 + inner(grad(u), grad(u))) ** s - load * v) * dx(
        degree=2
    )
    solver = solved(F, u, bc)
    good = u.copy(deepcopy=True)

    def check(reasons, cause):
        assert outcome(solver) in reasons and cause in plugin(solver).cause
        assert solver.snes.getIterationNumber() <= 20 and np.isfinite(u.dat.data_ro).all()
        load.assign(1), weight.assign(1), s.assign(0.5)
        assert outcome(solver).startswith("CONVERGED") and distance(u, good) < 1e-7

    for data in (load, weight):
        for guess in (good, 0):
            u.assign(guess)
            data.dat.data[: 200 * (COMM_WORLD.rank == 0)] = np.nan
            check(["DIVERGED_FUNCTION_NANORINF"], "NaN")
    u.zero(), load.assign(10)
    check(["DIVERGED_LINE_SEARCH"], "no solution")
    u.zero(), load.assign(3), s.assign(1)
    check(["DIVERGED_LINE_SEARCH", "DIVERGED_LOCAL_MIN"], "not monotone")


def test_failing_ksp_keeps_the_last_good_iterate():
    u, v, bc = scalar()
    solver = make_solver(
        (p_laplace(u, v, 4) - v) * dx, u, bc, {"ksp_type": "cg", "pc_type": "none"}
    )
    iterates = []

    def starve(snes, iteration, norm):
        iterates.append(snes.getSolution().array_r.copy())
        snes.getKSP().setTolerances(max_it=1 if iteration == 2 else 1000)

    solver.snes.setMonitor(starve)
    assert outcome(solver) == "DIVERGED_LINEAR_SOLVE" and "DIVERGED_MAX_IT" in plugin(solver).cause
    assert len(iterates) == 3 and np.array_equal(u.dat.data_ro, iterates[-1])


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "gamg"}])
def test_load_with_nothing_to_hold_it(options):
    u, v, _ = scalar()
    solver = make_solver((p_laplace(u, v, 4) - v) * dx, u, None, options)
    assert outcome(solver).startswith("DIVERGED") and plugin(solver).cause
    assert solver.snes.getIterationNumber() <= 20


@on_ranks(2)
def test_rank_without_a_cell_of_the_subdomain():
    strip = RectangleMesh(40, 4, 10, 1)
    end = Function(FunctionSpace(strip, "DG", 0))
    end.interpolate(conditional(SpatialCoordinate(strip)[0] < 1, 1, 0))
    assert min(COMM_WORLD.allgather(end.dat.data_ro.sum())) == 0
    u, v, bc = scalar(RelabeledMesh(strip, [end, Function(end).assign(1 - end)], [7, 8]))
    p = Constant(8)
    F = inner(grad(u), grad(u)) ** (p / 2 - 1) * inner(grad(u), grad(v)) * dx(7)
    F += inner(grad(u), grad(v)) * dx(8) - v * dx
    for scheme in ("secant", "pseudo"):
        solver = make_solver(
            F, u.zero(), bc, {"snes_auxflow_scheme": scheme, "snes_auxflow_history": True}
        )
        assert outcome(solver).startswith("CONVERGED")
    p.assign(np.nan)
    assert outcome(solver) == "DIVERGED_FUNCTION_NANORINF"


def test_nan_in_the_matrix_is_named():
    u, v, bc = scalar()
    solver = make_solver(
        (p_laplace(u, v, 4) - v) * dx, u, bc, post_jacobian_callback=lambda x, S: S.shift(np.nan)
    )
    assert outcome(solver) == "DIVERGED_LINEAR_SOLVE" and "matrix holds NaN" in plugin(solver).cause
    assert not u.dat.data_ro.any()


def test_law_that_vanishes_at_the_guess_is_named():
    u, v, bc = scalar()
    solver = make_solver((u**5 * p_laplace(u, v, 4) - v) * dx(degree=4), u, bc)
    assert outcome(solver) == "DIVERGED_LINEAR_SOLVE"
    assert "viscosity vanishes" in plugin(solver).cause and "NaN" not in plugin(solver).cause


@on_ranks(1, 2)
def test_mumps_is_given_more_workspace():
    """Small pivots are delayed, which takes room that MUMPS's analysis did not foresee."""
    w, u, p, v, q = stokes(UnitSquareMesh(24, 24))
    mu = Constant(1e-9) * (1 + inner(eps(u), eps(u))) ** -0.25
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    starved = {"mat_mumps_icntl_14": 1, "mat_mumps_icntl_8": 0, "mat_mumps_icntl_6": 0}
    starved |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    newton = make_solver(F, w, lid(w), starved | NEWTON)
    assert outcome(newton) == "DIVERGED_LINEAR_SOLVE"
    assert newton.snes.getKSP().getPC().getFactorMatrix().getMumpsInfog(1) in (-8, -9)
    solved(F, w.zero(), lid(w), {"mat_mumps_icntl_14": 5000})
    expected = Function(w)
    assert solves(make_solver(F, w.zero(), lid(w), starved)) <= 8 and distance(w, expected) < 1e-6


@pytest.mark.parametrize("options", [{}, {"snes_max_it": 12}])
def test_problem_with_no_solution_is_left_at_its_best_iterate(options):
    """Bratu's source has no steady state at this strength."""
    u, v, bc = scalar(UnitSquareMesh(8, 8))
    x, y = SpatialCoordinate(u.function_space().mesh())
    mu = (1 + inner(grad(u), grad(u))) ** -0.1
    F = (mu * inner(grad(u), grad(v)) - 20 * exp(u) * v) * dx(degree=2)
    solver = make_solver(F, u.interpolate(x * (1 - x) * y * (1 - y)), bc, options)
    solver.snes.setConvergenceHistory(300)
    assert outcome(solver).startswith("DIVERGED") and plugin(solver).cause
    left = np.linalg.norm(values(assemble(F, bcs=bc)))
    assert left == pytest.approx(solver.snes.getConvergenceHistory()[0].min())
    assert left == pytest.approx(solver.snes.getFunctionNorm())


@pytest.mark.parametrize(
    "options, cause",
    [({"snes_max_it": 2}, "-snes_max_it"), ({"snes_divergence_tolerance": 2}, "residual grew")],
)
def test_limits_have_a_cause_too(options, cause):
    u, v, bc = scalar()
    solver = make_solver((p_laplace(u, v, 8) - v) * dx, u, bc, options)
    assert outcome(solver).startswith("DIVERGED") and cause in plugin(solver).cause
