"""A shortcut earns trust in each component, round-off is accepted, and a guess is information."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from forms import eps, p_laplace, scalar, stokes
from processes import on_ranks
from solvers import *

from benchmarks.robustness import loops, programs, trial

POLISH = {"snes_type": "newtonls", "snes_convergence_test": "skip", "snes_max_it": 8}


def thickening(u, v):
    return sqrt(1e-2 + inner(grad(u), grad(u))) * inner(grad(u), grad(v))


def small_step(snes, step, norms):
    return 4 * (step > 0 and snes.getSolutionUpdate().norm() < 1e-6 * norms[0])


@pytest.mark.parametrize("storage", ["fields", "vector"])
@pytest.mark.parametrize("stop", [{}, {"snes_atol": 1e4}, {"snes_rtol": 1e-3}, small_step])
def test_temperature_in_small_units_follows_a_jump_of_dt(stop, storage):
    """Its equation is linear and apart from the flow's, so one linear solve gives its value."""
    V = FunctionSpace(mesh := UnitIntervalMesh(1000), "CG", 1)
    W = V * V if storage == "fields" else VectorFunctionSpace(mesh, "CG", 1, dim=2)
    z, old, (x,) = Function(W), Function(W), SpatialCoordinate(mesh)
    dt, load = Constant(1), Constant(1)
    (u, T), (v, w), exact = split(z), TestFunctions(W), Function(V)

    def heat(T, w):
        return ((T - old[1]) / dt - 0.5) * w + inner(grad(T), grad(w))

    z.project(as_vector([0, x]))
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(1), x, "on_boundary")]
    F = (1e12 * (thickening(u, v) - load * v) + heat(T, w)) * dx(degree=2)
    solver = make_solver(F, z, bcs, None if callable(stop) else stop)
    if callable(stop):
        solver.snes.setConvergenceTest(stop)
    for number, step in enumerate([1e-6] * 4 + [1.0] * 2):
        old.assign(z), dt.assign(step), load.assign(1 + 0.01 * number)
        solver.solve()
        solve(heat(exact, TestFunction(V)) * dx == 0, exact, DirichletBC(V, x, "on_boundary"))
        assert errornorm(T, exact) < 1e-6


@on_ranks(2)
def test_trace_species_in_one_vector_with_a_major_one():
    Z = VectorFunctionSpace(mesh := UnitSquareMesh(8, 8), "CG", 1)
    z, old, load, (x, y) = Function(Z), Function(Z), Constant(1), SpatialCoordinate(mesh)
    (a, b), (v, w) = split(z), TestFunctions(Z)
    for invariant in (inner(grad(a), grad(a)), inner(grad(z), grad(z))):
        mu = 0.1 * sqrt(1 + invariant)
        F = inner(20 * (z - old), TestFunction(Z)) + mu * inner(grad(z), grad(TestFunction(Z)))
        F = (F + (0.1 * a * a - load * x) * v + (50 * a * b - 1e-12 * y) * w) * dx(degree=2)
        solver, polisher = make_solver(F, z.zero(), None), make_solver(F, z, None, POLISH)
        for step in range(12):
            old.assign(z), load.assign(1 + np.sin(step / 3))
            solver.solve()
            found = Function(z)
            polisher.solve()
            assert norm(b - found[1]) < 1e-6 * norm(b)
            z.assign(found)


@pytest.mark.parametrize("is_lifted", [True, False])
@pytest.mark.parametrize("wall", [273, 0])
def test_body_cools_to_the_temperature_of_its_walls(wall, is_lifted):
    T, v, _ = scalar(UnitSquareMesh(12, 12))
    (x, y), old, wall = SpatialCoordinate(T.ufl_domain()), Function(T), Constant(wall)
    flux = 10 * thickening(T, v) if is_lifted else (1 + T / 300) * inner(grad(T), grad(v))
    T.interpolate(wall + sin(pi * x) * sin(pi * y))
    solver = make_solver(
        ((T - old) * v + flux) * dx, T, DirichletBC(T.function_space(), wall, "on_boundary")
    )
    for _ in range(40):
        old.assign(T)
        assert solves(solver) <= 6
    assert values(T) == pytest.approx(float(wall), abs=1e-12)


@on_ranks(1, 2)
def test_neumann_problem_needs_no_null_space():
    """Newton's method gives the reference, with a weak spring that holds its level."""
    u, v, _ = scalar(square := UnitSquareMesh(16, 16))
    x, load = SpatialCoordinate(square)[0], Constant(1)
    F = (thickening(u, v) - load * (x - 0.5) * v) * dx(degree=2)
    solver, held = make_solver(F, u, None), Function(u)
    for value in (1, 1.1, 1.2, 3):
        load.assign(value)
        assert solves(solver) <= 15
        G = replace(F, {u: held}) + 1e-10 * held * v * dx
        solved(G, held, None, NEWTON)
        assert norm(grad(u - held)) < 1e-6 * norm(grad(held))


@pytest.mark.parametrize("is_lifted", [True, False])
def test_free_body_under_balanced_tractions(is_lifted):
    """Its stress is uniaxial and a tenth of the load, which gives the strain e along that."""
    V = VectorFunctionSpace(mesh := UnitSquareMesh(8, 8), "CG", 1)
    u, v, load = Function(V), TestFunction(V), Constant(1)
    stress = (1 + inner(eps(u), eps(u))) * eps(u)
    if not is_lifted:
        stress = eps(u) + as_matrix([[exp(eps(u)[0, 0]) - 1, 0], [0, 0]])
    F = inner(stress, grad(v)) * dx - load / 10 * FacetNormal(mesh)[0] * v[0] * ds((1, 2))
    solver = make_solver(F, u, None)
    for value in (1, 1.1, 1.2):
        load.assign(value)
        solver.solve()
        e = assemble(eps(u)[0, 0] * dx)
        assert e + (e**3 if is_lifted else np.expm1(e)) == pytest.approx(value / 10, rel=1e-6)


@pytest.mark.parametrize("n", [6, 7, 8, 10, 12])
def test_closed_cavity_takes_no_more_steps_without_its_null_space(n):
    w, u, p, v, q = stokes(mesh := UnitSquareMesh(n, n))
    W, y = w.function_space(), SpatialCoordinate(mesh)[1]
    mu = 2 + 0.4 / sqrt(1e-8 + inner(eps(u), eps(u)))
    F = (mu * inner(eps(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    bc = DirichletBC(W.sub(0), as_vector([y * (1 - y), 0]), "on_boundary")
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=W.comm)])
    count, expected = solves(make_solver(F, w, bc, nullspace=constants)), Function(w)
    assert solves(make_solver(F, w.zero(), bc)) <= count + 1
    assert norm(u - split(expected)[0]) < 1e-7 * norm(u)
    assert abs(w.dat.data_ro[1].mean()) < 1e-6 * np.ptp(w.dat.data_ro[1])


def test_sweep_stays_on_the_branch_of_its_guess():
    """Zero is a root of the logistic equation too."""
    u, v, bc = scalar(UnitSquareMesh(12, 12))
    (x, y), rate, peaks = SpatialCoordinate(u.ufl_domain()), Constant(1), []
    mu = (1 + inner(grad(u), grad(u))) ** 0.25
    F = (mu * inner(grad(u), grad(v)) - rate * u * (1 - u) * v) * dx(degree=2)
    for options in ({"snes_type": "newtonls"}, {}):
        solver = make_solver(F, u.interpolate(0.45 * sin(pi * x) * sin(pi * y)), bc, options)
        for value in (40, 75, 200):
            rate.assign(value)
            solver.solve()
            peaks.append(values(u).max())
    assert peaks[3:] == pytest.approx(peaks[:3], rel=1e-6) and min(peaks) > 0.5


def test_guess_near_an_unstable_root_leads_to_it():
    """Newton's method goes to zero from here. Steps that lag the reaction would go to -0.9."""
    u, v, bc = scalar(UnitSquareMesh(12, 12))
    x, y = SpatialCoordinate(u.ufl_domain())
    mu = (1 + inner(grad(u), grad(u))) ** 0.04
    F = (mu * inner(grad(u), grad(v)) - 48 * u * (1 - u * u) * v) * dx(degree=2)
    for options in (NEWTON, {"snes_linesearch_type": "bt"}):
        solved(F, u.interpolate(0.448 * sin(pi * x) * sin(pi * y)), bc, options)
        assert abs(values(u)).max() < 1e-8


@pytest.mark.parametrize(
    ("seed", "number"), [(1231, 333), (1231, 423), (1231, 549), (3112, 423), (2, 837)]
)
def test_loops_whose_first_steps_would_slide_to_another_root(seed, number):
    loop = loops.draw(seed, number)
    assert loop.kind.physics == "roots" and not any(step.fault for step in loops.steps_of(loop))


def test_load_that_returns_does_not_lead_back_to_the_branch_that_it_had():
    steps = [*loops.steps_of(loops.draw(2029, 351))]
    assert steps[0].ours.solution[0].max() > 0.1 > abs(steps[2].ours.solution[0]).max()
    assert not any(step.fault for step in steps)


def test_stagnant_backtracking_does_not_pass_a_test_of_the_steps_size():
    """Newton's method ends at a minimum of the residual that is no root."""
    steps = [*loops.steps_of(loops.draw(2027, 423))]
    assert not steps[4].newton.converged and not any(step.fault for step in steps)


def test_update_is_the_step_before_it_is_shortened():
    u, v, bc = scalar()
    F, options = (p_laplace(u, v, 20) - v) * dx, UNCORRECTED | {"snes_auxflow_history": True}
    solver, seen = make_solver(F, u, bc, options), []
    solver.snes.setMonitor(
        lambda snes, *_: seen.append((values(u), snes.getSolutionUpdate().array_r.copy()))
    )
    solver.solve()
    dampings = [record.damping for record in plugin(solver).history[1:]]
    assert min(dampings) < 0.9
    for (before, _), (after, update), damping in zip(seen, seen[1:], dampings, strict=False):
        assert before - min(damping, 1) * update == pytest.approx(after, abs=1e-12)


def test_fall_back_takes_a_step_that_is_tiny_only_beside_another_field(monkeypatch):
    """PETSc's backtracking drops that step, and its Newton then converges 19 % off."""
    monkeypatch.setattr("petsc_auxflow.methods.secant.wrappers.may_leave_branch", lambda *_: True)
    *_, last = loops.steps_of(loops.draw(2, 225))
    assert last.ours.error < 1e-6 and last.newton.error > 0.1


@pytest.mark.parametrize("pc", ["lu", "ilu", "icc", "bjacobi", "asm"])
def test_failed_factorisation_does_not_stick_to_the_fall_back(pc):
    u, v, bc = scalar()
    F, seen = ((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - v) * dx, []
    solved(F, u, bc, NEWTON)
    expected = Function(u)

    def spoil_the_first(x, J):
        J.scale(len(seen) > 0)
        seen.append(True)

    options = {"ksp_type": "gmres", "pc_type": pc, "pc_factor_mat_solver_type": "petsc"}
    options |= {"pc_factor_shift_type": "none", "sub_pc_factor_shift_type": "none"}
    solved(F, u.zero(), bc, options, post_jacobian_callback=spoil_the_first)
    assert distance(u, expected) < 1e-6 and len(seen) > 1


@pytest.mark.parametrize("limit", [2, 5, 30])
def test_channel_with_more_outflow_than_inflow_is_left_at_a_sober_iterate(limit):
    w, u, p, v, q = stokes(UnitSquareMesh(8, 8))
    W, (x, y) = w.function_space(), SpatialCoordinate(w.function_space().mesh().unique())
    mu = (1e-2 + inner(eps(u), eps(u))) ** -0.25
    F = (mu * inner(eps(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    profile = as_vector([4 * y * (1 - y) * (1 + x / 100), 0])
    bcs = [DirichletBC(W.sub(0), 0, (3, 4)), DirichletBC(W.sub(0), profile, (1, 2))]
    constants = MixedVectorSpaceBasis(
        W, [W.sub(0), VectorSpaceBasis(constant=True, comm=COMM_WORLD)]
    )
    solver = make_solver(F, w, bcs, {"snes_max_it": limit}, nullspace=constants)
    solver.snes.setConvergenceHistory()
    assert outcome(solver).startswith("DIVERGED") and abs(w.dat.data_ro[0]).max() < 2
    assert np.linalg.norm(values(assemble(F, bcs=bcs))) <= solver.snes.getConvergenceHistory()[0][0]


@pytest.mark.parametrize("limit", [{}, {"snes_max_it": 3}, {"snes_max_it": 8}])
def test_load_beyond_the_limit_leaves_no_runaway(limit):
    u, v, bc = scalar()
    F = (inner(grad(u), grad(v)) / sqrt(1 + inner(grad(u), grad(u))) - Constant(4.2) * v) * dx
    assert outcome(make_solver(F, u, bc, limit)).startswith("DIVERGED")
    assert abs(values(u)).max() < 100


@pytest.mark.parametrize("n", [1, 0.5])
@pytest.mark.parametrize("is_warm", [False, True])
def test_yield_law_that_is_loaded_just_above_its_yield_point(is_warm, n):
    """Only the two cells on the walls yield, and their stress is 1 + excess."""
    u, v, bc = scalar(UnitIntervalMesh(100))
    t, load = sqrt(inner(grad(u), grad(u))), Constant(3)
    F = ((t ** Constant(n - 1) + 1 / t) * inner(grad(u), grad(v)) - load * v) * dx(degree=0)
    solver = make_solver(F, u, bc)
    for excess in (1e-3, 1e-5):
        load.assign(3), solver.solve() if is_warm else u.zero()
        load.assign((1 + excess) / 0.495)
        solver.solve()
        assert values(u).max() == pytest.approx(excess ** (1 / n) / 100, rel=1e-6, abs=0)


def test_stiff_plug_hides_no_term_that_has_another_quadrature_rule():
    """The solution is a manufactured one."""
    program = programs.draw(5, 252, ("P2", "strong", "two rules"))
    assert (program.law, program.kind[2], program.manufactured) == ("bare", "two rules", True)
    assert program.numbers["contrast"] > 1e4 and trial.attempt(program, "AuxFlow").error < 1e-6


def test_guess_that_rests_on_a_bare_friction_by_round_off():
    """Under an offset, the speed at the wall is exactly zero at some points."""
    assert not trial.broken_invariances(programs.draw(3112, 6, ("P1", "strong", "friction")))


def test_matrix_that_holds_nan_is_never_factorised():
    u, v, bc = scalar()
    F, factorised = (thickening(u, v) - v) * dx, []
    solver = make_solver(F, u, bc, post_jacobian_callback=lambda x, J: J.shift(np.nan))
    solver.snes.getKSP().setPreSolve(lambda *_: factorised.append(True))
    assert outcome(solver) == "DIVERGED_LINEAR_SOLVE" and not factorised


@pytest.mark.parametrize("kind", [1, 5, 9, 11])
def test_slice_of_the_study_of_loops(kind):
    tally = loops.tally_of(0, 3 * len(loops.KINDS), kind)
    assert not tally.faults and sum(tally.counts.values()) > 30


@pytest.mark.parametrize("gravity", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("p", [1.05, 1.1, 1.33])
def test_nearly_plastic_flow_with_a_source_under_gravity(p, gravity):
    """The solution is a manufactured one, and is not free of divergence."""
    program = programs.draw(3112, 77, ("Stokes", "strong", "gravity"))
    program.numbers.update(p=p, gravity=gravity)
    found = trial.attempt(program, "AuxFlow")
    assert found.error < 1e-5 and found.steps <= 8


@pytest.mark.parametrize("unit", [1e-8, 1, 1e4, 1e8])
@pytest.mark.parametrize("guess", ["zero", "constant"])
def test_nearly_plastic_flow_under_gravity_in_any_unit_of_speed(guess, unit):
    program = dataclasses.replace(programs.draw(2028, 200), guess=guess)
    program.units["unit 0"] = unit
    found = trial.attempt(program, "AuxFlow")
    assert found.error < 1e-5 and found.steps <= 12


@pytest.mark.parametrize("p", [1.1, 1.5, 4])
def test_flow_rate_that_a_multiplier_imposes(p):
    """Between plates a unit apart, the drive G gives the rate (G/2)^m / (2m + 4), m = 1/(p-1)."""
    mesh, m = UnitIntervalMesh(200), 1 / (p - 1)
    z = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0))
    (u, G), (v, q) = split(z), TestFunctions(z.function_space())
    mu = (inner(grad(u), grad(u)) + 1e-20) ** Constant(p / 2 - 1)
    F = (mu * inner(grad(u), grad(v)) - G * v - q * (u - 1e-3)) * dx
    bc = DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    assert solves(make_solver(F, z, bc, BORDERED)) <= 8
    assert values(z)[-1] == pytest.approx(2 * (1e-3 * (2 * m + 4)) ** (1 / m), rel=1e-3)
