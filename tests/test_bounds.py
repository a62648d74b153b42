"""Bounds on the unknown in Firedrake, against exact solutions and PETSc's vinewtonrsls."""

import numpy as np
import pytest
from firedrake import *
from forms import eps, p_laplace, scalar, stokes
from meshes import field
from processes import auxflow, message_of, on_ranks, python
from solvers import *

from petsc_auxflow import preset

REDUCED = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "bt", "snes_max_it": 200}
HISTORY = {"snes_auxflow_history": True}


def bounds_on(u, lower=-np.inf, upper=np.inf):
    space = u.function_space()
    return [
        Function(space).assign(b) if np.isscalar(b) else Function(space).interpolate(b)
        for b in (lower, upper)
    ]


def solved_within(bounds, F, u, bcs, options=None, **arguments):
    solver = make_solver(F, u, bcs, options, **arguments)
    solver.solve(bounds=bounds)
    return solver


def assert_complementary(solver, bounds, F, u, bcs, share=1e-6):
    """Assemble the form anew, and compare it with the reaction and the contact set."""
    x, (lower, upper), f = values(u), map(values, bounds), values(assemble(F, bcs=bcs))
    reaction, contact = values(plugin(solver).reaction()), values(plugin(solver).contact())
    f = np.where(np.isnan(f), reaction, f)  # a law may be 0/0 where a bound is flat
    size = u.comm.allreduce(abs(f).max(), op=max)
    assert np.all(lower <= x) and np.all(x <= upper) and size > 0
    assert np.array_equal(x[contact > 0], lower[contact > 0])
    assert np.array_equal(x[contact < 0], upper[contact < 0])
    assert np.all(reaction * contact >= 0) and not reaction[contact == 0].any()
    assert abs(f - reaction).max() <= share * size


def obstacle(n=24, p=3):
    u, v, bc = scalar(UnitSquareMesh(n, n))
    x, y = SpatialCoordinate(u.function_space().mesh())
    F = (p_laplace(u, v, p) - 20 * sin(2 * pi * x) * v) * dx(degree=1)
    return bounds_on(u, -0.05 - 0.2 * (y - 0.5) ** 2, 0.06), F, u, bc


def flux_of(u, v, p):
    """At p = 2 the form is linear, and so nothing is lifted."""
    return inner(grad(u), grad(v)) if p == 2 else p_laplace(u, v, p)


@pytest.mark.parametrize("p", [1.5, 2, 4])
def test_radial_obstacle_converges_at_the_elements_order(p):
    """The membrane leaves the paraboloid at r = 1/2, where its slope is 1."""
    errors, power = [], Constant((p - 2) / (p - 1))
    for n in (16, 32, 64):
        u, v, _ = scalar(RectangleMesh(n, n, 1, 1, originX=-1, originY=-1))
        x = SpatialCoordinate(u.function_space().mesh())
        r = sqrt(dot(x, x))
        fall = ln(2 * r) / 2 if p == 2 else ((2 * r) ** power - 1) / (2 * power)
        exact = conditional(r < 0.5, 1 - r * r, 0.75 - fall)
        bc = DirichletBC(u.function_space(), exact, "on_boundary")
        F, bounds = flux_of(u, v, p) * dx(degree=1), bounds_on(u, 1 - r * r)
        assert_complementary(solved_within(bounds, F, u, bc), bounds, F, u, bc)
        errors.append([assemble(e**2 * dx(degree=4)) ** 0.5 for e in (u - exact, grad(u - exact))])
    orders = np.log2(np.divide(errors[0], errors[2])) / 2
    assert orders[0] > 1.75 and orders[1] > 0.95


@pytest.mark.parametrize("p", [2, 3])
def test_elastoplastic_torsion_converges_at_the_elements_order(p):
    """A round bar is plastic beyond r = 1/2. On its rim, the bound is zero but for round-off."""
    errors, power = [], Constant(p / (p - 1))
    for level in (2, 3, 4):
        u, v, bc = scalar(UnitDiskMesh(level))
        x = SpatialCoordinate(u.function_space().mesh())
        r = sqrt(dot(x, x))
        exact = conditional(r < 0.5, 0.5 + (1 - (2 * r) ** power) / (2 * power), 1 - r)
        F, bounds = (flux_of(u, v, p) - 4 * v) * dx(degree=1), bounds_on(u, upper=1 - r)
        solved_within(bounds, F, u, bc)
        assert np.all(values(u) <= values(bounds[1]))
        errors.append([assemble(e**2 * dx(degree=4)) ** 0.5 for e in (u - exact, grad(u - exact))])
    orders = np.log2(np.divide(errors[0], errors[2])) / 2
    assert orders[0] > 1.75 and orders[1] > 0.9


@pytest.mark.parametrize(("p", "most"), [(1.5, 22), (4, 22), (20, 35)])
def test_matrices_do_not_grow_with_the_mesh(p, most):
    """On the flat bound, p = 1.5 gives a tiny error a large residual. So that alone must decide."""
    counts = []
    for n in (24, 96):
        solver = solved_within(*(problem := obstacle(n, p)), {"snes_stol": 0})
        assert_complementary(solver, *problem, share=1e-5)
        counts.append(plugin(solver).matrices)
    assert counts[1] <= min(most, counts[0] + 6)


def test_shallow_ice_finds_its_margin_on_rough_beds():
    """Where the surface lies on the bed, the thickness at the points is round-off, and not zero."""
    s, v, _ = scalar(RectangleMesh(48, 48, 1e6, 1e6, originX=-1e6, originY=-1e6))
    (x, y), b, phase = SpatialCoordinate(s.ufl_domain()), Function(s), Constant(0)
    flux = 2.8e-5 * (s - b) ** 5 * inner(grad(s), grad(s)) * grad(s)
    F = (inner(flux, grad(v)) - 0.3 * (1 - 2 * (x**2 + y**2) / 750e3**2) * v) * dx(degree=5)
    bounds, bc = (b, bounds_on(s)[1]), DirichletBC(s.function_space(), b, "on_boundary")
    for value in (1.4, 4.2, 7):
        phase.assign(value)
        b.interpolate(600 * sin(x / 7e4 + phase) * cos(y / 9e4) + 300 * sin((x + y) / 4e4))
        solver = solved_within(bounds, F, s.zero(), bc)
        assert_complementary(solver, bounds, F, s, bc)
        assert solver.snes.getIterationNumber() <= 25


@on_ranks(1, 2)
def test_every_linear_solver_gives_one_answer():
    bounds, F, u, bc = obstacle()
    solved_within(bounds, F, u, bc, preset("mumps"))
    expected = u.copy(deepcopy=True)
    solved_within(bounds, F, u, bc, REDUCED | {"snes_rtol": 0, "snes_atol": 1e-10})
    assert distance(u, expected) < 1e-7
    matrix_free = {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "jacobi"}
    for options in (preset("gamg"), preset("bddc"), preset("auto"), matrix_free):
        solver = solved_within(bounds, F, u.zero(), bc, options)
        assert_complementary(solver, bounds, F, u, bc)
        assert distance(u, expected) < 1e-6 and plugin(solver).matrices <= 22


def test_units_offsets_signs_and_guesses_change_nothing():
    u, v, _ = scalar()
    x, y = SpatialCoordinate(u.function_space().mesh())
    unit, offset, row = Constant(1), Constant(0), Constant(1)
    w, answers = (u - offset) / unit, []
    F = row * (p_laplace(w, v, 1.6) - 20 * sin(2 * pi * x) * v) * dx(degree=1)
    bc = DirichletBC(u.function_space(), offset, "on_boundary")
    rough = np.random.default_rng(0).normal(size=values(u).size)
    cases = [(1, 0, 1, 0), (1e-12, 0, 1e9, 0), (1e5, 3e6, 1e-8, 0), (1, 0, -1, 0), (1, 0, 1, 1e3)]
    for *numbers, guess in [*cases, (1, 0, 1, rough)]:
        for constant, number in zip((unit, offset, row), numbers, strict=True):
            constant.assign(number)
        u.dat.data[:] = guess
        bounds = bounds_on(u, offset - unit * (0.05 + y / 9), offset + 0.06 * unit)
        solver = solved_within(bounds, F, u, bc)
        assert plugin(solver).matrices <= 22
        answers.append(((values(u) - numbers[1]) / numbers[0], values(plugin(solver).contact())))
    for answer, contact in answers[1:]:
        assert abs(answer - answers[0][0]).max() < 1e-7 and np.array_equal(contact, answers[0][1])


def test_bounds_may_be_equal_or_infinite_in_places_and_change():
    (lower, upper), F, u, bc = obstacle()
    x, y = (
        Function(VectorFunctionSpace(u.function_space().mesh(), "CG", 1))
        .interpolate(SpatialCoordinate(u.function_space().mesh()))
        .dat.data_ro.T
    )
    pinned, solver = np.hypot(x - 0.5, y - 0.5) < 0.1, make_solver(F, u, bc)
    lower.dat.data[pinned] = upper.dat.data[pinned] = 0.01
    lower.dat.data[y > 0.7], upper.dat.data[y < 0.3] = PETSc.NINFINITY, 1e20
    solver.solve(bounds=(lower, upper))
    assert_complementary(solver, (lower, upper), F, u, bc)
    assert np.all(values(u)[pinned] == 0.01) and values(u).max() > 0.07
    solver.solve(bounds=bounds_on(u))
    bounded = u.copy(deepcopy=True)
    unbounded = solved(F, u.zero(), bc)
    assert distance(bounded, u) < 1e-6 and not values(plugin(solver).contact()).any()
    far = solved_within(bounds_on(u, -10, 10), F, u.zero(), bc)
    assert plugin(far).matrices == plugin(unbounded).matrices


def test_plug_of_a_bare_yield_law_rests_on_a_bound():
    """In one dimension the flow is a parabola, which meets the bound with no slope."""
    u, v, bc = scalar(UnitIntervalMesh(200))
    x, q = SpatialCoordinate(u.function_space().mesh())[0], inner(grad(u), grad(u))
    F = ((1 + 1 / sqrt(q)) * inner(grad(u), grad(v)) - 10 * v) * dx
    solver = solved_within(bounds_on(u, upper=0.2), F, u, bc)
    exact = 0.2 - 5 * max_value(abs(x - 0.5) - 0.3, 0) ** 2
    assert distance(u, Function(u.function_space()).interpolate(exact)) < 1e-6
    assert plugin(solver).matrices <= 30


@on_ranks(2)
def test_stokes_flow_may_leave_its_bed_but_not_enter_it():
    w, u, p, v, q = stokes()
    W, x = w.function_space(), SpatialCoordinate(w.function_space().mesh().unique())
    mu = (inner(eps(u), eps(u)) + 1e-8) ** (-1 / 3)
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u) - (16 * x[0] - 8) * v[1]) * dx(
        degree=4
    )
    bounds, bc = bounds_on(w), DirichletBC(W.sub(0), 0, (1, 2))
    DirichletBC(W.sub(0).sub(1), 0, 3).apply(bounds[0])
    answers = []
    for name in ("mumps", "stokes"):
        solver = solved_within(bounds, F, w.zero(), bc, preset(name))
        assert_complementary(solver, bounds, F, w, bc)
        assert assemble(u[1] * ds(3)) > 0
        assert plugin(solver).matrices <= 22
        answers.append(w.copy(deepcopy=True))
    assert distance(*answers) < 1e-6


def test_bound_on_the_pressure_holds_the_level_of_an_enclosed_flow():
    w, u, p, v, q = stokes()
    W, x = w.function_space(), SpatialCoordinate(w.function_space().mesh().unique())
    mu = (inner(eps(u), eps(u)) + 1e-8) ** (-1 / 3)
    F = (mu * inner(eps(u), eps(v)) - p * div(v) + q * div(u) - (16 * x[0] - 8) * v[1]) * dx(
        degree=4
    )
    bounds, bc = bounds_on(w), DirichletBC(W.sub(0), 0, "on_boundary")
    make_solver(F, w, bc, preset("mumps")).solve()
    velocity, pressure = (np.array(part) for part in w.dat.data_ro)
    bounds[0].sub(1).assign(-0.1 * np.ptp(pressure))
    solved_within(bounds, F, w.zero(), bc, preset("mumps"))
    assert abs(w.dat.data_ro[0] - velocity).max() < 1e-5 * abs(velocity).max()
    assert np.ptp(w.dat.data_ro[1] - pressure) < 1e-5 * np.ptp(pressure)
    assert w.dat.data_ro[1].min() >= -0.1 * np.ptp(pressure)


@pytest.mark.parametrize("exponent", [None, -0.25])
def test_body_that_only_its_bed_holds(exponent):
    mesh = UnitSquareMesh(12, 12)
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    u, v = Function(V), TestFunction(V)
    mu = inner(eps(u), eps(u)) ** exponent if exponent else 1
    F, bc = (mu * inner(eps(u), eps(v)) + 0.1 * v[1]) * dx, DirichletBC(V.sub(0), 0, 1)
    bounds = bounds_on(u)
    DirichletBC(V.sub(1), -0.3 - 0.2 * (x - 0.5) ** 2, 3).apply(bounds[0])
    solver = solved_within(bounds, F, u, bc)
    assert_complementary(solver, bounds, F, u, bc)
    assert values(plugin(solver).reaction()).sum() == pytest.approx(0.1)


def test_load_that_only_a_bound_can_carry():
    """With no bound this minimal surface has no solution. One on the other side does not help."""
    u, v, bc = scalar()
    F = (inner(grad(u), grad(v)) / sqrt(1 + inner(grad(u), grad(u))) - 6 * v) * dx
    bounds = bounds_on(u, upper=0.3)
    assert_complementary(solved_within(bounds, F, u, bc), bounds, F, u, bc)
    with pytest.raises(ConvergenceError):
        solved_within(bounds_on(u, 0), F, u.zero(), bc, {"snes_max_it": 40})


def test_warm_solve_starts_from_the_last_contact_set():
    u, v, bc = scalar(UnitSquareMesh(48, 48))
    x, height = SpatialCoordinate(u.function_space().mesh()), Constant(0.2)
    F = (p_laplace(u, v, 3) + v) * dx(degree=1)
    solver, counts = make_solver(F, u, bc, HISTORY | OWN_STEPS), []
    for value in (0.2, 0.195, 0.19, 0.19, 0.195):
        bounds = bounds_on(u, height.assign(value) - 2 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
        solver.solve(bounds=bounds)
        assert_complementary(solver, bounds, F, u, bc)
        counts.append(plugin(solver).matrices)
        assert ("interior" in {r.method for r in plugin(solver).history}) == (value == 0.2)
    assert max(counts[1:]) <= 4 and counts[3] == 0


@on_ranks(1, 2)
def test_form_with_nothing_to_lift_takes_the_steps_of_vinewtonrsls():
    u, v, bc = scalar()
    F = ((1 + u**2) * inner(grad(u), grad(v)) - 4 * exp(u) * v) * dx(degree=2)
    bounds, search = bounds_on(u, upper=0.2), {"snes_linesearch_type": "bt"}
    theirs = solved_within(bounds, F, u, bc, REDUCED).snes.getIterationNumber()
    expected = u.copy(deepcopy=True)
    for options in ({}, preset("gamg")):
        solver = solved_within(bounds, F, u.zero(), bc, search | options)
        assert_complementary(solver, bounds, F, u, bc)
        assert distance(u, expected) < 1e-6 and abs(solver.snes.getIterationNumber() - theirs) <= 2


def test_constant_jacobian_stays_as_it_is():
    u, v, bc = scalar()
    a, L = inner(grad(TrialFunction(u.function_space())), grad(v)) * dx, 4 * v * dx
    problem = LinearVariationalProblem(a, L, u, bc, constant_jacobian=True)
    solver = LinearVariationalSolver(problem, solver_parameters=AUXFLOW)
    for height in (0.1, 0.2):
        solver.solve(bounds=(bounds := bounds_on(u, upper=height)))
        assert_complementary(solver, bounds, action(a, u) - L, u, bc)


@on_ranks(1, 2)
def test_bad_bounds_are_named_on_every_rank_and_the_guess_is_kept():
    _, F, u, bc = obstacle()
    guess = bc.apply(u.assign(0.5)) or u.copy(deepcopy=True)
    cases = [(1, 0.3, "above the upper"), (0, np.nan, "NaN"), (0, np.inf, "infinity")]
    for which, value, expected in cases:
        bounds = bounds_on(u, -1, 1)
        bounds[which].dat.data[: int(u.comm.rank == 0)] = -3 if value == 0.3 else value
        assert expected in message_of(lambda b=bounds: solved_within(b, F, u, bc))
        assert np.array_equal(values(u), values(guess))
    assert "Dirichlet values lie outside" in message_of(
        lambda: solved_within(bounds_on(u, 0.1, 0.2), F, u, bc)
    )
    assert np.array_equal(values(u), values(guess))
    for name, value in (("scheme", "pseudo"), ("gap_rtol", 1e-3)):
        options = {f"snes_auxflow_{name}": value}
        assert "bounds" in message_of(lambda o=options: solved_within(bounds_on(u), F, u, bc, o))
    assert "no reaction" in message_of(plugin(solved(F, u, bc)).reaction)


def test_command(tmp_path):
    words = "-case", "l_shape", "-n", 8, "-law_p", 3, "-output", tmp_path
    auxflow(*words, "-upper", "0.05 + 0.1*x^2", "-lower", 0)
    (points, u), (_, contact) = (field(tmp_path, name) for name in ("u", "contact"))
    gaps = 0.05 + 0.1 * points[:, 0] ** 2 - u
    assert (
        np.any(contact < 0)
        and np.array_equal(abs(gaps) < 1e-12, contact < 0)
        and gaps.min() > -1e-12
    )
    assert "Dirichlet" in auxflow(*words, "-overwrite", "-lower", 0.1, status=2).stderr
    assert (
        "scalar problems" in auxflow("-case", "cavity", "-upper", 1, status=2, cwd=tmp_path).stderr
    )


def test_script_with_vinewtonrsls_is_switched(tmp_path):
    (tmp_path / "script.py").write_text(
        "from test_bounds import *\n"
        "bounds, F, u, bc = obstacle(8)\n"
        "options = {'snes_type': 'vinewtonrsls'}\n"
        "problem = NonlinearVariationalProblem(F, u, bc)\n"
        "solver = NonlinearVariationalSolver(problem, solver_parameters=options)\n"
        "solver.solve(bounds=bounds)\n"
        "assert_complementary(solver, bounds, F, u, bc)\n"
    )
    python("-m", "petsc_auxflow", "run", "script.py", cwd=tmp_path)
