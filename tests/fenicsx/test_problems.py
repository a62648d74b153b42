"""What a NonlinearProblem can be, with AuxFlow as its solver."""

import gc
import os
import sys

import numpy as np
import pytest
from forms import eps, p_laplace, scalar, stokes
from library import *
from petsc4py import PETSc
from processes import message_of, on_ranks, viewed

from petsc_auxflow import attach, preset
from petsc_auxflow.frontends.dolfinx import analysis
from petsc_auxflow.petsc.runtime import with_options

MUMPS = preset("mumps")
NEWTON = MUMPS | {"snes_type": "newtonls", "snes_rtol": 1e-11}


def plugin(problem):
    return problem.solver.getPythonContext()


def gap(a, b):
    return (integral(inner(a - b, a - b) * dx) / integral(inner(b, b) * dx)) ** 0.5


def copy_of(u):
    copy = Function(u.function_space)
    copy.x.array[:] = u.x.array
    return copy


def lid_driven(kind, n=12):
    """Return the residual, unknown and bcs of a closed cavity, its velocity, and its keywords."""
    w, u, p, v, q = stokes(UnitSquareMesh(n, n))
    V = w.function_space.sub(0)
    if kind != "mixed":
        V, Q = VectorFunctionSpace(mesh_of(w), "CG", 2), FunctionSpace(mesh_of(w), "CG", 1)
        u, p, v, q = Function(V), Function(Q), TestFunction(V), TestFunction(Q)
        w = [u, p]
    x, y = SpatialCoordinate(V.mesh)
    bc = DirichletBC(V, as_vector([16 * (x * (1 - x)) ** 2 * y**8, 0]), "on_boundary")
    mu = Constant(1e9) * (1e-3 + inner(eps(u), eps(u))) ** (-1 / 3)
    F = [(mu * inner(eps(u), eps(v)) - p * div(v)) * dx(degree=4), -q * div(u) * dx]
    keywords = {"kind": "nest"} if kind == "nest" else {}
    return (sum(F) if kind == "mixed" else F, w, bc), u, keywords


def remove_constant_pressure(problem):
    unknowns = problem.u if isinstance(problem.u, list) else [problem.u]
    mode, space = problem.x.duplicate(), unknowns[-1].function_space
    mode.zeroEntries()
    if len(unknowns) == 2:
        mode.array_w[-space.dofmap.index_map.size_local :] = 1
    else:
        rows = np.ravel(space.sub(1).collapse()[1])
        mode.array_w[rows[rows < mode.getLocalSize()]] = 1
    mode.normalize()
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[mode], comm=mode.comm))


@on_ranks(1, 2)
def test_stokes_in_every_layout_and_with_both_presets():
    energies = []
    for kind in ("mixed", "block", "nest"):
        for name in ("mumps", "stokes"):
            arguments, u, keywords = lid_driven(kind)
            problem = make_problem(*arguments, preset(name), **keywords)
            remove_constant_pressure(problem)
            assert steps(problem) <= 10 and plugin(problem).linear_iterations <= 150
            energies.append(integral(inner(grad(u), grad(u)) * dx))
    assert energies == pytest.approx(6 * energies[:1], rel=1e-6)


def test_blocks_of_a_mixed_function_space_have_newtons_answer():
    mesh = UnitSquareMesh(10, 10)
    V, Q = VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "CG", 2)
    (v, s), u, T = TestFunctions(ufl.MixedFunctionSpace(V, Q)), Function(V), Function(Q)
    mu = exp(-T) * (1 + inner(eps(u), eps(u))) ** -0.2
    F = (mu * inner(eps(u), eps(v)) - v[0]) * dx
    F += (inner(grad(T), grad(s)) - mu * inner(eps(u), eps(u)) * s) * dx
    bcs = [DirichletBC(V, 0, (3, 4)), DirichletBC(Q, 0.1, 1)]
    steps(make_problem(extract_blocks(F), [u, T], bcs, NEWTON))
    expected = [copy_of(u), copy_of(T)]
    u.x.array[:] = T.x.array[:] = 0
    problem = make_problem(extract_blocks(F), [u, T], bcs, MUMPS | {"snes_rtol": 1e-11})
    attach(problem.solver, form=F)
    steps(problem)
    assert max(map(gap, (u, T), expected)) < 1e-9
    assert "c = |sym(grad(u))|^2" in viewed(problem.solver)


@on_ranks(2)
def test_gamg_and_bddc():
    for name in ("gamg", "bddc"):
        u, v, bc = scalar(UnitSquareMesh(48, 48))
        F = v * dx - p_laplace(u, v, 20) * dx
        steps(make_problem(F, u, bc))
        expected, u.x.array[:] = copy_of(u), 0
        problem = make_problem(F, u, bc, preset(name))
        assert steps(problem) <= 14 and gap(u, expected) < 1e-6
        assert plugin(problem).linear_iterations <= 150


@on_ranks(2)
def test_vector_problem_gets_rigid_body_modes():
    V = VectorFunctionSpace(UnitCubeMesh(6, 6, 6), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (inner(eps(u), eps(u)) ** -0.25 * inner(eps(u), eps(v)) - v[2]) * dx
    problem = make_problem(F, u, DirichletBC(V, 0, 1), preset("gamg"))
    assert steps(problem) <= 12 and len(problem.A.getNearNullSpace().getVecs()) == 6
    expected, u.x.array[:] = copy_of(u), 0
    assert steps(make_problem(F, u, DirichletBC(V, 0, 1), preset("bddc"))) <= 12
    assert gap(u, expected) < 1e-6


@pytest.mark.parametrize("scheme", ["secant", "pseudo", "split", "beuler", "kacanov"])
def test_scheme_and_diagnostics(scheme):
    u, v, bc = scalar(UnitIntervalMesh(200))
    options = {"snes_auxflow_scheme": scheme, "snes_max_it": 400}
    problem = make_problem((p_laplace(u, v, 1.5) - v) * dx, u, bc, MUMPS | options)
    x = SpatialCoordinate(mesh_of(u))[0]
    plugin(problem).reference = exact = (1 / 8 - abs(x - 0.5) ** 3) / 3
    steps(problem)
    last = plugin(problem).history[-1]
    assert gap(u, exact) < 1e-3 and last.energy == pytest.approx(-1 / 96, 1e-3)
    assert last.error < 1e-3


def test_c_and_viscosity_are_functions_on_cells_and_on_facets():
    u, v, _ = scalar(degree=2)
    bed = ds(3, degree=4)
    F = (p_laplace(u, v, 3) - v) * dx(degree=4) + abs(u) * u * v * bed
    problem = make_problem(F, u, None)
    steps(problem)
    c, mu, slip = plugin(problem).c(), plugin(problem).viscosity(), plugin(problem).c(1)
    assert all(isinstance(field, fem.Function) for field in (c, mu, slip))
    q = inner(grad(u), grad(u))
    assert integral((abs(c - q) + abs(mu - sqrt(q))) * dx(degree=4)) < 1e-6
    # All of the load rests on the bed, so u² is 1 there.
    assert slip.x.array[slip.x.array != 0] == pytest.approx(1, 1e-3)


def test_time_loop_follows_newton_and_compiles_nothing(monkeypatch):
    (u, v, _), load, p = scalar(), Constant(0), Constant(3)
    old, wall = Function(u.function_space), Function(u.function_space)
    mu = (1e-2 + inner(grad(u), grad(u))) ** (p / 2 - 1)
    F = ((u - old) / 0.05 * v + mu * inner(grad(u), grad(v)) - load * v) * dx
    bc = DirichletBC(u.function_space, wall, (1, 3))
    ours, newton = (make_problem(F, u, bc, options) for options in (MUMPS, NEWTON))
    for step in range(1, 8):
        load.value, p.value, wall.x.array[:] = np.cos(step), 3 - step / 6, step / 20
        steps(newton)
        expected, u.x.array[:] = u.x.array.copy(), old.x.array
        assert steps(ours) <= 6 and abs(u.x.array - expected).max() < 1e-7
        old.x.array[:] = u.x.array
        if step == 2:
            monkeypatch.setattr(fem, "form", None)
            monkeypatch.setattr(analysis, "detect", None)


@on_ranks(1, 2)
def test_slow_loop_shares_its_matrices():
    (u, v, bc), load = scalar(), Constant(1)
    thinning = (1e-2 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v)) - load * v
    reacting = thinning + (sinh(u) - 29 * load) * v
    for integrand in (thinning, reacting):
        F, matrices, u.x.array[:] = integrand * dx(degree=2), [], 0
        ours, newton = (make_problem(F, u, bc, options) for options in (MUMPS, NEWTON))
        for step in range(12):
            load.value, guess = 1 + 0.3 * np.sin(step / 8), u.x.array.copy()
            steps(newton)
            expected, u.x.array[:] = u.x.array.copy(), guess
            steps(ours)
            assert abs(u.x.array - expected).max() < 1e-7 * abs(expected).max()
            matrices.append(ours.solver.getPythonContext().matrices)
        assert sum(matrices[1:]) <= 3
        assert steps(ours) == 0 and ours.solver.getFunctionEvaluations() == 1


def test_blocks_keep_their_own_tags():
    mesh = UnitSquareMesh(8, 8)
    V = FunctionSpace(mesh, "CG", 1)
    unknowns, F = [Function(V), Function(V.clone())], []
    for u, side in zip(unknowns, (0, 1), strict=True):
        facets = meshes.locate_entities_boundary(mesh, 1, lambda x, s=side: np.isclose(x[0], s))
        tags, v = meshes.meshtags(mesh, 1, np.sort(facets), 5), TestFunction(u.function_space)
        F.append((p_laplace(u, v, 4) - v) * dx + u * v * ds(5, subdomain_data=tags))
    problem = NonlinearProblem(F, unknowns, petsc_options_prefix="tags_", petsc_options=MUMPS)
    attach(problem.solver, form=F)
    steps(problem)
    x = SpatialCoordinate(mesh)[0]
    assert gap(unknowns[0], 1.75 - 0.75 * (1 - x) ** (4 / 3)) < 0.01
    assert gap(unknowns[1], 1.75 - 0.75 * x ** (4 / 3)) < 0.01


def test_preconditioner_form_is_taken_at_auxflows_viscosity():
    u, v, bc = scalar()
    mu = inner(grad(u), grad(u)) ** -0.25
    P = mu * inner(grad(TrialFunction(u.function_space)), grad(v)) * dx
    options = MUMPS | {"ksp_type": "cg"}
    problem = make_problem((mu * inner(grad(u), grad(v)) - v) * dx, u, bc, options, P=P)
    assert steps(problem) <= 10 and plugin(problem).linear_iterations <= 60


def mild(u, v):
    return (0.1 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v))


def friction_in_3d():
    u, v, _ = scalar(UnitCubeMesh(3, 3, 3), degree=2)
    return (mild(u, v) - v) * dx(degree=3) + (0.1 + u * u) ** -0.3 * u * v * ds((1, 3)), u, None


def coefficient_at_quadrature_points():
    u, v, bc = scalar(degree=2)
    k = Function(fem.functionspace(mesh_of(u), basix.ufl.quadrature_element("triangle", degree=3)))
    k.x.array[:] = np.random.default_rng(0).uniform(1, 2, k.x.array.size)
    return (k * mild(u, v) - v) * dx, u, bc


def real_multiplier():
    u, v, bc = scalar()
    R = fem.functionspace(mesh_of(u), basix.ufl.real_element("triangle", dtype=np.float64))
    pull = Function(R)
    return [(mild(u, v) - pull * v) * dx, (0.1 - u) * TestFunction(R) * dx], [u, pull], bc


def whole_mesh_and_a_region():
    u, v, bc = scalar(with_regions(UnitSquareMesh(8, 8), 0.25, 7, 8))
    return mild(u, v) * dx + mild(u, v) * dx(7) - v * dx(8), u, bc


@on_ranks(2)
def test_other_spaces_and_measures_have_newtons_answer():
    builders = friction_in_3d, coefficient_at_quadrature_points, whole_mesh_and_a_region
    for build in (*builders, real_multiplier):
        F, u, bcs = build()
        unknowns, answers = u if isinstance(u, list) else [u], []
        for options in (NEWTON, MUMPS):
            for unknown in unknowns:
                unknown.x.array[:] = 0
            steps(problem := make_problem(F, u, bcs, options))
            answers.append(unknowns[0].x.array.copy())
        assert plugin(problem).c() is not None and np.allclose(*answers, rtol=0, atol=1e-7)


def test_forms_with_nothing_to_lift():
    u, v, bc = scalar()
    for reaction, most in ((u, 1), (u**3, 5)):
        u.x.array[:] = 0
        problem = make_problem((inner(grad(u), grad(v)) + (reaction - 30) * v) * dx, u, bc)
        assert 1 <= steps(problem) <= most
        assert "nothing is lifted" in viewed(problem.solver)


@on_ranks(1, 2)
def test_mistakes_are_named():
    u, v, bc = scalar()
    F = (p_laplace(u, v, 4) - v) * dx

    def message(form):
        problem = NonlinearProblem(F, u, bcs=[bc], petsc_options_prefix="a_")
        problem.solver.setType("python")  # too late to see the form
        problem.solver.setPythonType("petsc_auxflow.AuxFlow")
        attach(problem.solver, form=form)
        with with_options("a_", {"snes_auxflow_fallback": "false"}):
            return message_of(problem.solve)

    assert "attach(problem.solver, form=F)" in message(None)
    assert "not a compiled form" in message(fem.form(F))
    assert "is not this problem's" in message(F - v * dx)
    assert "in other spaces" in message(scalar(mesh_of(u), degree=2)[1] * dx)
    assert "u=u, bcs=bcs" in message_of(lambda: attach(PETSc.SNES().create(), form=F))
    assert "firedrake" not in sys.modules


@on_ranks(2)
def test_memory_is_flat():
    os.sched_setaffinity(0, range(os.cpu_count()))  # on one core, MPICH's ranks spin for minutes
    arguments, _, keywords = lid_driven("nest", 6)
    problem, sizes = make_problem(*arguments, preset("stokes"), **keywords), []
    remove_constant_pressure(problem)
    for count in (70, 60):  # the process grows once by a megabyte, within the first seventy
        for _ in range(count):
            problem.u[0].x.array[:] = 0
            steps(problem)
        gc.collect()
        with open("/proc/self/statm") as file:
            sizes.append((int(file.read().split()[1]), len(gc.get_objects())))
    pages, objects = np.subtract(sizes[1], sizes[0])
    assert pages < 250 and objects < 60, sizes


def test_fall_back_has_the_users_jacobian_after_our_matrix_has_failed():
    """The flow fills half of the mesh. Only a small mass in J holds the idle unknowns."""
    mesh = with_regions(UnitSquareMesh(8, 8), 0.5, 1, 2)
    u, v, _ = scalar(mesh)
    F = tagged(((0.01 + inner(grad(u), grad(u))) ** -0.3 * inner(grad(u), grad(v)) - v) * dx(1))
    J = tagged(derivative(F, u) + 1e-9 * TrialFunction(space_of(u)) * v * dx)
    bc = DirichletBC(space_of(u), 0, 1)
    steps(make_problem(F, u, bc, NEWTON, J=J))
    expected, u.x.array[:] = copy_of(u), 0
    steps(make_problem(F, u, bc, J=J))
    assert integral((u - expected) ** 2 * dx(1)) < 1e-12 * integral(expected**2 * dx(1))


def test_form_without_a_law_has_newtons_history():
    (u, v, bc), load, histories = scalar(), Constant(1), []
    F = (inner(grad(u), grad(v)) + (sinh(u) - 90 * load) * v) * dx(degree=2)
    for options in (MUMPS | {"snes_type": "newtonls"}, MUMPS):
        problem, u.x.array[:] = make_problem(F, u, bc, options), 0
        problem.solver.setConvergenceHistory(100)
        for load.value in (1, 1.01, 0.5):
            steps(problem)
        histories.append(problem.solver.getConvergenceHistory()[0].tolist())
    assert histories[0] == histories[1] and len(histories[0]) > 10


@on_ranks(1, 2)
def test_a_long_channel_gets_darcys_operator():
    """A pressure gradient of 1 moves the plug of this fluid at (0.5 - 0.1)³ / 3."""
    w, u, p, v, q = stokes(RectangleMesh(300, 8, 100, 1))
    square, V = 2 * inner(eps(u), eps(u)) + 1e-8, w.function_space.sub(0)
    stress = 2 * (square**-0.25 + 0.1 * square**-0.5) * eps(u)
    F = (inner(stress, eps(v)) - p * div(v) - q * div(u) - v[0]) * dx(degree=3)
    bcs = [DirichletBC(V, as_vector([Constant(0)] * 2), (3, 4))]
    bcs.append(DirichletBC(V.sub(1), Constant(0), (1, 2)))
    steps(problem := make_problem(F, w, bcs, preset("stokes")))
    assert plugin(problem).linear_iterations <= 40 * plugin(problem).matrices
    assert "Darcy's operator is added" in viewed(problem.solver)
    fastest = w.sub(0).collapse().x.array.max()
    assert fastest == pytest.approx(0.4**3 / 3, rel=0.02)
