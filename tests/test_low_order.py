"""PCLowOrder, on linear problems under PETSc's own CG, against a direct solver."""

import numpy as np
import pytest
from firedrake import *
from processes import message_of, on_ranks, viewed
from solvers import *

from petsc_auxflow.linear.multigrid.galerkin import Galerkin
from petsc_auxflow.linear.multigrid.probe import probe

LOW_ORDER = {"pc_type": "python", "pc_python_type": "petsc_auxflow.PCLowOrder"}
CG = LOW_ORDER | {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_max_it": 400}
SIGN, FLAT = Constant(1), 1 / 160


def elliptic(V, options, where=1, wind=None, **problem):
    """Solve, and return the solver, having compared its answer with MUMPS's."""
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    D = (lambda w: sym(grad(w))) if V.value_shape else grad
    a = SIGN * inner(D(u), D(v)) * dx
    if wind is not None:
        a += inner(dot(grad(u), wind), v) * dx
    bcs = where(V) if callable(where) else DirichletBC(V, 0, where)
    load = inner(as_tensor(np.full(V.value_shape, 1 + x[0]).tolist()), v) * dx
    ours, exact = Function(V), Function(V)
    solve(a == load, exact, bcs)
    problem = LinearVariationalProblem(a, load, ours, bcs, **problem)
    solver = LinearVariationalSolver(problem, solver_parameters=CG | options)
    solver.solve()
    assert distance(ours, exact) < 1e-5
    return solver


def count(solver):
    return solver.snes.getKSP().getIterationNumber()


def described(solver):
    return viewed(solver.snes.getKSP().getPC())


MESHES = {
    "triangles": lambda n: UnitSquareMesh(4 * n, 4 * n),
    "quadrilaterals": lambda n: UnitSquareMesh(4 * n, 4 * n, quadrilateral=True),
    "tetrahedra": lambda n: UnitCubeMesh(n + 1, n + 1, n + 1),
    "hexahedra": lambda n: UnitCubeMesh(n + 1, n + 1, n + 1, hexahedral=True),
    "prisms": lambda n: ExtrudedMesh(UnitSquareMesh(n + 1, n + 1), n + 1),
}


@pytest.mark.parametrize("cells", MESHES)
def test_count_does_not_grow_with_the_mesh(cells):
    coarse, fine = (
        elliptic(VectorFunctionSpace(MESHES[cells](n), "CG", 2), {"mat_type": "baij"})
        for n in (2, 5)
    )
    assert "smooths points" in described(fine)
    assert count(fine) <= min(count(coarse) + 12, 40)


@pytest.mark.parametrize("degree", [2, 4])
def test_scalar_problem_of_either_sign(degree):
    V = FunctionSpace(UnitSquareMesh(20, 20), "CG", degree)
    positive = count(elliptic(V, {}))
    SIGN.assign(-1e12)
    try:
        negative = count(elliptic(V, {}))
    finally:
        SIGN.assign(1)
    assert positive <= 30 and abs(negative - positive) <= 3


def rollers(V):
    return [DirichletBC(V.sub(0), 0, 1), DirichletBC(V.sub(1), 0, 3)]


@on_ranks(1, 3)
def test_coarse_matrix_is_the_form_on_degree_one():
    """Both ways to form it, with a boundary value for single components."""
    from petsc_auxflow.frontends.firedrake.space import space_of

    mesh = UnitSquareMesh(7, 5)
    fine, coarse = (VectorFunctionSpace(mesh, "CG", degree) for degree in (2, 1))

    def matrix(V, kind):
        u, v = TrialFunction(V), TestFunction(V)
        form = inner(sym(grad(u)), grad(v)) * dx + u[0].dx(1) * v[1] * dx
        return assemble(form, bcs=rollers(V), mat_type=kind).petscmat

    expected = matrix(coarse, "aij")
    x, y = expected.createVecs()
    x.setRandom()
    x.array[probe(expected).fixed] = 0
    for kind in ("aij", "baij"):
        A = matrix(fine, kind)
        galerkin = Galerkin(A, space_of(fine.dm, A), probe(A).fixed)
        for factor in (1, 3):
            A.scale(factor)
            galerkin.update(A).mult(x, y)
            assert (y - factor * expected(x)).norm() < 1e-12 * y.norm()
        assert count(elliptic(fine, {"mat_type": kind}, rollers)) <= 30


def slab(mesh, thickness=FLAT):
    """Flatten a mesh along its last axis, bend it, and tilt it."""
    *across, up = SpatialCoordinate(mesh)
    up = thickness * (up + sin(3 * across[0]))
    x = as_vector([0.8 * across[0] - 0.6 * up, *across[1:], 0.6 * across[0] + 0.8 * up])
    mesh.coordinates.interpolate(x)
    return mesh


@on_ranks(1, 3)
def test_lines_are_found_on_flat_cells_that_are_neither_level_nor_extruded():
    """The partition knows nothing of the lines, and cuts them."""
    V = VectorFunctionSpace(slab(UnitCubeMesh(5, 5, 5)), "CG", 2)
    for kind in ("aij", "baij"):
        solver = elliptic(V, {"mat_type": kind}, 5)
        assert "smooths lines, as 100%" in described(solver) and count(solver) <= 15
    assert count(elliptic(V, {"pc_low_order_lines": False}, 5)) > 2 * count(solver)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_flat_cells_with_free_top_and_bottom(degree):
    mesh = slab(ExtrudedMesh(UnitSquareMesh(12, 12), 4))
    solver = elliptic(FunctionSpace(mesh, "CG", degree), {})
    assert "smooths lines" in described(solver) and count(solver) <= 12


def test_periodic_mesh_and_restricted_space():
    V = FunctionSpace(PeriodicRectangleMesh(12, 12, 1, FLAT, direction="x"), "CG", 2)
    solver = elliptic(V, {}, "on_boundary")
    assert "smooths lines, as 100%" in described(solver) and count(solver) <= 15
    solver = elliptic(FunctionSpace(UnitSquareMesh(20, 20), "CG", 2), {}, restrict=True)
    assert "smooths points" in described(solver) and count(solver) <= 20


@pytest.mark.parametrize(("speed", "kind"), [(30, "smooths points"), (150, "ILU")])
def test_convection(speed, kind):
    V = FunctionSpace(UnitSquareMesh(20, 20), "CG", 2)
    options = {"ksp_type": "fgmres", "mg_levels_ksp_type": "gmres"}
    solver = elliptic(V, options, "on_boundary", Constant((speed, speed / 3)))
    assert kind in described(solver) and count(solver) <= 30


@pytest.mark.parametrize("element", [("CG", 1), ("CR", 1)])
def test_other_spaces_get_gamg_with_its_options(element):
    V = VectorFunctionSpace(UnitSquareMesh(8, 8), *element)
    options = {"mat_type": "baij", "mg_levels_pc_type": "pbjacobi"}
    u, v, w = TrialFunction(V), TestFunction(V), Function(V)
    problem = LinearVariationalProblem((inner(grad(u), grad(v)) + inner(u, v)) * dx, v[0] * dx, w)
    solver = LinearVariationalSolver(problem, solver_parameters=CG | options)
    solver.solve()
    assert errornorm(as_vector([1, 0]), w) < 1e-6
    text = viewed(solver.snes)
    assert "GAMG alone" in text and "type: pbjacobi" in text


def test_newton_with_a_free_constant():
    V = FunctionSpace(UnitSquareMesh(16, 16), "CG", 2)
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]
    F = ((1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - 2 * v.dx(0)) * dx
    constants = VectorSpaceBasis(constant=True, comm=V.comm)
    solved(F, u, None, NEWTON | CG | {"ksp_rtol": 1e-6}, nullspace=constants)
    assert errornorm(x + assemble((u - x) * dx), u) < 1e-6


def test_matrix_of_another_kind_is_refused_by_name():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 2)
    assert "aij or baij" in message_of(lambda: elliptic(V, {"mat_type": "matfree"}))


@on_ranks(5)
def test_ranks_with_few_cells_or_none():
    for height in (1, FLAT):
        V = VectorFunctionSpace(RectangleMesh(2, 1, 1, height), "CG", 2)
        assert count(elliptic(V, {"mat_type": "baij"}, 3)) <= 25
