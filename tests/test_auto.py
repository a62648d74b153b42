"""The preset `auto`, and the `stokes` preset with options of the user's."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from forms import eps, p_laplace, scalar
from processes import on_ranks
from solvers import *

from petsc_auxflow import automatic, preset
from petsc_auxflow.driver.model.cases import CASES
from petsc_auxflow.driver.model.job import Job
from petsc_auxflow.petsc.runtime import with_options

AUTO = preset("auto")


def lower_limits(set_attribute=setattr):
    """Make small meshes count as large ones."""
    set_attribute(automatic, "_DIRECT_UP_TO", dict.fromkeys(automatic._DIRECT_UP_TO, 200))


@pytest.fixture
def large(monkeypatch):
    lower_limits(monkeypatch.setattr)


def account(solver):
    """Return the linear solver and the reason for it, as -snes_view gives them."""
    with tempfile.TemporaryDirectory() as own:
        comm = solver.snes.comm.tompi4py()
        path = Path(comm.bcast(own), "view.txt")
        solver.snes.view(viewer := PETSc.Viewer().createASCII(str(path), comm=comm))
        viewer.destroy()
        text = comm.bcast(None if comm.rank else path.read_text())
    found = re.search(r"linear solver: (.*?), as (.*)", text)
    return found.groups() if found else (None, None)


def chosen(solver):
    return account(solver)[0]


def pc_type(solver):
    return solver.snes.getKSP().getPC().getType()


def cavity(options, n=8):
    """Return the solver of a Bingham cavity, having compared its answer with MUMPS's."""
    model = CASES["cavity"].model(n=n)
    model.solver(preset("mumps"), options_prefix=None).solve()
    expected, solver = Function(model.solution), model.solver(options, options_prefix=None)
    model.solution.zero()
    solver.solve()
    assert distance(model.solution, expected) < 1e-5
    return solver


def membrane(options, degree=1, wind=0):
    u, v, bc = scalar(UnitSquareMesh(20, 20), degree=degree)
    F = (p_laplace(u, v, 3) - v + wind * u.dx(0) * v) * dx(degree=2 * degree)
    expected = solved(F, u, bc, preset("mumps")) and Function(u)
    solver = solved(F, u.zero(), bc, options)
    assert distance(u, expected) < 1e-6
    return solver


def test_krylov_method_that_does_not_suit_multigrid_gets_a_factor(large):
    assert account(cavity(AUTO | {"ksp_type": "bcgs"})) == ("mumps", "the KSP is bcgs")
    assert account(membrane(AUTO | {"ksp_type": "preonly"})) == ("mumps", "the KSP is preonly")


def test_small_problem_is_factorised_and_the_view_says_why():
    text = viewed(membrane(AUTO).snes)
    assert "linear solver: mumps, as 441 unknowns in 2D are few enough" in text
    assert "type: preonly" in text and "mumps" in text.partition("PC Object")[2]


@on_ranks(1, 2)
def test_each_choice_has_the_direct_answer_and_leaves_no_options():
    lower_limits()
    before = set(PETSc.Options().getAll())
    solvers = [membrane(AUTO), membrane(AUTO, 2), cavity(AUTO), membrane(AUTO, wind=Constant(1))]
    assert list(map(chosen, solvers)) == ["gamg", "low order", "stokes", "mumps"]
    assert list(map(pc_type, solvers)) == ["gamg", "python", "fieldsplit", "lu"]
    assert solvers[2].snes.getJacobian()[0].getNestSubMatrix(0, 0).getType().endswith("baij")
    assert set(PETSc.Options().getAll()) == before
    for solver in solvers:
        count = solver.snes.getIterationNumber()
        solver._problem.u.zero()
        assert abs(solves(solver) - count) <= 1


def test_own_linear_solver_is_kept(large):
    solver = membrane(AUTO | {"ksp_type": "cg", "pc_type": "icc"})
    assert chosen(solver) is None and pc_type(solver) == "icc"
    solver = membrane(AUTO | {"ksp_type": "bcgs", "ksp_max_it": 77})
    ksp = solver.snes.getKSP()
    assert (ksp.getType(), ksp.getTolerances()[3], pc_type(solver)) == ("bcgs", 77, "gamg")
    ksp.getPC().setType("ilu")
    solver._problem.u.zero()
    solver.solve()
    assert chosen(solver) is None and pc_type(solver) == "ilu"


def test_newton_with_the_preset_gets_a_direct_solver():
    u, v, bc = scalar(UnitIntervalMesh(8))
    solver = solved((inner(grad(u), grad(v)) - 8 * v) * dx, u, bc, AUTO | NEWTON)
    assert np.isclose(u.dat.data_ro.max(), 1) and solver.snes.getLinearSolveIterations() == 1


@on_ranks(1, 2)
def test_mumps_takes_over_where_multigrid_fails():
    lower_limits()
    automatic._MOST_ITERATIONS = 1
    for solver in (cavity(AUTO), membrane(AUTO, 2)):
        assert chosen(solver) == "mumps" and plugin(solver).cause is None
        assert "DIVERGED_LINEAR_SOLVE" in account(solver)[1]


def test_command_chooses_unless_it_is_told_of_a_linear_solver():
    def pc(**options):
        return Job.of({"case": "cube", **options}).parameters["pc_type"]

    assert pc() == pc(ksp_monitor="", snes_rtol="1e-3") == AUTO["pc_type"]
    assert pc(mat_mumps_icntl_14="50") == pc(snes_type="newtonls") == pc(preset="mumps") == "lu"


@pytest.mark.parametrize(
    "own",
    [
        {"fieldsplit_0_pc_type": "gamg"},
        {"fieldsplit_0_pc_type": "lu", "fieldsplit_0_ksp_type": "preonly"},
        {"fieldsplit_0_ksp_type": "cg", "fieldsplit_0_mg_levels_ksp_type": "chebyshev"},
        {"fieldsplit_0_pc_gamg_threshold": 0.05, "fieldsplit_0_mg_levels_pc_type": "jacobi"},
        {"mat_type": "aij"},
    ],
)
def test_stokes_preset_with_an_option_overridden(own):
    text = viewed(cavity(preset("stokes") | own).snes)
    assert all(
        f"type: {value}" in text for name, value in own.items() if "_0_" in name and "type" in name
    )


def flow(mesh, factor, load, where, options):
    """Return the iterations of a Stokes flow with Glen's law, which must have MUMPS's answer."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w, (v, q) = Function(W), TestFunctions(W)
    u, p = split(w)
    mu = factor * (1e-20 + inner(eps(u), eps(u))) ** (-1 / 3)
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u) + load * v[1]) * dx(degree=4)
    bc = DirichletBC(W.sub(0), 0, where)
    expected = solved(F, w, bc, preset("mumps")) and Function(w)
    solver = solved(F, w.zero(), bc, preset("stokes") | options)
    assert distance(w, expected) < 1e-5
    return plugin(solver).linear_iterations / plugin(solver).matrices


def test_contrast_within_cells_and_flat_cells_take_few_iterations():
    def field(mesh, expression):
        return Function(FunctionSpace(mesh, "CG", 1)).interpolate(expression)

    mesh = UnitSquareMesh(24, 24)
    x, y = SpatialCoordinate(mesh)
    inside = conditional(sin(9 * x) * sin(9 * y) > 0.6, 1, 0)
    assert flow(mesh, field(mesh, 1 + 1e6 * inside), field(mesh, inside), (1, 2, 3), {}) <= 100
    mesh = RectangleMesh(24, 6, 640, 1)
    x, y = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x, y * (1 + x / 640)]))
    assert flow(mesh, field(mesh, Constant(1)), field(mesh, Constant(1)), (1, 2, 3), {}) <= 40


def test_stokes_preset_on_a_mesh_with_one_inner_vertex():
    cavity(preset("stokes"), n=2)


def test_options_file_is_not_taken_for_firedrakes_default_solver(large):
    u, v, bc = scalar()
    with with_options("file_", AUTO):
        solver = solved((p_laplace(u, v, 3) - v) * dx, u, bc, options_prefix="file_")
    assert chosen(solver) == "gamg" and solver.snes.getKSP().getType() == "cg"
