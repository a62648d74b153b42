"""Forms on several meshes and on interior facets, and problems that are built anew."""

import gc

import numpy as np
import pytest
from forms import p_laplace, scalar
from library import *
from petsc4py import PETSc
from processes import ENVIRONMENT, on_ranks, python, viewed

from petsc_auxflow import attach
from petsc_auxflow.frontends.dolfinx import analysis

from .test_problems import MUMPS, NEWTON, copy_of, gap, mild, plugin


def beside_newton(F, unknowns, bcs=(), terms=1, **keywords):
    """Solve from zero both ways, compare the answers, and return AuxFlow's problem."""
    answers, counts, u = [], [], unknowns if len(unknowns) > 1 else unknowns[0]
    for options in (NEWTON, MUMPS | {"snes_rtol": 1e-11}):
        for unknown in unknowns:
            unknown.x.array[:] = 0
        keywords |= {"petsc_options_prefix": new_prefix(), "petsc_options": options}
        counts.append(steps(problem := NonlinearProblem(F, u, bcs=list(bcs), **keywords)))
        answers.append(np.concatenate([unknown.x.array for unknown in unknowns]))
    assert np.allclose(*answers, rtol=0, atol=1e-8) and counts[1] <= counts[0]
    assert all(plugin(problem).c(term) is not None for term in range(terms))
    return problem


def half_of(mesh, sign=-1):
    cells = meshes.locate_entities(mesh, 2, lambda x: sign * (x[0] - 0.5) > -1e-9)
    return *meshes.create_submesh(mesh, 2, cells)[:2], cells


def sides_of_the_middle(mesh):
    """Return a row for each owned facet on x = 1/2: its left cell and place, and its right ones."""
    mesh.topology.create_connectivity(1, 2)
    line = meshes.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    rows = fem.compute_integration_domains(fem.IntegralType.interior_facet, mesh.topology, line)
    rows = rows.reshape(-1, 4)
    is_swapped = meshes.compute_midpoints(mesh, 2, rows[:, 0])[:, 0] > 0.5
    return np.where(is_swapped[:, None], rows[:, [2, 3, 0, 1]], rows)


@on_ranks(1, 2)
def test_test_function_from_a_clone_and_state_at_quadrature_points():
    u, _, _ = scalar(UnitSquareMesh(4, 4), degree=2)
    v, x = TestFunction(u.function_space.clone()), SpatialCoordinate(mesh_of(u))
    beside_newton((mild(u, v) + (u - x[0]) * v) * dx(degree=4), [u])
    Q = fem.functionspace(mesh_of(u), basix.ufl.quadrature_element("triangle", degree=2))
    state, v = Function(Q), TestFunction(u.function_space)
    flow = ((1 + state) * mild(u, v) + (u - x[0]) * v) * dx(degree=2)
    beside_newton([flow, (state - u * u) * TestFunction(Q) * dx(degree=2)], [u, state])


@on_ranks(1, 2)
def test_law_on_one_side_of_an_interior_line_and_on_both():
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    rows, mesh = sides_of_the_middle(mesh_of(u)), mesh_of(u)
    for pairs in (rows[:, :2], rows):
        line = ds(1, domain=mesh, subdomain_data=[(1, pairs.ravel())])
        friction = 10 * (0.01 + u * u) ** -0.3 * u * v + mild(u, v) / 10
        beside_newton((mild(u, v) - v) * dx + friction * line, [u], [bc], terms=3)


@on_ranks(1, 2)
def test_law_in_the_bulk_with_a_multiplier_on_the_boundary():
    u, v, bc = scalar(UnitSquareMesh(8, 8))
    mesh = mesh_of(u)
    top = meshes.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 1))
    wall, places = meshes.create_submesh(mesh, 1, top)[:2]
    pull = Function(W := fem.functionspace(wall, ("P", 1)))
    lid = ds(4, domain=mesh, subdomain_data=meshes.meshtags(mesh, 1, top, 4))
    F = [(mild(u, v) - v) * dx + pull * v * lid, (u - 0.1) * TestFunction(W) * lid]
    bcs = [DirichletBC(u.function_space, 0, 3)]
    beside_newton(F, [u, pull], bcs, entity_maps=[places])
    late = NonlinearProblem(F, [u, pull], bcs=bcs, petsc_options_prefix="l_", entity_maps=[places])
    late.solver.setType("python")
    late.solver.setPythonType("petsc_auxflow.AuxFlow")
    late.solver.getKSP().setType("preonly")
    late.solver.getKSP().getPC().setType("lu")
    late.solver.getKSP().getPC().setFactorSolverType("mumps")
    expected = copy_of(u)
    for maps in (None, [places]):  # without them, the steps are Newton's
        u.x.array[:] = pull.x.array[:] = 0
        attach(late.solver, form=F, entity_maps=maps)
        assert steps(late) <= (4 if maps else 8) and gap(u, expected) < 1e-7


@on_ranks(1, 2)
def test_law_on_a_part_of_the_mesh_that_heats_the_whole():
    T, s, bc = scalar(UnitSquareMesh(8, 8))
    part, places, cells = half_of(mesh_of(T))
    u = Function(V := fem.functionspace(part, ("P", 2)))
    v, inside = TestFunction(V), dx(part, degree=4)
    left = dx(1, domain=mesh_of(T), subdomain_data=meshes.meshtags(mesh_of(T), 2, cells, 1))
    F = [(exp(-T) * mild(u, v) + (u - SpatialCoordinate(part)[1]) * v) * inside]
    F += [inner(grad(T), grad(s)) * dx(domain=mesh_of(T)) - 9 * u * s * left]
    beside_newton(F, [u, T], [bc], entity_maps=[places])


@on_ranks(1, 2)
def test_bare_friction_between_two_meshes_has_its_exact_slip():
    """Two conductors in series carry the current 2, and so the contact has the jump 2³."""
    mesh = UnitSquareMesh(8, 4)
    (left, a, _), (right, b, _) = half_of(mesh), half_of(mesh, 1)
    unknowns = [Function(fem.functionspace(part, ("P", 1))) for part in (left, right)]
    (u, w), (v, z) = unknowns, (TestFunction(u.function_space) for u in unknowns)
    cut = dS(1, domain=mesh, subdomain_data=[(1, sides_of_the_middle(mesh).ravel())])
    ends = ds(domain=mesh, subdomain_data=tagged(v * ds(mesh)).integrals()[0].subdomain_data())
    tags = meshes.meshtags(mesh, 2, *cells_by_side(mesh))
    inside, slip = dx(domain=mesh, subdomain_data=tags), u("+") - w("-")
    current = abs(slip) ** (-2 / 3) * slip
    F = [
        inner(grad(u), grad(v)) * inside(1) + current * v("+") * cut - 2 * v * ends(1),
        inner(grad(w), grad(z)) * inside(2) - current * z("-") * cut + w * z * ends(2),
    ]
    keywords = {"petsc_options": MUMPS, "entity_maps": [a, b]}
    problem = NonlinearProblem(F, unknowns, petsc_options_prefix=new_prefix(), **keywords)
    assert steps(problem) <= 4
    for unknown, exact in ((u, 12), (w, 4)):
        x = unknown.function_space.tabulate_dof_coordinates()[:, 0]
        assert unknown.x.array == pytest.approx(exact - 2 * x, 1e-7)
    assert plugin(problem).c().x.array == pytest.approx(64, 1e-6)


def cells_by_side(mesh):
    cells = mesh.topology.index_map(2)
    cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    return cells, (1 + (meshes.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5)).astype(np.int32)


def test_bare_law_of_a_jump_that_symmetry_makes_zero():
    u, v, _ = scalar(UnitSquareMesh(8, 8), "DG")
    between = 30 * abs(jump(u)) ** -0.5 * jump(u) * jump(v) * dS(degree=2)
    assert (
        steps(make_problem((p_laplace(u, v, 3) - v) * dx + between + 10 * u * v * ds, u, None)) <= 6
    )
    assert integral(10 * u * ds) == pytest.approx(1)


def test_jump_reads_as_it_was_written():
    u, v, _ = scalar(UnitSquareMesh(3, 3), "DG")
    F = (inner(grad(u), grad(v)) - v) * dx + abs(jump(u)) * jump(u) * jump(v) * dS + u * v * ds
    steps(problem := make_problem(F, u, None))
    assert "on dS" in (text := viewed(problem.solver)) and "c = |jump(u)|^2" in text


def test_compiler_options_are_honoured(tmp_path):
    program = """
from library import *
V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 2)
u, v = Function(V), TestFunction(V)
F = ((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - v) * dx + abs(u) * u * v * ds
options = {"cache_dir": "kernels", "cffi_extra_compile_args": ["-O0"]}
steps(make_problem(F, u, None, jit_options=options, form_compiler_options={"table_atol": 3e-9}))
"""
    (blocked := tmp_path / "file").touch()  # so the default folder cannot be made
    python("-c", program, cwd=tmp_path, env=ENVIRONMENT | {"XDG_CACHE_HOME": str(blocked)})
    sources = [path.read_text() for path in (tmp_path / "kernels").glob("*.c")]
    assert len(sources) > 4 and all("'table_atol': 3e-09" in source for source in sources)


def rebuilt(mesh, old, load, walls, options):
    """Take a time step with a space, a form, bcs and a problem that are all new."""
    u, v, _ = scalar(mesh)
    u.x.array[:] = old
    F = ((u - copy_of(u)) * v / 0.05 + mild(u, v) - Constant(load) * v) * dx + u * v * ds(walls[0])
    steps(make_problem(F, u, DirichletBC(u.function_space, load / 9, walls[1]), options))
    return u.x.array.copy()


@on_ranks(1, 2)
def test_problem_that_is_built_anew_is_analysed_once():
    mesh, old, calls, detect = UnitSquareMesh(8, 8), 0.0, [], analysis.detect
    analysis.detect = lambda *arguments: calls.append(1) or detect(*arguments)
    for step in range(6):
        given = mesh, old, 1 + step / 5, (1, 2 + step % 3)
        expected, old = rebuilt(*given, NEWTON), rebuilt(*given, MUMPS)
        assert np.allclose(old, expected, rtol=0, atol=1e-7)
    assert len(calls) == 1


def test_same_number_for_other_facets_is_another_problem():
    u, v, _ = scalar(UnitSquareMesh(6, 6))
    for side in (0, 1):
        facets = meshes.locate_entities_boundary(mesh_of(u), 1, lambda x, s=side: x[0] == s)
        bed = ds(5, subdomain_data=meshes.meshtags(mesh_of(u), 1, facets, 5))
        F = (p_laplace(u, v, 4) - v) * dx + abs(u) * u * v * bed
        problem = NonlinearProblem(F, u, petsc_options_prefix=new_prefix(), petsc_options=MUMPS)
        u.x.array[:], x = 0, SpatialCoordinate(mesh_of(u))[0]
        assert steps(problem) <= 6 and gap(u, 1.75 - 0.75 * abs(1 - side - x) ** (4 / 3)) < 0.01


@on_ranks(1, 2)
def test_no_factor_outlives_its_problem():
    """On several ranks each holds communicators, of which MPI has only some thousands."""

    def solve():
        u, v, bc = scalar(UnitSquareMesh(6, 6))
        steps(problem := make_problem((mild(u, v) - v) * dx, u, bc, MUMPS))
        assert "factorised as LDL" in viewed(problem.solver)
        return problem.solver.getJacobian()[0]

    matrix = solve()
    gc.collect()
    PETSc.garbage_cleanup(matrix.comm)
    assert matrix.getRefCount() == 1


@on_ranks(2)
def test_problems_are_dropped_while_one_rank_alone_collects_garbage():
    mesh, old, sizes = UnitSquareMesh(6, 6), 0.0, []
    gc.disable()
    for step in range(80):
        old = rebuilt(mesh, old, 1 + np.sin(step) / 5, (1, 2), MUMPS)
        if MPI.COMM_WORLD.rank == 0:
            gc.collect(0)
        if step in (19, 79):
            gc.collect()
            sizes.append(len(gc.get_objects()))
    assert sizes[1] - sizes[0] < 60
