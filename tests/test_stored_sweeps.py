"""What each release stored still opens, whole."""

import csv
import json
import shutil

import pytest
from processes import ROOT, auxflow, message_of, patched_auxflow, python

from petsc_auxflow.driver.files.store import read_record

STORED = ROOT / "tests/format_1"


def test_results_of_format_1_still_open(tmp_path):
    shutil.copytree(ROOT / "tests/format_1", tmp_path, dirs_exist_ok=True)
    assert " 123 " in auxflow("-sweep", "sweep.toml", "-output", ".", cwd=tmp_path).stdout
    (stored,) = tmp_path.glob("runs/*.json")
    stored.write_text('{"format_version": 99}')
    assert "format version 99" in message_of(lambda: read_record(stored))


@pytest.mark.parametrize("name", ["case", "mesh"])
def test_stored_sweep_resumes(name, tmp_path):
    """The release stored all runs of these sweeps, and one is taken away."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    with open(tmp_path / name / "results.csv") as file:
        before = list(csv.DictReader(file))
    (tmp_path / name / before[-1]["record"]).unlink()
    words = ["-sweep", f"{name}/sweep.toml", "-output", name, "-ranks_per_run", 1]
    python("-m", "petsc_auxflow", *words, cwd=tmp_path)
    with open(tmp_path / name / "results.csv") as file:
        after = list(csv.DictReader(file))
    assert len(after) == len(before) == len(list(tmp_path.glob(f"{name}/runs/*.json")))
    for old, new in zip(before[:-1], after, strict=False):
        assert old.items() <= new.items() and list(new)[: len(old)] == list(old)
        assert new["max_speed"] == "" and float(after[-1]["max_speed"]) > 0
        path = f"{name}/{old['record']}"
        assert (tmp_path / path).read_bytes() == (STORED / path).read_bytes()
    assert (after[-1]["record"], after[-1]["status"]) == (before[-1]["record"], "converged")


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


def test_sweep_of_the_third_release_resumes_in_rows_of_its_own(tmp_path):
    """1076ee9 stored all three runs, and the last is taken away."""
    shutil.copytree(ROOT / "tests/format_1", tmp_path, dirs_exist_ok=True)

    def rows():
        with open(tmp_path / "third/results.csv") as file:
            return list(csv.DictReader(file))

    before = rows()
    (tmp_path / "third" / before[-1]["record"]).unlink()
    printed = auxflow("-sweep", "third/sweep.toml", "-output", "third", cwd=tmp_path)
    after = rows()
    assert [row["record"] for row in after] == [row["record"] for row in before]
    assert all(old.items() <= new.items() for old, new in zip(before[:-1], after, strict=False))
    assert [row["edition"] for row in after] == ["1", "1", "2"] and "edition" in printed.stdout
    assert '"Viscosity (mPa s)", in mPa s' in printed.stdout
