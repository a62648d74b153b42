"""A run checks its balance, has probes, and finds the pressure for a flow rate."""

import csv
import shlex

import numpy as np
import pytest
from meshes import BATCH, NEWTONIAN, ONCE, box, job_of, meshed, record_of
from processes import auxflow, message_of
from test_engineering import pipe_flow

from petsc_auxflow.driver.files.store import read_record

CHANNEL = "-pressure_left 1 -pressure_right 0 -dirichlet_top 0 -dirichlet_bottom 0"
MUD = """-mesh_scale 1e-3 -equation stokes -axisymmetric x -dirichlet_wall 0 -pressure_outlet 0
-law herschel_bulkley -law_yield_stress 10 -law_consistency 0.5 -law_n 0.6"""


def test_solve_that_stopped_early_has_no_results():
    words = f"-equation stokes -law power -law_consistency 1 -law_n 0.3 {CHANNEL}"
    good = record_of(box(), words)
    assert max(good["mass_balance"], good["force_balance"]) < 1e-7
    early = record_of(box(), f"{words} -snes_convergence_test skip -snes_max_it 1")
    assert (early["status"], early["reason"], early["results"]) == ("diverged", "UNBALANCED", {})
    assert "miss the load" in early["cause"]


@pytest.mark.parametrize("words", ["-load '0, -9810'", "-load 0"])
def test_fluid_at_rest_is_in_balance(words):
    walls = "-dirichlet_bottom 0 -dirichlet_left 0 -dirichlet_right 0"
    assert record_of(box(), f"{NEWTONIAN} {walls} {words}")["status"] == "converged"


def test_mesh_that_cannot_fit_is_refused_at_once():
    message = message_of(lambda: job_of(box(), f"{NEWTONIAN} {CHANNEL} -refine 11"))
    assert "unknowns, which need more than" in message


def test_pressure_is_found_for_a_flow_rate():
    target = f"-target_flow_rate_outlet {pipe_flow(300)[0]} -adjust pressure_inlet"
    record = record_of(BATCH / "pipe.msh", f"{MUD} -pressure_inlet 100 {target}")  # a plug at first
    assert record["results"]["pressure_inlet"] == pytest.approx(300, 1e-3)


def test_target_out_of_reach_has_no_results():
    words = f"{NEWTONIAN} {CHANNEL} -target_dissipation -1 -adjust pressure_left"
    record = record_of(box(), words)
    assert (record["reason"], record["results"]) == ("TARGET_NOT_MET", {})


@pytest.mark.parametrize("ranks", [1, 2])
def test_probes_and_lines(ranks, tmp_path):
    words = f"{NEWTONIAN} {CHANNEL} -probe_a '0.3, 0.25' -line_across '0.5, 0; 0.5, 1.25'"
    auxflow("-mesh", meshed(box())[0], *shlex.split(words), *ONCE, "-output", tmp_path, ranks=ranks)
    found = read_record(tmp_path / "record.json")["results"]
    values = [found[f"{name}_at_a"] for name in ("u_x", "u_y", "p", "shear_rate")]
    assert np.allclose(values, [3 / 32, 0, 0.7, 0.25])
    with open(tmp_path / "line_across.csv") as file:
        rows = list(csv.DictReader(file))
    y, u = np.array([[row["y"], row["u_x"] or "nan"] for row in rows], dtype=float).T
    assert np.allclose(u[y < 1.015], np.maximum(y * (1 - y) / 2, 0)[y < 1.015])
    assert np.isnan(u[y > 1.03]).all()
    assert (tmp_path / "line_across.png").exists() and (tmp_path / "probes.csv").exists()


def test_probe_outside_the_mesh_is_refused():
    words = f"{NEWTONIAN} {CHANNEL} -probe_far '2, 2'"
    assert "-probe_far lies outside" in message_of(lambda: record_of(box(), words))
