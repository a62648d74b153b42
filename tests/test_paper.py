"""The paper's schemes, diagnostics and gradient flow."""

import numpy as np
import pytest
from firedrake import *
from forms import p_laplace, scalar
from plain import Poisson, configure
from processes import message_of
from solvers import *

from benchmarks.paper.rates import measured_rate
from petsc_auxflow import attach, laws
from petsc_auxflow.driver.model.cases import CASES

HISTORY = AUXFLOW | {"snes_auxflow_history": True, "snes_max_it": 200}


@pytest.mark.parametrize(
    "step",
    [
        {},
        {"snes_auxflow_dt": 0.5},
        {"snes_auxflow_dt": 2, "snes_auxflow_adapt": True, "snes_auxflow_c0": 0.3},
    ],
)
@pytest.mark.parametrize("scheme", ["pseudo", "beuler", "split"])
@pytest.mark.parametrize("case", ["bump", "disk"])
def test_schemes_find_the_exact_solution(case, scheme, step):
    model = CASES[case].model(laws.PowerLaw(3), n=4)
    model.solver(
        AUXFLOW | step | {"snes_auxflow_scheme": scheme, "snes_max_it": 200, "snes_rtol": 1e-10}
    ).solve()
    assert errornorm(model.exact, model.solution.subfunctions[0]) < 1e-6


def test_kacanov_is_picards_iteration():
    u, v, bc = scalar(UnitSquareMesh(5, 5, diagonal="crossed"))
    options = {"snes_auxflow_scheme": "kacanov", "snes_auxflow_c0": 1, "snes_max_it": 4}
    outcome(make_solver((p_laplace(u, v, 1.5) - v) * dx, u, bc, options))
    w, old, mu = Function(u).zero(), Function(u), 1
    for _ in range(4):
        solve((mu * inner(grad(w), grad(v)) - v) * dx == 0, w, bc)
        mu = inner(grad(old.assign(w)), grad(old)) ** -0.25
    assert distance(u, w) < 1e-10


@pytest.mark.parametrize("scheme", ["beuler", "pseudo"])
@pytest.mark.parametrize("p", [16 / 15, 1.5, 4, 6])
def test_rates_are_at_least_the_predicted_ones(scheme, p):
    law = laws.PowerLaw(p)
    assert measured_rate("bump", law, scheme, 1.0, n=8)["rate"] >= np.log1p(law.rate) - 0.02


@pytest.mark.parametrize("p", [5, 6])
def test_split_fails_for_steep_laws(p):
    assert measured_rate("bump", laws.PowerLaw(p), "split", 1.0, n=8)["reason"] == "DIVERGED_DTOL"


@pytest.mark.parametrize("p, side", [(4 / 3, 1), (4, -1)])
def test_energies_distances_and_error(p, side):
    model = CASES["bump"].model(laws.PowerLaw(p), n=6)
    solver = model.solver(
        HISTORY | {"snes_auxflow_scheme": "beuler", "snes_auxflow_dt": 1, "snes_max_it": 5}
    )
    plugin(solver).reference = model.exact
    outcome(solver)
    history, u, c, law, dx = (
        plugin(solver).history[1:],
        model.u,
        plugin(solver).c(),
        model.law,
        model.dx,
    )
    gaps = [side * (record.auxiliary_energy - record.energy) for record in history]
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] > 0
    q, exact, work = (
        model.invariant(u),
        model.invariant(model.exact),
        assemble(action(model.load, u)),
    )
    V = sqrt(law.mu(q)) * grad(u) - sqrt(law.mu(exact)) * grad(model.exact)
    expected = {
        "energy": assemble(law.phi(sqrt(q)) * dx) - work,
        "auxiliary_energy": assemble((law.phi(sqrt(c)) + law.mu(c) * (q - c) / 2) * dx) - work,
        "d": assemble((law.psi(c) - law.psi(exact)) ** 2 * dx) ** 0.5,
        "d_h": assemble(abs(law.dmu(c)) * (c - q) ** 2 / 2 * dx),
        "error": assemble(inner(V, V) * dx) ** 0.5,
    }
    assert {name: getattr(history[-1], name) for name in expected} == pytest.approx(
        expected, rel=1e-8
    )
    assert assemble((plugin(solver).viscosity() - law.mu(q)) ** 2 * dx) < 1e-20


@pytest.mark.parametrize("scheme", ["secant", "pseudo"])
@pytest.mark.parametrize(
    "case, law",
    [
        ("square", laws.PowerLaw(1.3)),
        ("square", laws.PowerLaw(10)),
        ("square", None),
        ("cavity", None),
    ],
)
def test_gap_is_never_below_the_energy_error(case, law, scheme):
    solver = (
        CASES[case]
        .model(law, n=12)
        .solver(HISTORY | {"snes_auxflow_scheme": scheme, "snes_rtol": 1e-9})
    )
    solver.solve()
    *history, last = plugin(solver).history[1:]
    assert all(
        record.gap >= record.energy - last.energy - 1e-11 * abs(last.energy) for record in history
    )
    assert last.gap < 1e-9 * abs(last.energy)


def test_nearly_total_variation_converges_on_the_gap():
    model = CASES["l_shape"].model(laws.PowerLaw(1.05))
    assert solves(model.solver(AUXFLOW | {"snes_auxflow_gap_rtol": 1e-10})) <= 20


def test_sloppy_linear_solves_do_not_fool_the_gap():
    model = CASES["square"].model(laws.PowerLaw(3), n=24)
    options = {
        "ksp_type": "richardson",
        "pc_type": "jacobi",
        "ksp_max_it": 1,
        "ksp_norm_type": "none",
    }
    assert (
        outcome(model.solver(AUXFLOW | options | {"snes_auxflow_gap_rtol": 1e-3}))
        == "DIVERGED_MAX_IT"
    )


def test_diagnostics_are_off_unless_asked_for(capfd):
    model = CASES["square"].model(n=12)
    solver = model.solver(AUXFLOW)
    solver.solve()
    assert plugin(solver).history == []
    model.solver(AUXFLOW | {"snes_auxflow_monitor": True}).solve()
    assert "auxiliary_energy" in capfd.readouterr().out


def test_ts_takes_the_steps_of_the_snes():
    model = CASES["bump"].model(n=6)
    solver = model.solver(
        AUXFLOW | {"snes_auxflow_scheme": "beuler", "snes_auxflow_dt": 0.5, "snes_max_it": 4}
    )
    outcome(solver)
    expected, times = model.solution.copy(deepcopy=True), []
    options = {
        "ts_type": "python",
        "ts_python_type": "petsc_auxflow.AuxFlowTS",
        "ts_time_step": 0.5,
    }
    for limit in ({"ts_max_time": 1.5}, {"ts_max_steps": 3}):
        ts = configure(PETSc.TS().create(), options | limit)
        attach(ts, model.solver({}))
        ts.setMonitor(lambda ts, step, time, x: times.append(time))
        with model.solution.zero().dat.vec as x:
            ts.solve(x)
        assert ts.getConvergedReason() > 0 and distance(model.solution, expected) < 1e-12
    assert times == 2 * [0, 0.5, 1, 1.5] and "mu(c) = " in viewed(ts)
    ts = configure(
        PETSc.TS().create(), options | {"snes_auxflow_scheme": "secant", "ts_max_steps": 1}
    )
    attach(ts, solver)
    assert "beuler, pseudo or split" in message_of(lambda: ts.solve(x.copy()))


@pytest.mark.parametrize("options", [{}, {"snes_auxflow_scheme": "pseudo", "snes_auxflow_dt": 1}])
@pytest.mark.parametrize("p", [1.5, 6])
def test_both_front_ends_give_the_same_iterates(p, options):
    u, v, bc = scalar(UnitSquareMesh(7, 7, diagonal="crossed"))
    mesh = u.function_space().mesh()
    plain = Poisson(
        p, mesh=(mesh.coordinates.dat.data_ro, u.function_space().cell_node_map().values)
    )
    solver, snes, iterates = (
        make_solver((p_laplace(u, v, p) - v) * dx, u, bc, options),
        plain.snes(options),
        ([], []),
    )
    for each, seen in zip((solver.snes, snes), iterates, strict=True):
        each.setMonitor(lambda snes, *_, seen=seen: seen.append(snes.getSolution().array_r.copy()))
    solver.solve()
    snes.solve(None, plain.x)
    assert len(iterates[0]) == len(iterates[1]) > 3
    assert abs(np.subtract(*iterates)).max() < 1e-10 * abs(plain.x.array_r).max()
