"""The command, its files and the make targets, as the manual shows them."""

import json
import re

import pytest
from processes import ROOT, auxflow, python, run
from test_interface_python import LAWS
from test_stored_sweeps import STORED

OPTIONS = """
    mesh_scale axisymmetric friction_exponent plot fields dirichlet_<tag> pressure_<tag>
    traction_<tag> flux_<tag> slip_<tag> symmetry_<tag> friction_<tag> region_<tag>_law
    region_<tag>_load region_<tag>_density snes_auxflow_correctors lower upper refine_until
    max_unknowns density adjust ranks_per_run probe_<name> line_<name> target_<name>
"""


def test_command(tmp_path):
    (tmp_path / "run.opts").write_text("-law power -law_p 3 -dirichlet_all 0\n")
    own = ["-mesh", STORED / "obstacle.msh", "-options_file", "run.opts", "-equation", "scalar"]
    own += ["-load", "1 + x", "-refine", 1, "-degree", 1, "-preset", "gamg", "-dirichlet_wall", 0]
    for words in (["-case", "square", "-n", 4], [*own, "-overwrite"]):
        python("-m", "petsc_auxflow", *words, "-output", "out", cwd=tmp_path)
    names = ("solution.pvd", "solution", "convergence.png", "record.json")
    assert all((tmp_path / "out" / name).exists() for name in names)
    record = json.loads((tmp_path / "out/record.json").read_text())
    stored = json.loads(next(STORED.glob("mesh/runs/*")).read_text())
    assert set(stored) <= set(record) and record["status"] == "converged"
    text = python("-m", "petsc_auxflow", "-help").stdout
    cases = "l_shape square cube bump disk channel cavity cavity_3d glacier"
    assert all(word in text for word in [*cases.split(), *LAWS])
    for target in ("demo", "test", "lint", "paper", "paper-quick", "speed", "shell"):
        assert run("make", "--dry-run", target).stdout


def test_options_and_targets():
    text = auxflow("-help").stdout
    assert not [name for name in OPTIONS.split() if f"-{name}" not in text]
    shown = re.findall(r"^\| `-(\w+)", (ROOT / "docs/options.md").read_text(), re.MULTILINE)
    pinned = "".join(path.read_text() for path in ROOT.glob("tests/test_interface_*.py"))
    assert shown and not [n for n in shown if n.removeprefix("snes_auxflow_") not in pinned]
    for target in ("test-dolfinx", "speed-dolfinx", "robustness"):
        assert run("make", "--dry-run", target).stdout


@pytest.mark.parametrize(("words", "solver"), [([], "AuxFlow"), (["-unchanged"], "newtonls")])
def test_run(words, solver, tmp_path):
    (tmp_path / "script.py").write_text(
        "from test_composition import *\nF, u, bc = system()\nsolve(F == 0, u, bc)"
    )
    assert solver in auxflow("run", *words, "script.py", cwd=tmp_path).stdout
