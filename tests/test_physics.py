"""The command's materials, magnets and inertia, against exact solutions."""

import shlex

import numpy as np
import pytest
from meshes import NEWTONIAN, box, field, job_of, meshed, record_of, results_of
from processes import auxflow, message_of, on_ranks
from scipy.optimize import brentq
from test_mesh_meaning import LAYERS
from test_settling import assert_within_errors

from petsc_auxflow.driver.files.store import read_record
from petsc_auxflow.driver.model.job import Job

STRETCHED = f"{NEWTONIAN} -slip_left -slip_bottom -dirichlet_right 'x, -y' -probe_low '1, 0.45'"
VACUUM = 4e-7 * np.pi
SOLENOID = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.004;
Rectangle(1) = {0, 0, 0, 0.01, 0.004}; Rectangle(2) = {0.01, 0, 0, 0.01, 0.004};
Rectangle(3) = {0.02, 0, 0, 0.01, 0.004};
BooleanFragments{Surface{1:3}; Delete;}{}
Physical Surface("iron") = {1}; Physical Surface("air") = {2}; Physical Surface("coil") = {3};
Physical Curve("axis") = Curve In BoundingBox{-1e-4, -1, -1, 1e-4, 1, 1};
Physical Curve("far") = Curve In BoundingBox{0.0299, -1, -1, 0.0301, 1, 1};"""


@on_ranks(2)
def test_pressure_jumps_between_two_layers():
    """The exact velocity is (x, -y), and the pressure is minus twice the viscosity."""
    for contrast in (1e-5, 10, 1e5):
        record = record_of(
            LAYERS, f"{STRETCHED} -region_oil_law_viscosity {contrast} -refine_until 0.01"
        )
        exact = {"force_x_right": -2 - 2 * contrast, "mean_pressure_top": -2 * contrast}
        assert_within_errors(record, exact | {"p_at_low": -2, "mean_pressure_bottom": -2})
    enclosed = f"{STRETCHED} -dirichlet_top 'x, -y' -region_oil_law_viscosity 1001 -preset stokes"
    assert results_of(LAYERS, enclosed)["p_at_low"] == pytest.approx(1000, 1e-5)


def test_pressure_jumps_under_a_formula_and_under_a_load():
    words = STRETCHED.replace("viscosity 1", "viscosity '1 + 999 * (y > 0.5)'")
    assert results_of(LAYERS, words)["p_at_low"] == pytest.approx(-2)
    pressed = f"{NEWTONIAN} -slip_left -slip_right -slip_bottom -traction_middle '0, -7'"
    found = results_of(LAYERS, pressed)
    assert found["mean_pressure_bottom"] == pytest.approx(7) and found["max_speed"] < 1e-10


def steel(H):
    return 1.8 * np.tanh(H / 400) + VACUUM * H


@pytest.fixture
def magnet(tmp_path):
    rows = "".join(f"{H},{steel(H)}\n" for H in np.geomspace(10, 1e4, 22))
    (tmp_path / "iron.csv").write_text(f"H (A/m),B (T)\n{rows}")
    words = (
        f"-law newtonian -law_viscosity {1 / VACUUM} -region_coil_load 3e4 -region_iron_law table"
    )
    return f"{words} -region_iron_law_file {tmp_path / 'iron.csv'} -probe_core 0.005,0.002"


def test_endless_solenoid(magnet, tmp_path):
    words = shlex.split(f"{magnet} -axisymmetric y -probe_axis 0,0.002")
    auxflow("-mesh", meshed(SOLENOID)[0], *words, "-output", tmp_path)
    record = read_record(tmp_path / "record.json")
    assert_within_errors(record, {"B_x_at_core": 0})
    found = [record["results"][name] for name in ("B_at_core", "B_y_at_core", "B_y_at_axis")]
    assert found == pytest.approx(3 * [steel(300)], 1e-3)
    assert field(tmp_path, "B")[1][:, 1].max() == pytest.approx(steel(300), 1e-3)

    # With A = 0 outside, the flux must return through the air, where H is lower by 300 A/m.
    H = brentq(lambda H: steel(H) + VACUUM * (8 * H - 800), 0, 300)
    closed = f"{magnet} -axisymmetric y -dirichlet_far 0 -dirichlet_axis 0 -refine 1"
    assert results_of(SOLENOID, closed)["B_y_at_core"] == pytest.approx(steel(H), 0.005)


def test_direction_of_B_follows_the_current(magnet):
    """A sheet of current along z, at a greater x, makes B point along -y."""
    assert results_of(SOLENOID, f"{magnet} -dirichlet_axis 0")["B_y_at_core"] == pytest.approx(
        -steel(300), 1e-3
    )
    words = "-equation magnet -law newtonian -law_viscosity 2 -axisymmetric x -flux_top 6"
    assert results_of(box(), f"{words} -probe_a 0.5,0.5")["B_x_at_a"] == pytest.approx(3)


def test_kovasznay_flow_has_inertia():
    k = 20 - (400 + 4 * np.pi**2) ** 0.5
    u = f"1 - exp({k}*x) * cos(2*pi*y), {k / 2 / np.pi} * exp({k}*x) * sin(2*pi*y)"
    words = f"-equation stokes -law newtonian -law_viscosity 25 -density 1000 -dirichlet_all '{u}'"
    record = record_of(box(size=0.2), f"{words} -probe_a 0.5,0.5 -refine_until 0.05")
    assert (
        abs(record["results"]["u_x_at_a"] - 1 - np.exp(k / 2))
        <= record["errors"]["u_x_at_a"]
        < 0.01
    )


def test_reynolds_number_of_a_pipe():
    words = "-axisymmetric x -dirichlet_top 0 -pressure_left 8 -pressure_right 0 -density 50"
    found = results_of(box(), f"{NEWTONIAN} {words}")
    assert (found["flow_rate_right"], found["reynolds_number"]) == pytest.approx((np.pi, 100), 1e-4)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (
            "-law herschel_bulkley -law_yield_stress 1 -law_n 1 -law_K 1",
            "-law_consistency for -law_k",
        ),
        ("-law power -law_n 0.5 -law_K 1", "-law_consistency for -law_k"),
        ("-law bingham -law_viscosity 1 -law_sigma 1", "-law_yield_stress for -law_sigma"),
        ("-law cross -law_m 1 -law_rho 1 -law_viscosity_0 1", "-law_time for -law_rho"),
        (
            "-law bingham -law_viscosity 1 -law_yield_stress 1 -region_fluid_law_eps 1",
            "-region_fluid_law_min_shear_rate for -region_fluid_law_eps",
        ),
        ("-law power -law_p 3 -density 1", "needs -equation stokes"),
        (f"{NEWTONIAN} -density -1", "cannot be negative"),
    ],
)
def test_options_that_do_not_go_together(words, expected):
    assert expected in message_of(lambda: job_of(box(), f"{words} -dirichlet_all 0"))


def test_case_lends_its_parameters_to_either_convention():
    assert "nu=1.0, sigma=4.24" in str(
        Job.of({"case": "cavity", "law_yield_stress": "3"}).rheologies[0]
    )
    mixed = {"case": "cavity", "law_yield_stress": "3", "law_nu": "2"}
    assert "-law_viscosity for -law_nu" in message_of(lambda: Job.of(mixed))
