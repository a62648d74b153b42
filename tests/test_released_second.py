"""What the second release, 8787452, added to the interface. Only add to this file."""

import csv
import inspect
import json
import shutil

import pytest
from firedrake import *
from processes import auxflow, patched_auxflow, run
from solvers import *
from test_released import PEAK, STORED, interval

from petsc_auxflow import attach

OPTIONS = """
    mesh_scale axisymmetric friction_exponent plot fields dirichlet_<tag> pressure_<tag>
    traction_<tag> flux_<tag> slip_<tag> symmetry_<tag> friction_<tag> region_<tag>_law
    region_<tag>_load snes_auxflow_correctors
"""


def test_arguments_of_attach():
    names = "solver problem strain weights law dirichlet offset other mass udot form preconditioner"
    given = list(inspect.signature(attach).parameters)
    assert given[:2] == names.split()[:2] and set(names.split()) <= set(given)


@pytest.mark.parametrize("correctors", [0, 2])
def test_counts_and_methods(correctors):
    F, u, bc = interval()
    options = {"snes_auxflow_correctors": correctors, "snes_auxflow_history": True}
    ours = plugin(solved(F, u, bc, options))
    assert ours.matrices == len(ours.history) - 1 and ours.history[-1].method == "secant"
    assert ours.back_solves >= correctors
    assert u.dat.data_ro.max() == pytest.approx(PEAK, rel=0.01)


def test_options_and_targets():
    text = auxflow("-help").stdout
    assert not [name for name in OPTIONS.split() if f"-{name}" not in text]
    for target in ("test-dolfinx", "speed-dolfinx", "robustness"):
        assert run("make", "--dry-run", target).stdout


@pytest.mark.parametrize(("words", "solver"), [([], "AuxFlow"), (["-unchanged"], "newtonls")])
def test_run(words, solver, tmp_path):
    (tmp_path / "script.py").write_text(
        "from test_composition import *\nF, u, bc = system()\nsolve(F == 0, u, bc)"
    )
    assert solver in auxflow("run", *words, "script.py", cwd=tmp_path).stdout


def test_stored_sweep_resumes_with_the_same_results(tmp_path):
    """The release stored all three runs, and the last is taken away."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)

    def rows():
        with open(tmp_path / "second/results.csv") as file:
            return list(csv.DictReader(file))

    before = rows()
    stored = json.loads((STORED / "second" / before[-1]["record"]).read_text())
    (tmp_path / "second" / before[-1]["record"]).unlink()
    once = "from petsc_auxflow.driver.inputs import choices; choices.SETTLED = 0"  # as it then was
    words = "-sweep", "second/sweep.toml", "-output", "second", "-ranks_per_run", 1
    patched_auxflow(once, *words, cwd=tmp_path)
    after = rows()
    assert [row["record"] for row in after] == [row["record"] for row in before]
    assert all(old.items() <= new.items() for old, new in zip(before[:-1], after, strict=False))
    again = json.loads((tmp_path / "second" / after[-1]["record"]).read_text())
    assert set(stored) <= set(again) and set(stored["results"]) <= set(again["results"])
    for name in ("flow_rate_outlet", "dissipation", "max_speed"):
        assert again["results"][name] == pytest.approx(stored["results"][name], rel=1e-3)
