"""Forms with several laws, laws of several unknowns, and loops in which Newton competes."""

import numpy as np
import pytest
from firedrake import *
from processes import on_ranks, viewed

AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
NEWTON = {"snes_linesearch_type": "bt", "snes_max_it": 200}


def solver_for(F, u, bcs=None, options=AUXFLOW):
    problem = NonlinearVariationalProblem(F, u, bcs)
    return NonlinearVariationalSolver(problem, solver_parameters=options)


def loop(solver, u, steps, before, **arguments):
    """Return the steps of each solve, and the last answer."""
    counts = []
    for step in range(steps):
        before(step)
        solver.solve(**arguments)
        counts.append(solver.snes.getIterationNumber())
    return counts, u.subfunctions[0].dat.data_ro.copy()


def test_three_slip_systems_are_all_lifted():
    V = FunctionSpace(UnitSquareMesh(12, 12, diagonal="crossed"), "CG", 1)
    u, old, v, twist = Function(V), Function(V), TestFunction(V), Constant(1)
    F = inner(grad(u - old), grad(v)) / 50 - 2 * twist * v
    for angle in 0.2 + np.arange(3) * np.pi / 3:
        slip = Constant((np.cos(angle), np.sin(angle)))
        F += abs(dot(slip, grad(u))) ** Constant(99) * dot(slip, grad(u)) * dot(slip, grad(v))
    runs = []
    for options in (NEWTON, AUXFLOW):
        solver = solver_for(F * dx(degree=1), u.zero(), DirichletBC(V, 0, "on_boundary"), options)
        runs.append(loop(solver, u, 2, lambda step: (old.assign(u), twist.assign(1 - 2 * step))))
    assert "lifted term 2" in viewed(solver.snes) and max(runs[1][0]) <= 15
    assert runs[1][1] == pytest.approx(runs[0][1], abs=1e-7)


def test_a_fabric_whose_invariant_is_definite_only_without_divergence():
    mesh = UnitSquareMesh(12, 12)
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, (v, q), x = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)[0]
    (u, p), M = split(z), outer(*[as_vector([0.6, 0.8])] * 2)
    D, a, b = sym(grad(u)), 0.34, -0.68
    invariant = inner(D, D) + a * inner(D, M) ** 2 + 2 * b * inner(D * D, M)
    flux = D + a * inner(D, M) * M + b * (D * M + M * D)
    stress = (abs(invariant) + 1e-10) ** (-1 / 3) * (flux - tr(flux - D) / 3 * Identity(2))
    F = (inner(stress, grad(v)) - p * div(v) - q * div(u) + x * v[1]) * dx(degree=4)
    runs = []
    for options in (AUXFLOW, {"snes_type": "ksponly"}):  # Newton's step from our answer
        runs.append(solver_for(F, z, DirichletBC(Z.sub(0), 0, (1, 3)), options))
    (counts, ours), (_, newtons) = (loop(each, z, 1, lambda step: None) for each in runs)
    assert ours == pytest.approx(newtons, abs=1e-7) and counts[0] <= 15
    # The lifted c is the law's own, but for the square of a divergence that is nearly zero.
    c = runs[0].snes.getPythonContext().c()
    ratio = Function(c).interpolate(invariant / c).dat.data_ro
    assert np.subtract(*np.quantile(ratio, [0.75, 0.25])) < 0.05 * np.median(ratio)


@pytest.mark.parametrize("transition", [1e-2, 1e-4])
def test_creep_with_an_internal_variable_is_that_with_the_stress(transition):
    mesh = UnitSquareMesh(6, 6)
    Z = VectorFunctionSpace(mesh, "CG", 2) * TensorFunctionSpace(mesh, "DG", 1)
    z, (v, w), x = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)[0]
    u, a = split(z)
    strain, runs = sym(grad(u)) - div(u) * Identity(2) / 3, []
    for s, m in ((a, strain - a / 2), (2 * (strain - a), a)):
        rate = (1 + inner(s, s) / (2 * Constant(transition) ** 2)) * s / 2
        F = (inner(s, grad(v)) + 5 * div(u) * div(v) - inner(m / 3 - rate, w)) * dx(degree=4)
        F += (u[1] + (1 - tanh(20 * (x - 0.3))) / 2) * v[1] * ds(4, degree=4)
        bcs = [DirichletBC(Z.sub(0).sub(0), 0, (1, 2)), DirichletBC(Z.sub(0).sub(1), 0, 3)]
        runs.append(loop(solver := solver_for(F, z.zero(), bcs), z, 1, lambda step: None))
    assert "lifted term 0" in viewed(solver.snes) and runs[1][0][0] <= 2 * runs[0][0][0]
    assert runs[1][1] == pytest.approx(runs[0][1], abs=1e-6)


def test_a_tanh_whose_derivative_overflows():
    mesh = SquareMesh(6, 6, 5e5)
    V, (x, y), clip = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0)
    u, v, answers = Function(V), TestFunction(V), []
    D = sym(grad(u))
    rate = sqrt(tr(D) ** 2 + inner(dev(D), dev(D)) / 2 + 1e-24)
    bulk = 4e3 / rate * tanh(min_value(rate / 2e-9, clip))
    stress = bulk / 2 * dev(D) + bulk * (tr(D) - rate) * Identity(2)
    wind = 0.2 * as_vector((sin(y / 8e4), sin(x / 8e4)))
    F = (inner(0.15 * u - wind, v) + inner(stress, grad(v))) * dx(degree=1)
    for limit in (20, 1e300):  # the first changes no digit, and keeps UFL's derivative finite
        solver = solver_for(F, u.zero(), DirichletBC(V, 0, "on_boundary"))
        answers.append(loop(solver, u, 1, lambda step, limit=limit: clip.assign(limit))[1])
    assert answers[1] == pytest.approx(answers[0], abs=1e-7) and answers[0].max() > 0.5


def growing_glacier(mesh, thickness_of, options):
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    bed = Function(V).interpolate(1500 * (1 + exp(-((x - 1e4) ** 2 + (y - 1e4) ** 2) / 4e7)))
    s, old, v = Function(bed), Function(bed), TestFunction(V)
    h, snow = thickness_of(s - bed), min_value(2, 0.005 * (old - 2500))
    flux = 2.846e-5 * h**5 * inner(grad(s), grad(s)) * grad(s)
    F = (((h + bed - old) / 10 - snow) * v + inner(flux, grad(v))) * dx(degree=4)
    solver, bounds = solver_for(F, s, None, options), (bed, Function(V).assign(PETSc.INFINITY))
    return *loop(solver, s, 6, lambda step: old.assign(s), bounds=bounds), solver


@on_ranks(2)
def test_a_glacier_grows_by_active_set_steps_however_its_thickness_is_spelt():
    mesh = SquareMesh(16, 16, 2e4)
    petscs = growing_glacier(mesh, lambda h: h, {"snes_type": "vinewtonrsls"})
    for spelling in (lambda h: h, lambda h: max_value(h, 0)):
        counts, surface, solver = growing_glacier(mesh, spelling, AUXFLOW)
        assert surface == pytest.approx(petscs[1], abs=1e-4)
        assert sum(counts) <= sum(petscs[0]) + 2, (counts, petscs[0])
    assert "PETSc's own solver goes first" in viewed(solver.snes)
    assert solver.snes.getPythonContext().viscosity().dat.norm > 0


def test_a_critical_gradient_takes_no_more_steps_than_newtons():
    V = FunctionSpace(mesh := UnitIntervalMesh(50), "CG", 1)
    T, old, v, heating, (r,) = (
        Function(V),
        Function(V),
        TestFunction(V),
        Constant(0),
        mesh.coordinates,
    )
    chi = 0.02 + 5 * abs(T) ** 1.5 * max_value(3 * sqrt(T.dx(0) ** 2 + 1e-12) / T - 5, 0)
    F = (20 * (T - old) - heating * exp(-((r / 0.3) ** 2))) * v + chi * T.dx(0) * v.dx(0)
    runs = []
    for options in ({}, AUXFLOW):
        T.interpolate(2 - r**2)
        solver = solver_for(F * r * dx(degree=2), T, DirichletBC(V, 1, 2), options)
        runs.append(
            loop(solver, T, 20, lambda k: (old.assign(T), heating.assign(3 + 27 * (k < 12))))
        )
    assert runs[1][1] == pytest.approx(runs[0][1], rel=1e-7)
    assert sum(runs[1][0]) <= 1.2 * sum(runs[0][0])


@on_ranks(1, 2)
def test_only_the_free_rows_are_factorised_where_most_are_held():
    V = FunctionSpace(mesh := UnitSquareMesh(24, 24), "CG", 1)
    u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    load = conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.02, 30, -10)
    F = ((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - load * v) * dx(degree=2)
    answers, bounds = [], (Function(V), Function(V).assign(PETSc.INFINITY))
    for options in (NEWTON | {"snes_type": "vinewtonrsls", "snes_rtol": 1e-12}, AUXFLOW):
        solver = solver_for(F, u.zero(), DirichletBC(V, 0, "on_boundary"), options)
        answers.append(loop(solver, u, 1, lambda step: None, bounds=bounds)[1])
    assert answers[1] == pytest.approx(answers[0], abs=1e-7)
    factor = solver.snes.getKSP().getAttr("auxflow_ldlt").getPythonContext().pc.getFactorMatrix()
    assert factor.getSize()[0] < V.dim() / 2


@pytest.mark.parametrize("load", [2.6, 3, 20])
def test_a_load_past_the_limit_is_named_with_its_excess(load):
    """A bar whose shear stress is at most 1 carries a uniform load of up to 2 between its ends."""
    V = FunctionSpace(UnitIntervalMesh(100), "CG", 1)
    u, v = Function(V), TestFunction(V)
    size = sqrt((100 * u.dx(0)) ** 2 + 1e-20)
    stress = (1 - max_value(size - 1, 0) / size) * 100 * u.dx(0)
    F = (stress * v.dx(0) - Constant(load) * (1 + 1e-9 * tanh(u)) * v) * dx(degree=1)
    solver = solver_for(F, u, DirichletBC(V, 0, "on_boundary"))
    with pytest.raises(ConvergenceError):
        solver.solve()
    cause = solver.snes.getPythonContext().cause
    assert "load may exceed what the material can carry" in cause and "not monotone" not in cause
    assert 0 < float(cause.partition("by about ")[2].partition("%")[0]) <= 50 * load - 99.5


def test_a_loop_with_little_contact_keeps_its_symbolic_factor():
    """Each step of vinewtonrsls would order thousands of free rows anew."""
    V = FunctionSpace(mesh := UnitSquareMesh(80, 80), "CG", 1)
    u, old, v, (x, y) = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    F = (20 * (u - old) + 1) * v + (inner(grad(u), grad(u)) + 0.1) * inner(grad(u), grad(v))
    lower = Function(V).interpolate(0.1 - 8 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    solver = solver_for(F * dx(degree=2), u, DirichletBC(V, 0, "on_boundary"))
    for _ in range(5):
        old.assign(u)
        solver.solve(bounds=(lower, Function(V).assign(PETSc.INFINITY)))
    assert "PETSc's own solver goes first" not in viewed(solver.snes)
    assert solver.snes.getPythonContext().back_solves > 0


def test_a_damage_field_that_only_grows_is_that_of_vinewtonrsls():
    V = FunctionSpace(mesh := UnitSquareMesh(24, 24), "CG", 1)
    d, floor, v, load = Function(V), Function(V), TestFunction(V), Constant(0)
    x, y = SpatialCoordinate(mesh)
    energy = load * exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2) / 0.01)
    F = (0.005 * inner(grad(d), grad(v)) + (1 - 2 * (1 - d) * energy) * v) * dx(degree=2)
    runs, bounds = [], (floor, Function(V).assign(1))

    def before(step):
        floor.assign(d), load.assign((1, 2, 3, 1, 4, 5)[step])

    for options in ({"snes_type": "vinewtonrsls"}, AUXFLOW):
        runs.append(loop(solver_for(F, d.zero(), None, options), d, 6, before, bounds=bounds))
    assert runs[1][1] == pytest.approx(runs[0][1], abs=1e-7) and runs[0][1].max() > 0.5
    assert sum(runs[1][0][1:]) <= sum(runs[0][0][1:])
