"""PCSchur on its own, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plain import distribute
from processes import message_of, without_firedrake

OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def blocks(M):
    rng = np.random.default_rng(0)
    B, C = (sp.random(*shape, 0.3, random_state=rng) for shape in ((24, 10), (10, 24)))
    return [[M, B], [C, 20 * sp.eye(10) + sp.random(10, 10, 0.3, random_state=rng)]]


def nest(parts):
    return PETSc.Mat().createNest([[distribute(part) for part in row] for row in parts])


def solver(matrix, inner=OPTIONS):
    for name, value in inner.items():
        PETSc.Options()[f"block_schur_{name}"] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("block_")
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonType("petsc_auxflow.PCSchur")
    ksp.setOperators(matrix)
    return ksp


def assert_solves(ksp, matrix):
    x, b = matrix.createVecs()
    x.setRandom()
    for apply, solve in ((matrix.mult, ksp.solve), (matrix.multTranspose, ksp.solveTranspose)):
        found = x.duplicate()
        apply(x, b)
        solve(b, found)
        assert (found - x).norm() < 1e-12 * x.norm()


@without_firedrake(1, 2)
def test_nest_is_solved_to_round_off_also_after_a_change():
    cell = np.array([[2.0, 1, 0.5], [0.3, 3, 1], [0, 1, 4]])
    for M in (sp.diags(np.arange(1.0, 25)), sp.kron(sp.diags(np.arange(1.0, 9)), cell)):
        matrix = nest(blocks(M))
        ksp = solver(matrix)
        assert_solves(ksp, matrix)
        for i, j in np.ndindex(2, 2):
            matrix.getNestSubMatrix(i, j).scale(1.5 + i)
            assert_solves(ksp, matrix)


@without_firedrake(1, 2)
def test_aij_with_interleaved_rows():
    order = np.random.default_rng(1).permutation(34)
    matrix = distribute(sp.bmat(blocks(sp.diags(np.arange(1.0, 25)))).tocsr()[order][:, order])
    start, end = matrix.getOwnershipRange()
    ksp = solver(matrix)
    assert "which rows" in message_of(ksp.setUp)
    ksp = solver(matrix)
    rows = start + np.flatnonzero(order[start:end] < 24)
    ksp.getPC().getPythonContext().setIS(PETSc.IS().createGeneral(rows.astype(PETSc.IntType)))
    assert_solves(ksp, matrix)
    matrix.shift(2)
    assert_solves(ksp, matrix)


@without_firedrake(1, 2)
def test_other_blocks_of_c_are_refused():
    assert "neither diagonal" in message_of(
        solver(nest(blocks(sp.diags([1.0, 4, 1], [-1, 0, 1], (24, 24))))).setUp
    )
    assert "singular" in message_of(solver(nest(blocks(sp.diags(np.arange(24.0))))).setUp)


@without_firedrake(1, 2)
def test_null_space_is_passed_on():
    G = sp.diags([-1.0, 1], [0, 1], (24, 25))
    matrix = nest([[sp.eye(24), -G], [G.T, G.T @ G]])
    matrix.getNestSubMatrix(1, 1).setNullSpace(PETSc.NullSpace().create(constant=True))
    ksp = solver(matrix, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13})
    x, b = matrix.createVecs()
    x.setRandom()
    matrix.mult(x, b)
    ksp.solve(b, x)
    assert (matrix * x - b).norm() < 1e-10
    assert abs(x.getSubVector(matrix.getNestISs()[0][1]).sum()) < 1e-10


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
@pytest.mark.parametrize("incompressible", [False, True])
def test_firedrake_mixed_system(mat_type, incompressible):
    import firedrake as fd
    from solvers import distance, viewed

    mesh = fd.UnitSquareMesh(5, 5)
    spaces = [fd.FunctionSpace(mesh, "DG", 2), fd.VectorFunctionSpace(mesh, "CG", 2)]
    W = fd.MixedFunctionSpace(spaces + [fd.FunctionSpace(mesh, "CG", 1)] * incompressible)
    w = fd.Function(W)
    (c, u, *p), (d, v, *q) = fd.split(w), fd.TestFunctions(W)
    F = (c - fd.inner(fd.grad(u), fd.grad(u))) * d + (1 + c) * fd.inner(fd.grad(u), fd.grad(v))
    F -= 10 * fd.SpatialCoordinate(mesh)[1] * v[0]
    inner, nullspace = OPTIONS, None
    if incompressible:
        F -= p[0] * fd.div(v) + q[0] * fd.div(u)
        nullspace = fd.MixedVectorSpaceBasis(
            W, [W[0], W[1], fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]
        )
        inner = {
            "ksp_type": "fgmres",
            "ksp_rtol": 1e-11,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
        }
        inner |= {"fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "none"}
    problem = fd.NonlinearVariationalProblem(F * fd.dx, w, fd.DirichletBC(W[1], 0, "on_boundary"))
    singular = {"pc_factor_mat_mumps_icntl_24": 1, "mat_mumps_icntl_24": 1}
    direct = fd.NonlinearVariationalSolver(problem, solver_parameters=singular, nullspace=nullspace)
    direct.solve()
    expected = w.copy(deepcopy=True)
    options = {"mat_type": mat_type, "ksp_type": "preonly", "pc_type": "python", "schur": inner}
    ours = fd.NonlinearVariationalSolver(
        problem,
        solver_parameters=options | {"pc_python_type": "petsc_auxflow.PCSchur"},
        nullspace=nullspace,
    )
    w.zero()
    ours.solve()
    assert ours.snes.its == direct.snes.its and distance(w, expected) < 1e-9
    text = viewed(ours.snes.getKSP())
    assert "blocks of up to" in text and "schur_)" in text
