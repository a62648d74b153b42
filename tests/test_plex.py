"""Unchanged C programs on a DMPlex, beside PETSc's Newton and beside their twins in Firedrake."""

import sys

import numpy as np
import pytest
from processes import ENVIRONMENT, ROOT, compiled, run

MUMPS = "-pc_type lu -pc_factor_mat_solver_type mumps -mat_mumps_icntl_24 1 -mat_mumps_icntl_14 200"
AUXFLOW = f"-python {sys.executable} -snes_type python -snes_python_type petsc_auxflow.AuxFlow"
STEPS = "-ts_max_steps 4 -ts_time_step 0.1 -ts_adapt_type none"
DUCT = "-dm_plex_box_faces 100,4 -dm_plex_box_upper 50,1 -traction 10"
SCHUR = "-pc_type fieldsplit -pc_fieldsplit_type schur -pc_fieldsplit_schur_precondition a11"


@pytest.fixture(scope="module")
def solve(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plex")
    for library in ("firedrake", "ufl"):
        (folder / f"{library}.py").write_text("raise ImportError")
    env = ENVIRONMENT | {"PYTHONPATH": f"{folder}:{ENVIRONMENT['PYTHONPATH']}"}
    sources = {"models": "tests/plex/models.c", "cavity": "examples/petsc/cavity.c"}
    programs = {name: compiled(ROOT / source, folder) for name, source in sources.items()}

    def solve(options, ours=True, ranks=1, name="models"):
        words = f"-dm_plex_simplex 0 -dm_plex_box_faces 8,8 {MUMPS} {AUXFLOW * ours} {options}"
        output = run(programs[name], *words.split(), "-snes_view", ranks=ranks, env=env)
        line = output.stdout.splitlines()
        line = next(text for text in line if text.startswith("reason")).split()
        result = dict(zip(line[::2], map(float, line[1::2]), strict=True))
        return result | {"view": output.stdout + output.stderr}

    return solve


@pytest.mark.parametrize(
    ("options", "ranks"),
    [
        ("-p 1.3 -wave 0.5 -aux -wall 1 -traction 0.3", 2),
        ("-p 3 -beta 1 -cubic 20", 1),
        ("-p 3 -regions", 2),
        ("-p 3 -thermal -beta -1", 1),
        ("-p 5 -vector -deviator 1 -lambda 3 -wall 0.1", 2),
        ("-p 1.5 -stokes -yield 0.02 -beta 0.5", 2),
        ("-p 1.5 -bias 0.1 -degree 2 -dm_refine 1 -dm_plex_transform_type refine_tosimplex", 1),
        ("-p 3 -dm_plex_dim 3 -dm_plex_box_faces 3,3,3 -vector", 1),
        ("-p 3 -periodic -dm_plex_box_bd periodic,none", 1),
        ("-p 3 -dm_coord_remap -dm_coord_map sinusoid -dm_coord_map_params 2,2,0.05", 1),
        ("-p 3 -dm_distribute 0", 2),
        ("-p 2 -then_p 6", 1),
        ("-p 3 -table 1e5", 1),
        (f"-p 3 -ts_type cn -wall 0.1 {STEPS}", 1),
        (f"-p 3 -ts_type dirk {STEPS}", 2),
        ("-p 4 -snes_grid_sequence 1", 1),
        ("-p 4 -dm_refine_hierarchy 2 -pc_type mg", 1),
        ("-p 4 -beta 1 -cubic 3 -snes_mf_operator", 1),
        ("-p 4 -snes_fd_color", 1),
        ("-p 1.3 -fp_trap", 1),
        ("-p 3 -dm_mat_type is -pc_type bddc -ksp_type cg", 2),
        (f"-p 1.3 -stokes -pmat {SCHUR} -pc_use_amat -fieldsplit_u_pc_type redundant", 1),
    ],
)
def test_newtons_answer_in_fewer_steps(solve, options, ranks):
    ours = solve(f"{options} -eps 1e-3", ranks=ranks)
    newtons = solve(f"{options} -eps 1e-3", ours=False, ranks=ranks)
    assert "has a viscosity" in ours["view"], ours["view"]
    assert ours["reason"] > 0 < newtons["reason"]
    assert ours["norm"] == pytest.approx(newtons["norm"], rel=1e-6)
    assert ours["steps"] < newtons["steps"] and ours["intact"] == newtons["intact"]
    assert ours["iterations"] > 0 or "bddc" in options


@pytest.mark.parametrize("options", ["-p 3 -skew 1", "-p 2 -stokes", "-p 4 -snes_mf -pc_type none"])
def test_what_is_not_lifted_gets_newtons_iterates(solve, options):
    ours, newtons = (solve(f"{options} -eps 1e-3 -snes_monitor", a) for a in (True, False))
    norms = [[a for a in r["view"].splitlines() if "Function norm" in a] for r in (ours, newtons)]
    assert norms[0] == norms[1] != [] and "nothing is lifted" in ours["view"]


@pytest.mark.parametrize("p", [1.2, 4, 20])
def test_the_answer_of_firedrake_from_zero(solve, p):
    import firedrake as fd

    V = fd.FunctionSpace(fd.UnitSquareMesh(32, 32, quadrilateral=True), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    mu = fd.inner(fd.grad(u), fd.grad(u)) ** (fd.Constant(p) / 2 - 1)
    F = (mu * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx(degree=3)
    options = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
    fd.solve(F == 0, u, fd.DirichletBC(V, 0, (1, 3, 4)), solver_parameters=options)
    for ranks in (1, 2):
        ours = solve(f"-p {p} -dm_plex_box_faces 32,32", ranks=ranks)
        assert ours["steps"] <= 7
        assert ours["norm"] == pytest.approx(np.linalg.norm(u.dat.data_ro), rel=1e-6)


def test_a_cavity_takes_the_steps_that_it_does_in_firedrake(solve):
    import firedrake as fd

    mesh = fd.UnitSquareMesh(16, 16, quadrilateral=True)
    Z, x = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1), mesh.coordinates
    z, (v, q), dx = fd.Function(Z), fd.TestFunctions(Z), fd.dx(degree=5)
    u, p = fd.split(z)
    D = fd.sym(fd.grad(u))
    rate = fd.sqrt(2 * fd.inner(D, D) + 1e-8)
    F = 2 * (rate**-0.5 + 10 / rate) * fd.inner(D, fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
    lid = fd.as_vector([16 * (x[0] * (1 - x[0])) ** 2, 0])
    bcs = [fd.DirichletBC(Z.sub(0), 0, (1, 2, 3)), fd.DirichletBC(Z.sub(0), lid, 4)]
    options = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
    problem = fd.NonlinearVariationalProblem(F * dx, z, bcs)
    (solver := fd.NonlinearVariationalSolver(problem, solver_parameters=options)).solve()
    ours = solve("-dm_plex_box_faces 16,16 -ksp_type preonly", name="cavity")
    assert ours["backflow"] == pytest.approx(-z.subfunctions[0].dat.data_ro.min(), rel=1e-6)
    assert ours["steps"] <= solver.snes.getPythonContext().matrices + 2


def test_units_and_the_sign_do_not_matter(solve):
    plain, ice = (solve(f"-p 1.25 -stokes {a}") for a in ("", "-unit 1e8 -load 1e5"))
    assert ice["norm"] == pytest.approx(plain["norm"] * 1e-12, rel=1e-6)
    plain, turned = (solve(f"-p 1.5 {a}") for a in ("", "-unit -1e-20 -load -1e-20"))
    assert turned["norm"] == pytest.approx(plain["norm"], rel=1e-6)
    assert max(ice["steps"], turned["steps"]) <= 5


@pytest.mark.parametrize(
    ("preset", "options", "choice"),
    [
        ("stokes", "-p 1.3 -stokes -pmat -dm_refine 1", "corrects on"),
        ("stokes", f"-p 1.5 -stokes {DUCT}", "Darcy's operator is added"),
        ("stokes", "-p 2 -stokes", "nothing is lifted"),
        ("auto", "-p 1.3 -vector -dm_refine 3", "linear solver: gamg"),
        ("auto", "-p 1.3 -degree 2 -dm_refine 3", "linear solver: low order"),
        ("auto", "-p 2 -stokes -pmat", "linear solver: mumps"),
    ],
)
def test_presets(solve, preset, options, choice):
    direct = solve(f"{options.replace('-pmat', '')} -eps 1e-3")
    ours = solve(f"{options} -eps 1e-3 -options_file options/{preset}.opts", ranks=2)
    assert ours["norm"] == pytest.approx(direct["norm"], rel=1e-6)
    assert choice in ours["view"] and ours["iterations"] <= 100


def test_bounds_of_the_dm(solve):
    ours = solve("-p 3 -bounds -eps 1e-3", ranks=2)
    petscs = solve("-p 3 -bounds -eps 1e-1 -snes_type vinewtonrsls", ours=False)
    near = solve("-p 3 -bounds -eps 1e-1")
    assert ours["top"] == 0.1 and ours["reason"] > 0
    assert near["norm"] == pytest.approx(petscs["norm"], rel=1e-6)


def test_an_error_leaves_the_ds_as_it_was(solve):
    for call in (2, 3, 5, 7):
        result = solve(f"-p 3 -fail {call}")
        assert result["error"] == result["intact"] == 1
