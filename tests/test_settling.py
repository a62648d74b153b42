"""By default, the command refines until its results have settled, and says how right they are."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshes import BATCH, NEWTONIAN, box, meshed, record_of
from processes import auxflow, on_ranks, patched_auxflow

from benchmarks import mud
from petsc_auxflow.driver.files.store import read_record
from petsc_auxflow.driver.reports.settling import Level, digits_that_hold, settling

MUD = "-law herschel_bulkley -law_yield_stress 10 -law_consistency 0.5 -law_n 0.6 -dirichlet_all 0"
PIPE = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 0.025}; Physical Surface(1) = {1};
Mesh.MeshSizeMax = 0.01;"""


def assert_within_errors(record, exact):
    assert not record["unsettled"] and not record["warnings"]
    for name, value in exact.items():
        assert abs(record["results"][name] - value) <= record["errors"][name], name


def test_annulus_with_default_options(tmp_path):
    words = "-options_file", "annulus.opts", "-output", tmp_path
    lines = auxflow(*words, cwd=BATCH).stdout.splitlines()
    record, exact = read_record(tmp_path / "record.json"), mud.annulus(600)
    assert_within_errors(record, exact)
    assert sum(line.startswith("With ") for line in lines) == len(record["levels"]) > 2
    printed = {words[0]: words[1:] for words in map(str.split, lines)}
    for name, value in exact.items():
        shown, _, error = printed[name]
        assert abs(float(shown) - value) <= float(error) <= 0.02 * value


def test_flow_that_stops_on_the_first_mesh_is_found():
    record = record_of(PIPE, f"{MUD} -load 850 -refine_until 0.1")
    assert record["levels"][0]["results"]["flow_rate"] < 1e-15
    assert_within_errors(record, mud.pipe(850))


def test_flow_is_stopped_only_once_finer_meshes_agree():
    stopped = record_of(PIPE, f"{MUD} -load 600 -refine_until 0.01")
    assert_within_errors(stopped, mud.pipe(600))
    assert len(stopped["levels"]) > 1 and stopped["errors"]["flow_rate"] < 1e-15
    nearly = record_of(PIPE, f"{MUD} -load 803 -refine_until 0.01 -max_unknowns 3000")
    assert nearly["results"]["flow_rate"] < 1e-15
    assert "flow_rate" in nearly["unsettled"] and nearly["errors"]["flow_rate"] is None


def test_result_from_a_place_that_dissipates_little():
    """The second duct has a millionth of the flow, and the first is resolved from the start."""
    ducts = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {2, 0, 0, 0.1};
    Physical Surface(1) = {1, 2}; Physical Curve(1) = {1, 2};
    MeshSize{1} = 0.3; MeshSize{2} = 0.09;"""
    words = "-law power -law_p 1.3 -load 2 -dirichlet_all 0 -probe_small '2.03, 0.04'"
    exact = {"u_at_small": (0.1 ** (13 / 3) - 0.05 ** (13 / 3)) * 3 / 13}
    assert_within_errors(record_of(ducts, f"{words} -refine_until 0.01"), exact)


@on_ranks(2)
def test_tetrahedra_follow_a_smooth_wall():
    ball = """SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Physical Volume(1) = {1};
    Mesh.MeshSizeMax = 0.6;"""
    record = record_of(ball, "-law power -law_p 3 -load 3 -dirichlet_all 0 -refine_until 0.03")
    assert_within_errors(record, {"flow_rate": 8 * np.pi / 27, "max_speed": 2 / 3})


def test_quadrilaterals_are_halved():
    words = "-law bingham -law_viscosity 1 -law_yield_stress 0.2 -load 1 -refine_until 0.03"
    quadrilaterals = box(0.25) + "Transfinite Surface{1}; Recombine Surface{1};"
    record = record_of(quadrilaterals, f"{words} -dirichlet_top 0 -dirichlet_bottom 0")
    assert_within_errors(record, {"max_speed": 0.045, "flow_rate": 0.009, "unyielded_share": 0.4})


def test_hexahedra_are_halved():
    block = f"""{box(size=0.5)} Transfinite Surface{{1}}; Recombine Surface{{1}}; Delete Physicals;
    out[] = Extrude{{0, 0, 1}}{{Surface{{1}}; Layers{{2}}; Recombine;}};
    Physical Surface("walls") = {{1, out[0]}}; Physical Volume(1) = {{out[1]}};"""
    words = "-law newtonian -law_viscosity 1 -load 2 -dirichlet_walls 0 -probe_a 0.1,0.2,0.3"
    exact = {"flow_rate": 1 / 6, "u_at_a": 0.21, "shear_rate_at_a": 0.4}
    assert_within_errors(record_of(block, f"{words} -refine_until 0.01"), exact)


def test_ambient_pressure_is_not_taken_for_rest():
    words = "-pressure_left 10000001 -pressure_right 1e7 -dirichlet_top 0 -dirichlet_bottom 0"
    record = record_of(box(), f"{NEWTONIAN} {words} -refine_until 0.01")
    assert_within_errors(record, {"flow_rate_right": 1 / 12})
    assert record["errors"]["flow_rate_right"] < 1e-4


def test_round_off_is_not_refined():
    record = record_of(box(), "-law power -law_p 3 -dirichlet_all 5 -refine_until 0.01")
    assert_within_errors(record, {"flow_rate": 5, "dissipation": 0, "force_all": 0})
    assert len(record["levels"]) <= 3


def test_peak_between_the_nodes_counts_as_an_error():
    words = "-pressure_left 1 -pressure_right 0 -dirichlet_top 0.01,0 -dirichlet_bottom 0"
    record = record_of(box(), f"{NEWTONIAN} {words} -refine_until 0.01")
    assert_within_errors(record, {"max_speed": 0.51**2 / 2, "flow_rate_right": 1 / 12 + 0.005})


def test_results_that_are_zero_by_symmetry_settle():
    words = f"{NEWTONIAN} -load 'y - 0.5, 0' -dirichlet_all 0 -probe_side '0.5, 0'"
    assert_within_errors(record_of(box(), f"{words} -refine_until 0.02"), {"u_x_at_side": 0})


def test_force_on_a_lid_has_no_value():
    words = "-dirichlet_top 1,0 -dirichlet_left 0 -dirichlet_right 0 -dirichlet_bottom 0"
    record = record_of(box(), f"{NEWTONIAN} {words} -refine_until 0.05")
    assert "force_x_top" in record["unsettled"] and "max_speed" not in record["unsettled"]
    assert "singular corner" in record["warnings"][0]


def test_unsettled_results_are_marked_everywhere(tmp_path):
    (tmp_path / "s.toml").write_text(
        f"mesh = '{meshed(box())[0]}'\nlaw = 'power'\nlaw_p = 3\nload = 1\ndirichlet_all = 0\n"
        "max_unknowns = [10, 100000]"
    )
    printed = auxflow("-sweep", "s.toml", cwd=tmp_path)
    with open(tmp_path / "output/results.csv") as file:
        short, enough = csv.DictReader(file)
    assert "flow_rate" in short["unsettled"].split() and not short["flow_rate_error"]
    assert not enough["unsettled"] and float(enough["flow_rate_error"]) > 0
    assert "flow_rate" in read_record(tmp_path / "output" / short["record"])["unsettled"]
    assert "+- ? unsettled" in printed.stdout and "-max_unknowns is 10" in printed.stderr


def test_refinement_keeps_what_it_has_at_the_memory_limit(tmp_path):
    code = "from petsc_auxflow.driver.inputs import memory; memory.memory_of = lambda _: 10**8"
    words = "-case", "square", "-n", 4, "-refine_until", 1e-4, "-output", tmp_path
    printed = patched_auxflow(code, *words).stdout
    assert "would not fit into the memory" in printed and "unsettled" in printed
    record = read_record(tmp_path / "record.json")
    assert "flow_rate" in record["unsettled"] and record["results"]["flow_rate"] > 0


@pytest.mark.parametrize("rate", [1 / 16, 1 / 4, 1 / 2, 0.7, -0.5])
def test_estimate_covers_a_geometric_series(rate):
    levels = [Level({"force_x": 3 + rate**n, "force_y": 1e-12 * (-1) ** n}) for n in range(4)]
    errors, unsettled, _ = settling(levels, 0.01)
    assert abs(rate) ** 3 <= 1.0001 * errors["force_x"] <= max(4 * abs(rate) ** 3, 1 / 16)
    assert unsettled == ["force_x"] * (errors["force_x"] > 0.01 * levels[-1].results["force_x"])


@given(
    st.floats(-10, 10, allow_subnormal=False),
    st.floats(1e-9, 20, allow_subnormal=False),
    st.integers(-30, 30),
)
def test_printed_error_covers_the_error_and_the_rounding(value, error, decade):
    value, error = value * 10.0**decade, error * 10.0**decade
    shown, bound = map(float, digits_that_hold(value, error))
    assert abs(shown - value) + error <= bound * (1 + 1e-5) <= 2.2 * error


def test_digits_beyond_the_error_are_dropped():
    assert digits_that_hold(1.23456e-3, 2e-5) == ("0.00123", "2.5e-05")
    assert digits_that_hold(-2.0, 3e-3)[0] == "-2.000" and digits_that_hold(9e-22, 1e-21)[0] == "0"
