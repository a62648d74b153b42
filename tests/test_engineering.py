"""The command's boundaries, materials and results, against exact solutions."""

import csv

import numpy as np
import pytest
from meshes import BATCH, NEWTONIAN, ONCE, box, field, results_of
from processes import auxflow, message_of

from petsc_auxflow.driver.files.store import read_record
from petsc_auxflow.driver.inputs.rheology import LAWS, arguments

STOKES = "-equation stokes -law power -law_consistency 1"


def pipe_flow(drop, yield_stress=10, K=0.5, n=0.6, R=0.025, L=0.2):
    """Return Herschel and Bulkley's flow rate, and the plug's share of the volume."""
    wall, m = drop * R / (2 * L), 1 / n
    plug = min(yield_stress / wall, 1)
    shape = (1 - plug) ** 2 / (m + 3) + 2 * plug * (1 - plug) / (m + 2) + plug**2 / (m + 1)
    return np.pi * R**3 * (wall / K) ** m * (1 - plug) ** (m + 1) * shape, plug**2


def test_flow_curve_of_a_mud(tmp_path):
    words = "-sweep", "pipe.toml", "-ranks_per_run", 2, "-output", tmp_path, *ONCE
    auxflow(*words, cwd=BATCH, ranks=2)
    with open(tmp_path / "results.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 8
    for row in rows:
        drop = float(row["pressure_inlet"])
        rate, plug = pipe_flow(drop)
        assert float(row["flow_rate_outlet"]) == pytest.approx(rate, rel=0.01, abs=1e-14)
        assert float(row["dissipation"]) == pytest.approx(drop * rate, rel=0.01, abs=1e-12)
        assert float(row["force_x_wall"]) == pytest.approx(drop * np.pi * 0.025**2, 1e-3)
        assert float(row["unyielded_share"]) == pytest.approx(plug, abs=0.02)


def example(name, ranks, folder):
    auxflow("-options_file", f"{name}.opts", "-output", folder, *ONCE, cwd=BATCH, ranks=ranks)
    return read_record(folder / "record.json")["results"]


def test_sliding_slab(tmp_path):
    results, weight, H = example("slab", 2, tmp_path), 910 * 9.81 * 200, 200
    stress = weight * np.sin(np.arctan(0.05))
    sliding, creep = (stress / 7.6e6) ** 3, 2.4e-24 * stress**3 * H / 2
    assert results["max_speed"] == pytest.approx(sliding + creep, 0.01)
    assert results["flow_rate_section"] == pytest.approx(H * (sliding + 0.8 * creep), 0.01)
    assert results["force_y_bed"] == pytest.approx(-400 * weight, 1e-6)
    assert field(tmp_path, "shear_stress")[1].max() == pytest.approx(stress, 0.06)


def test_drag_on_a_cylinder(tmp_path):
    results = example("cylinder", 1, tmp_path)
    assert results["force_x_cylinder"] == pytest.approx(132.36, 0.01)
    assert (results["flow_rate_inlet"], results["flow_rate_outlet"]) == pytest.approx((-4, 4))


@pytest.mark.parametrize("angle", [0, 0.3])
def test_half_channel_between_two_pressures(angle):
    words = f"{STOKES} -dirichlet_top 0 -symmetry_bottom -pressure_left 1002 -pressure_right 1000"
    for n in (0.3, 2):
        results = results_of(box(2, 1, 0.15, angle), f"{words} -law_n {n}")
        assert results["flow_rate_right"] == pytest.approx(n / (2 * n + 1), 1e-3)
        assert results["mean_pressure_top"] == pytest.approx(1001, 1e-5)
        drag = np.cos(angle) * results["force_x_top"] + np.sin(angle) * results["force_y_top"]
        assert drag == pytest.approx(2, 0.01)


def test_traction_drags_two_layers_over_a_linear_friction():
    layers = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.25;
    Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {0, 1, 0, 1, 1}; Coherence;
    Physical Curve("bed") = Curve In BoundingBox{-1, -0.1, -1, 2, 0.1, 1};
    Physical Curve("lid") = Curve In BoundingBox{-1, 1.9, -1, 2, 2.1, 1};
    Physical Surface("low") = {1}; Physical Surface("high") = {2};"""
    words = f"{STOKES} -law_n 0.5 -region_high_law newtonian -region_high_law_viscosity 1/y"
    results = results_of(layers, f"{words} -traction_lid '2, 0' -friction_bed 4 -pressure_all 0")
    assert results["max_speed"] == pytest.approx(2 / 4 + 2**2 + 2 * 3 / 2, 1e-4)
    assert (results["force_x_bed"], results["force_x_lid"]) == pytest.approx((2, -2), 1e-3)


def test_scalar_flux_friction_and_regional_load():
    words = "-law power -law_p 3 -flux_left 4 -friction_right 3 -friction_exponent 0.5 -degree 2"
    results = results_of(box(size=0.1), f"{words} -region_fluid_load 5 -symmetry_top")
    # The flux is 4 + 5x = u'², and at the right it is 3 √u.
    assert results["max_speed"] == pytest.approx(9 + 2 * (27 - 8) / 15, 1e-5)
    assert (results["force_left"], results["force_right"]) == pytest.approx((-4, 9))


def test_newtons_method_solves_a_scalar_pipe_flow():
    words = "-law newtonian -law_viscosity 0.25 -load 1 -axisymmetric x -dirichlet_top 0 -degree 2"
    results = results_of(box(), f"{words} -snes_type newtonls")
    assert (results["flow_rate"], results["force_top"]) == pytest.approx((np.pi / 2, np.pi))


def test_inflow_is_exact_and_an_imbalance_is_named():
    words = f"{NEWTONIAN} -flux_left 2 -dirichlet_top 0 -dirichlet_bottom 0"
    assert results_of(box(), words)["flow_rate_right"] == pytest.approx(2)
    slanted = results_of(box(angle=0.3), words.replace("-dirichlet_bottom 0", "-slip_bottom"))
    rates = [slanted[f"flow_rate_{side}"] for side in ("left", "right", "bottom")]
    assert rates == pytest.approx([-2, 2, 0])
    closed = f"{words} -dirichlet_right '{{}} * sin(pi*y), 0'"
    assert results_of(box(), closed.format("pi"))["flow_rate_right"] == pytest.approx(2, 1e-3)
    message = message_of(lambda: results_of(box(), closed.format("0.99 * pi")))
    assert "do not balance: 2 enters, 1.98 leaves" in message


# Each law's published parameters, and the shear stress that they give at a shear rate of 4.
PUBLISHED = {
    "newtonian": ({"viscosity": 3}, 12),
    "power": ({"consistency": 3, "n": 0.5}, 6),
    "bingham": ({"viscosity": 2, "yield_stress": 5, "min_shear_rate": 3}, 12),
    "papanastasiou": ({"viscosity": 2, "yield_stress": 5, "time": 0.25}, 13 - 5 / np.e),
    "herschel_bulkley": ({"consistency": 3, "n": 0.5, "yield_stress": 5}, 11),
    "carreau_yasuda": ({"n": 0.5, "a": 1, "time": 2, "viscosity_0": 7, "viscosity_inf": 1}, 12),
    "cross": ({"m": 1, "time": 0.5, "viscosity_0": 7, "viscosity_inf": 1}, 12),
    "glen": ({"rate_factor": 0.25, "n": 3}, 2),
}


@pytest.mark.parametrize("stokes", [False, True])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_parameters_give_the_published_flow_curve(name, stokes):
    values, stress = PUBLISHED[name]
    strain = np.array([[0, 2], [2, 0]] if stokes else [[4]])
    law = LAWS[name](**arguments(name, values, stokes))
    assert law.mu(np.sum(strain**2)) * strain.max() == pytest.approx(stress)
