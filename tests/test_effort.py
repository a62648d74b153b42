"""Correctors, reuse and linear tolerances save work, and leave the answer as it is."""

import pytest
from firedrake import *
from forms import p_laplace, scalar
from solvers import *

from petsc_auxflow import laws, preset
from petsc_auxflow.driver.model.cases import CASES

CORRECTORS = "snes_auxflow_correctors"


def run(model, options, F=None):
    model.solution.zero()
    solver = model.solver(options, F)
    solver.solve()
    return plugin(solver), model.solution.copy(deepcopy=True)


@pytest.mark.parametrize(
    ("case", "law", "n"),
    [("l_shape", laws.PowerLaw(4), 12), ("l_shape", laws.PowerLaw(100), 12), ("cavity", None, 10)],
)
def test_correctors_save_matrices(case, law, n):
    model = CASES[case].model(law, n)
    (none, expected), (one, _), (chosen, found) = (
        run(model, preset("mumps") | options) for options in ({CORRECTORS: 0}, {CORRECTORS: 1}, {})
    )
    assert chosen.matrices <= one.matrices <= 0.8 * none.matrices
    assert none.back_solves <= 2 and one.matrices - 1 <= one.back_solves <= one.matrices + 1
    assert distance(found, expected) < 1e-6


def test_footing_carries_prandtls_load():
    mesh = RectangleMesh(24, 8, 6, 2, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    facets = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    mesh = RelabeledMesh(mesh, [facets.interpolate(conditional(And(y > 1.999, x < 1), 1, 0))], [9])
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z = Function(Z)
    (u, p), (v, q), velocity = split(z), TestFunctions(Z), Z.sub(0)
    E = dev(sym(grad(u)))
    stress = 2 * (1e-4 + min_value(1e4, 1 / sqrt(2 * inner(E, E)))) * E
    F = (inner(stress, grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    held = (velocity, 0, (2, 3)), (velocity.sub(0), 0, 1), (velocity.sub(1), -1, 9)
    assert solves(make_solver(F, z, [DirichletBC(*bc) for bc in held])) <= 30
    assert assemble(inner(stress, E) * dx(degree=4)) == pytest.approx(2 + pi, 0.12)


def thinning(u, v, load):
    return ((1e-2 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v)) - load * v) * dx


def test_form_that_is_built_anew_sees_its_own_data():
    u, v, bc = scalar()
    solvers, V = [], u.function_space()
    for value in (1, 2, 3):
        w, load = Function(V), Function(V).assign(value)
        solvers.append((make_solver(thinning(w, v, Constant(value) * load), w, bc), w, value))
    for solver, w, value in solvers + solvers[::-1]:  # each must see its own data, in any order
        w.zero(), solver.solve()
        solved(thinning(u.zero(), v, Constant(value**2)), u, bc, NEWTON)
        assert distance(w, u) < 1e-6


def test_flux_of_the_last_solve_carries_over_a_change_of_the_law():
    (u, v, bc), p, counts = scalar(), Constant(0), []
    for nudge in (1, 1 + 1e-15):  # a guess that is not the last solution has no flux
        for exponent in (3, 12):
            p.assign(exponent), u.assign(u * nudge if exponent > 3 else 0)
            count = solves(make_solver((p_laplace(u, v, p) - v) * dx, u, bc, {CORRECTORS: 0}))
        counts.append(count)
    assert counts[0] < counts[1]


def test_linear_tolerance_is_chosen_unless_it_is_set():
    model = CASES["l_shape"].model(laws.PowerLaw(4), 12)
    for given in ({}, {"ksp_rtol": 1e-9}):
        model.solution.zero()
        solver, seen = model.solver(preset("gamg") | given), set()
        ksp = solver.snes.getKSP()
        before = ksp.getTolerances()
        ksp.setMonitor(lambda ksp, *_, seen=seen: seen.add(ksp.getTolerances()[0]))
        solver.solve()
        assert seen == {1e-9} if given else len(seen) > 2 and max(seen) > 5e-3
        assert ksp.getTolerances() == before


def test_multigrid_levels_outlast_small_changes():
    (u, v, bc), load = scalar(), Constant(1)
    solver = solved(thinning(u, v, load), u, bc, preset("gamg"))
    coarse = solver.snes.getKSP().getPC().getMGCoarseSolve().getOperators()[0]
    for value, kept in ((1.01, True), (100, False)):
        state = coarse.stateGet()
        load.assign(value), solver.solve()
        assert (coarse.stateGet() == state) == kept


@pytest.mark.parametrize(("case", "n"), [("l_shape", 24), ("cube", 10)])
def test_gamg_near_p_1(case, n):
    model = CASES[case].model(laws.PowerLaw(1.1), n)
    assert distance(run(model, preset("gamg"))[1], run(model, preset("mumps"))[1]) < 1e-5


def test_stokes_preset_with_convection():
    model = CASES["cavity"].model(laws.CarreauYasuda(0.5, 2), 16)
    F = model.residual + 100 * inner(dot(grad(model.u), model.u), model.v) * model.dx
    ours, found = run(model, preset("stokes"), F)
    assert distance(found, run(model, preset("mumps"), F)[1]) < 1e-6
    assert ours.linear_iterations < 250
