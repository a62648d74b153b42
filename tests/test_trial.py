"""`auxflow run`, and the laws as it and -snes_view print them."""

import re

import pytest
from firedrake import *
from forms import eps, lid, scalar, stokes
from processes import ENVIRONMENT, python
from solvers import *

SCRIPT = """\
import sys
from firedrake import *
V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
u, v, bc = Function(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
F = ((0.1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - v) * dx
linear = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_converged_reason": None}
solve(F == 0, u, bc, options_prefix="ice_", solver_parameters=linear)
for _ in range(3):
    solve(F == 0, u.zero(), bc)
PETSc.Sys.Print("norm", round(norm(u), 7), sys.argv[1:2])
solve(F == 0, u, bc, options_prefix="once_", solver_parameters={"snes_type": "ksponly"})
solve((inner(grad(u), grad(v)) + exp(u) * v) * dx == 0, u, bc, options_prefix="heat_")
solve(TrialFunction(V) * v * dx == v * dx, u, options_prefix="linear_")
sys.exit(7)
"""


def rows_of(output):
    rows = (re.split(r"  +", line) for line in output.splitlines())
    return {row[1]: row for row in rows if len(row) == 7 and row[1].startswith("model.py")}


@pytest.mark.parametrize("ranks", [1, 2])
def test_script_is_switched_and_compared(ranks, tmp_path):
    (script := tmp_path / "model.py").write_text(SCRIPT)
    ours, theirs = (
        python("-m", "petsc_auxflow", "run", *flag, script, "word", ranks=ranks, status=7).stdout
        for flag in ([], ["-unchanged"])
    )
    assert re.findall("norm.*word", ours) == re.findall("norm.*word", theirs) != []
    assert "Linear ice_ solve converged due to CONVERGED_RTOL" in ours and "linear_" not in ours
    after, before = rows_of(ours), rows_of(theirs)
    assert [row[2] for row in after.values()] == ["AuxFlow", "AuxFlow", "ksponly", "newtonls"]
    for place, solves in (("model.py:7", "1"), ("model.py:9", "3")):
        assert (before[place][2], after[place][3], after[place][6]) == (
            "newtonls",
            solves,
            "0.1 + c",
        )
        assert int(after[place][4]) < int(before[place][4])
    assert "model.py:9:" in ours and "permanent" not in theirs and ours.count("made at") == 1
    options = re.search(r"options:\n(.*)", ours)[1].split()
    kept = python(script, *options, "-ice_snes_view", status=7).stdout
    assert "petsc_auxflow.AuxFlow" in kept


def test_script_that_fails_or_is_missing(tmp_path):
    (script := tmp_path / "model.py").write_text(SCRIPT.replace("sys.exit(7)", "1 / 0"))
    done = python("-m", "petsc_auxflow", "run", script, status=1)
    assert len(rows_of(done.stdout)) == 4 and "runpy" not in done.stderr
    assert done.stderr.strip().endswith("division by zero")
    assert "no script" in python("-m", "petsc_auxflow", "run", "absent.py", status=2).stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_compare_sets_two_runs_side_by_side(ranks, tmp_path):
    loose = 'solve(F == 0, u.zero(), bc, solver_parameters={"snes_rtol": 0.01})'
    (script := tmp_path / "model.py").write_text(SCRIPT.replace("sys.exit(7)", loose))
    done = python("-m", "petsc_auxflow", "run", "-compare", script, ranks=ranks)
    assert done.stderr.count("runs twice") == 1 and done.stdout.count("norm") == 2
    assert done.stdout.count("made at") == 1
    rows = rows_of(done.stdout)
    _, _, methods, solves, steps, _, difference = rows["model.py:9"]
    assert (methods, solves) == ("newtonls | AuxFlow", "3 | 3") and float(difference) < 1e-6
    theirs, ours = map(int, steps.split("|"))
    assert 0 < ours < theirs
    assert 1e-6 < float(rows["model.py:14"][6]) < 0.1
    assert "left alone: no viscosity" in rows["model.py:12"][6]


def test_compare_starts_the_second_run_anew(tmp_path):
    library = SCRIPT[: SCRIPT.index("linear =")] + "solve(F == 0, u, bc)\nruns = []\n"
    (tmp_path / "helper.py").write_text(library)
    lines = "import os, helper\nhelper.runs.append(1)\nos.chdir('..')\n"
    lines += "print('seen', helper.runs, os.getcwd())\n"
    (tmp_path / "model.py").write_text(lines)
    words = "-m", "petsc_auxflow", "run", "-compare", "model.py"
    options = (f"-firedrake_{number}_snes_converged_reason" for number in range(4))
    output = python(*words, *options, cwd=tmp_path).stdout
    assert re.findall("seen.*", output) == [f"seen [1] {tmp_path.parent}"] * 2
    first, second = re.findall(r"Nonlinear (\S+) solve converged", output)
    assert first == second and "helper.py:6" in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_compare_survives_a_run_that_fails(ranks, tmp_path):
    steep = SCRIPT.replace("0.1 + inner(grad(u), grad(u))", "inner(grad(u), grad(u))")
    (script := tmp_path / "model.py").write_text(steep[: steep.index("for _")])
    output = python("-m", "petsc_auxflow", "run", "-compare", script, ranks=ranks).stdout
    assert rows_of(output)["model.py:7"][3] == "1 (1 failed) | 1"
    assert "The run unchanged ended with status 1." in output


def test_script_sees_what_python_would_show_it(tmp_path):
    looks = "import importlib.util, os, sys\nassert importlib.util.find_spec('firedrake')\n"
    looks += "print('seen', __file__, sys.argv, sys.path[0], __name__, __spec__, __package__)\n"
    (tmp_path / "model.py").write_text(looks + SCRIPT)
    plain, ours = (
        python(*words, "model.py", "word", cwd=tmp_path, status=7, env=ENVIRONMENT).stdout
        for words in ([], ["-m", "petsc_auxflow", "run"])
    )
    assert re.findall("seen.*", ours) == re.findall("seen.*", plain) != []
    assert rows_of(ours)["model.py:10"][2] == "AuxFlow"


def test_solver_of_a_library_is_listed_at_the_users_line(tmp_path):
    (installed := tmp_path / "site-packages").mkdir()
    library = SCRIPT[: SCRIPT.index("linear =")] + "def flow():\n    solve(F == 0, u, bc)\n"
    (installed / "flowlib.py").write_text(library)
    lines = f"import sys\nsys.path.append({str(installed)!r})\nimport flowlib\nflowlib.flow()\n"
    (script := tmp_path / "model.py").write_text(lines)
    output = python("-m", "petsc_auxflow", "run", script).stdout
    assert list(rows_of(output)) == ["model.py:4"]
    assert "that you give flowlib for the solve at model.py:4" in output


def test_compilation_is_counted_apart(tmp_path):
    text = SCRIPT[: SCRIPT.index("for _")]
    counts = "import pyop2.compilation as c\nmake, made = c.make_so, []\n"
    counts += "c.make_so = lambda *a, **k: made.append(time.sleep(0.5)) or make(*a, **k)\n"
    (script := tmp_path / "model.py").write_text(
        text.replace("linear =", f"import time\n{counts}linear =") + "print('slept', len(made))"
    )
    output = python("-m", "petsc_auxflow", "run", script).stdout
    left_out = float(re.search(r"leave out (\S+) s of compilation", output)[1])
    assert left_out >= 0.5 * int(re.search(r"slept (\d+)", output)[1]) > 0


def view_of(F, u, bcs):
    outcome(solver := make_solver(F, u, bcs, {"snes_max_it": 0}))
    return viewed(solver.snes)


def test_law_reads_as_it_was_written():
    mesh = UnitSquareMesh(2, 2)
    w, u, p, v, q = stokes(mesh)
    T = Function(FunctionSpace(mesh, "CG", 1))
    rate, off, old = sqrt(inner(eps(u), eps(u))), Constant(0), Constant(1)
    mu = conditional(old > 0, exp(-3 * T) / rate, T) + off * rate + (2 - p) ** 2 / rate
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    text = view_of(F, w, lid(w))
    law = re.search(r"mu\(c\) = (.*)", text)[1]
    assert "c = |sym(grad(u))|^2" in text
    assert sorted(re.split(r" \+ ", law)) == ["(2 - p)^2/sqrt(c)", "exp(-3*T)/sqrt(c)"]


def test_law_shows_nothing_of_its_analysis():
    V = VectorFunctionSpace(RectangleMesh(2, 2, 2, 1, originX=1), "CG", 1)
    u, v, r = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]
    q = inner(eps(u), eps(u)) + (u[0] / r) ** 2
    F = r * (1e-20 + q) ** -0.25 * (inner(eps(u), eps(v)) + u[0] * v[0] / r**2) * dx(degree=2)
    law = re.search(r"mu\(c\) = (.*)", view_of(F, u, None))[1]
    assert sorted(law.split("*")) == ["(1e-20 + c)^(-0.25)", "x[0]"]


def test_long_law_is_whole():
    u, v, bc = scalar(UnitSquareMesh(2, 2))
    mu = inner(grad(u), grad(u))
    for number in range(1, 9):
        mu = sqrt(number + 0.5 + mu) + exp(-mu)
    text = view_of(mu * inner(grad(u), grad(v)) * dx(degree=0), u, bc)
    assert all(f"{number}.5" in text for number in range(1, 9)) and "..." not in text
    assert max(len(line) for line in text.splitlines() if "c" in line and " = " in line) <= 110
