"""Sweeps: their tables, their records, and what they survive."""

import csv
import json
import signal
import subprocess
import sys
import time

import pytest
from meshes import box, meshed, results_of
from processes import ENVIRONMENT, auxflow, message_of, patched_auxflow

from petsc_auxflow.driver.files.store import name_for, write_record
from petsc_auxflow.driver.model.job import Job
from petsc_auxflow.driver.sweeps.identity import record_path
from petsc_auxflow.driver.sweeps.sweepfile import Sweep


def table_of(folder):
    with open(folder / "results.csv") as file:
        return list(csv.DictReader(file))


def sweep_of(text, folder):
    (folder / "s.toml").write_text(text)
    return Sweep.read(folder / "s.toml")


def duct(geometry=None):
    return f"mesh = '{meshed(geometry or box())[0]}'\nlaw = 'power'\nlaw_p = 3\nrefine_until = 0\n"


def test_huge_sweep_is_refused_at_once(tmp_path):
    (tmp_path / "big.toml").write_text(
        "".join(f"{name} = {[*range(1, 101)]}\n" for name in "abcde")
    )
    assert "10,000,000,000 runs" in auxflow("-sweep", "big.toml", status=2, cwd=tmp_path).stderr


def test_sweep_records_divergence_and_resumes_after_a_kill(tmp_path):
    (tmp_path / "s.toml").write_text(
        'case = "l_shape"\nn = 24\nlaw_p = [1.5, 3, 4, 8, 20]\nsnes.max_it = [2, 50]\n'
    )
    command = [sys.executable, "-m", "petsc_auxflow", "-sweep", "s.toml"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("output/runs/*.json"))) < 2:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("output/runs/*.json")}
    assert 2 <= len(done) < 10
    result = auxflow("-sweep", "s.toml", "-ranks_per_run", 2, cwd=tmp_path, ranks=4, status=3)
    assert "10/10 runs" in result.stderr and result.stdout.count("DIVERGED_MAX_IT") == 5
    assert done == {path: path.stat().st_mtime_ns for path in done}
    with open(tmp_path / "output/results.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == 5 * ["diverged", "converged"]
    assert {
        json.loads((tmp_path / "output" / row["record"]).read_text())["ranks"] for row in rows
    } == {1, 2}


def test_deep_file_is_refused(tmp_path):
    for text in ("n = " + "[" * 5000 + "]" * 5000, "a." * 5000 + "b = 1"):
        assert "too deeply" in message_of(lambda text=text: sweep_of(text, tmp_path))


def test_lists_are_crossed_or_paired(tmp_path):
    runs = sweep_of("a = [1, 2]\n[paired]\nb = [3, 3, 4]\nc.d = [5, 6, 7]", tmp_path).runs({})
    assert ["".join(run.values()) for run in runs] == ["135", "136", "147", "235", "236", "247"]
    assert (
        len(sweep_of("[[paired]]\na=[1,2]\nb=[1,2]\n[[paired]]\nc=[1,2]", tmp_path).runs({})) == 4
    )
    assert "equally long" in message_of(lambda: sweep_of("[paired]\na=[1,2]\nb=[1]", tmp_path))


def test_table_keeps_text_and_names_what_was_not_used(tmp_path):
    lists = "load = ['-x', '1']\nsnes_rtoll = [-1e-2, 1]\nnote = ['=1+1', '@a']\n"
    sweep_of(
        f"{duct()}dirichlet_all = 0\nsnes_converged_reason = true\n[paired]\n{lists}", tmp_path
    )
    result = auxflow("-sweep", "s.toml", "-plot", "flow_rate", "-fields", cwd=tmp_path)
    unused = [line.split()[3] for line in result.stderr.splitlines() if "not used" in line]
    assert unused == ["-snes_rtoll", "-note"] and result.stdout.count("Nonlinear solve") == 2
    first, second = table_of(tmp_path / "output")
    assert [first[name] for name in ("load", "snes_rtoll", "note")] == ["'-x", "-0.01", "'=1+1"]
    assert (float(first["force_all"]), float(second["force_all"])) == pytest.approx((-0.5, 1))
    for name in ("results.png", f"{first['fields']}/solution.pvd"):
        assert (tmp_path / "output" / name).exists()
    refused = auxflow("-sweep", "s.toml", "-plot", "flowrate", cwd=tmp_path, status=2)
    assert "Did you mean flow_rate?" in refused.stderr


def test_error_of_one_run_stops_no_other(tmp_path):
    sweep_of(f"{duct()}dirichlet_all = 0\nload = 1\npc_type = ['nonsense', 'lu']", tmp_path)
    auxflow("-sweep", "s.toml", "-ranks_per_run", 2, cwd=tmp_path, ranks=2, status=2)
    failed, solved = table_of(tmp_path / "output")
    assert "nonsense" in failed["reason"] and solved["status"] == "converged"


def test_any_exception_is_the_result_of_its_run(tmp_path):
    sweep_of("case = 'square'\nn = [2, 3]", tmp_path)
    code = "from petsc_auxflow.driver import run; run.measure = None"
    patched_auxflow(code, "-sweep", "s.toml", cwd=tmp_path, status=2)
    assert [row["reason"][:9] for row in table_of(tmp_path / "output")] == 2 * ["TypeError"]


def test_later_value_wins_at_a_corner_in_a_sweep_too(tmp_path):
    words = "-law power -law_p 3 -degree 1 -dirichlet_{} -dirichlet_{}"
    rates = [
        results_of(box(), words.format(*order))["flow_rate"]
        for order in (("left 1", "top 0"), ("top 0", "left 1"))
    ]
    assert rates[0] < 0.99 * rates[1]
    for lines, rate in (("left = [1]", "top = 0"), rates[0]), (("top = 0", "left = [1]"), rates[1]):
        sweep_of(duct() + "degree = 1\n[dirichlet]\n" + "\n".join(lines), tmp_path)
        auxflow("-sweep", "s.toml", cwd=tmp_path)
        assert float(table_of(tmp_path / "output")[0]["flow_rate"]) == pytest.approx(rate)


def test_distinct_runs_have_distinct_records_and_old_ones_are_found(tmp_path):
    geometry = box().replace('"left"', '"viewport"')
    sweep = sweep_of(duct(geometry) + "dirichlet_viewport = [0, 1]\ndirichlet_top = 0", tmp_path)

    def paths(more):
        jobs = map(Job.of, sweep.runs(more))
        return [record_path(job, sweep.varied, tmp_path, afresh=False) for job in jobs]

    new = paths({})
    assert len(set(new)) == 2 and paths({"snes_monitor": "", "log_view": ""}) == new
    # The first release stored one record for both, with the list's value last.
    job = Job.of(sweep.runs({})[0])
    kept = {name: value for name, value in job.options.items() if "view" not in name}
    old = tmp_path / name_for(kept | {"mesh": job.mesh_file.digest})
    write_record(old, {"options": kept | {"dirichlet_viewport": "0"}})
    assert paths({}) == [old, new[1]]
    assert record_path(Job.of(kept), [], tmp_path, afresh=False) != old
