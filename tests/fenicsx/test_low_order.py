"""PCLowOrder and the preset `auto` under DOLFINx."""

import pytest
from forms import eps, p_laplace, scalar
from library import *
from processes import on_ranks

from fenicsx.test_problems import copy_of, gap, lid_driven, plugin, remove_constant_pressure
from petsc_auxflow import automatic, preset

LOW_ORDER = {"pc_type": "python", "pc_python_type": "petsc_auxflow.PCLowOrder"}
CG = LOW_ORDER | {"ksp_type": "cg", "ksp_rtol": 1e-9}


def described(ksp):
    return ksp.getPC().getPythonContext()._cycle.description


@on_ranks(1, 3)
def test_linear_problem_needs_no_line_added():
    """A block on rollers, pulled at its top, has a uniform strain."""
    from dolfinx.fem.petsc import LinearProblem

    cases = [("tetrahedron", 1, None), ("hexahedron", 1, "baij"), ("tetrahedron", 0.01, "baij")]
    for cell, height, kind in cases:
        corners, cells = [(0, 0, 0), (1, 1, height)], getattr(meshes.CellType, cell)
        mesh = meshes.create_box(MPI.COMM_WORLD, corners, (5, 5, 4), cells)
        V, x = fem.functionspace(mesh, ("P", 2, (3,))), SpatialCoordinate(mesh)
        u, v, bcs = ufl.TrialFunction(V), TestFunction(V), []
        for i in range(3):
            facets = meshes.locate_entities_boundary(mesh, 2, lambda x, i=i: x[i] < 1e-9)
            dofs = fem.locate_dofs_topological(V.sub(i), 2, facets)
            bcs.append(fem.dirichletbc(0.0, dofs, V.sub(i)))
        a, L = inner(eps(u), eps(v)) * ufl.dx, v[2].dx(2) * ufl.dx
        problem = LinearProblem(
            a, L, bcs=bcs, kind=kind, petsc_options_prefix="low_", petsc_options=CG
        )
        error = problem.solve() - as_vector([0, 0, x[2]])
        assert mesh.comm.allreduce(fem.assemble_scalar(fem.form(error**2 * ufl.dx))) < 1e-12
        assert ("lines" if height < 1 else "points") in described(problem.solver)
        assert problem.solver.getIterationNumber() <= (100 if height < 1 else 40)


def test_newton_needs_none_either():
    u, v, bc = scalar(UnitSquareMesh(20, 20), degree=3)
    F = ((1 + u**2) * inner(grad(u), grad(v)) - 10 * v) * dx
    steps(make_problem(F, u, bc, preset("mumps") | {"snes_type": "newtonls"}))
    expected, u.x.array[:] = copy_of(u), 0
    problem = NonlinearProblem(
        F, u, bcs=[bc], petsc_options_prefix="newton_", petsc_options=CG | {"ksp_type": "gmres"}
    )
    steps(problem)
    assert gap(u, expected) < 1e-7 and "points" in described(problem.solver.getKSP())


@on_ranks(1, 2)
def test_auto():
    automatic._DIRECT_UP_TO = dict.fromkeys(automatic._DIRECT_UP_TO, 200)
    energies = []
    for kind, name in (("nest", "mumps"), ("mixed", "auto"), ("block", "stokes"), ("nest", "auto")):
        arguments, u, keywords = lid_driven(kind)
        problem = make_problem(*arguments, preset(name), **keywords)
        remove_constant_pressure(problem)
        steps(problem)
        energies.append(integral(inner(grad(u), grad(u)) * dx))
        if name != "mumps":
            velocity = problem.solver.getKSP().getPC().getFieldSplitSubKSP()[0]
            assert "points" in described(velocity) and plugin(problem).linear_iterations <= 150
    assert energies == pytest.approx(4 * energies[:1], rel=1e-6)
    u, v, bc = scalar(UnitSquareMesh(16, 16), degree=2)
    F = (p_laplace(u, v, 4) - v) * dx(degree=4)
    steps(make_problem(F, u, bc))
    expected, u.x.array[:] = copy_of(u), 0
    steps(problem := make_problem(F, u, bc, preset("auto")))
    assert gap(u, expected) < 1e-6 and "points" in described(problem.solver.getKSP())
