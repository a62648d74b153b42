"""Bad input is an error and a hopeless problem a diverged reason, with the cause, on all ranks."""

import numpy as np
import pytest
from firedrake import *
from forms import CATALOGUE, p_laplace, scalar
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


def test_bounds_are_refused():
    u, v, bc = scalar()
    solver = make_solver((p_laplace(u, v, 4) - v) * dx, u, bc)
    assert "bounds" in message_of(lambda: solver.solve(bounds=(Function(u), Function(u).assign(1))))


def test_gap_is_refused_where_it_is_no_bound():
    solver = make_solver(*CATALOGUE["midpoint_rule"][0](), {"snes_auxflow_gap_rtol": 1e-6})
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
