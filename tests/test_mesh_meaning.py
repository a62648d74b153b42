"""Inner walls, names, periodic links and loose parts mean what the mesh's author meant."""

import numpy as np
import pytest
from meshes import NEWTONIAN, box, job_of, meshed, record_of, results_of
from processes import message_of, on_ranks

SCALAR = "-law newtonian -law_viscosity 1"
DRIVEN = f"{NEWTONIAN} -pressure_left 2 -pressure_right 0 -dirichlet_top 0 -dirichlet_bottom 0"
LAYERS = """
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 0.5, 0}; Point(4) = {2, 1, 0};
Point(5) = {0, 1, 0}; Point(6) = {0, 0.5, 0}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};
Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {6, 3};
Curve Loop(1) = {1, 2, -7, 6}; Curve Loop(2) = {7, 3, 4, 5};
Plane Surface(1) = {1}; Plane Surface(2) = {2}; Physical Surface("water") = {1};
Physical Surface("oil") = {2}; Physical Curve("bottom") = {1}; Physical Curve("top") = {4};
Physical Curve("left") = {5, 6}; Physical Curve("right") = {2, 3}; Physical Curve("middle") = {7};
Mesh.MeshSizeMax = 0.25;"""
PLATE = """Point(5) = {2, 0, 0}; Point(6) = {2, 0.75, 0}; Line(5) = {5, 6};
BooleanFragments{Surface{1}; Delete;}{Curve{5}; Delete;}
Physical Curve("left") = Curve In BoundingBox{-1, -1, -1, 0.1, 2, 1};
Physical Curve("right") = Curve In BoundingBox{3.9, -1, -1, 5, 2, 1};
Physical Curve("bottom") = Curve In BoundingBox{-1, -1, -1, 5, 0.1, 1};
Physical Curve("top") = Curve In BoundingBox{-1, 0.9, -1, 5, 2, 1};
Physical Curve("plate") = Curve In BoundingBox{1.9, -1, -1, 2.1, 2, 1};
Physical Surface(1) = {Surface{:}}; Mesh.MeshSizeMax = 0.15;"""
PLATE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 4, 1};' + PLATE
EXTRUDED = """Point(1) = {0, 0, 0}; Point(2) = {0, 1, 0}; Line(1) = {1, 2};
Transfinite Curve{1} = 5; e[] = Extrude{4, 0, 0}{Curve{1}; Layers{8}; Recombine;};
Physical Surface(1) = {e[1]}; Physical Curve("inlet") = {1}; Physical Curve("outlet") = {e[0]};"""
UNFUSED = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1}; Rectangle(2) = {2, 0, 0, 2, 1};
Physical Surface(1) = {1, 2}; Physical Curve("bottom") = {1, 5}; Physical Curve("top") = {3, 7};
Physical Curve("left") = {4}; Physical Curve("right") = {6}; Mesh.MeshSizeMax = 0.5;"""


@on_ranks(2)
def test_walls_and_interfaces_inside_the_mesh():
    plate = results_of(PLATE, f"{DRIVEN} -dirichlet_plate 0")
    # The rate is that of a mesh with a slit of its own. The walls take the whole drop.
    assert plate["flow_rate_right"] == pytest.approx(2 * 0.00356, 0.01)
    assert sum(plate[f"force_x_{w}"] for w in ("plate", "top", "bottom")) == pytest.approx(2, 1e-3)
    layers = results_of(LAYERS, f"{DRIVEN} -region_oil_law_viscosity 10")
    assert abs(layers["force_x_middle"]) == pytest.approx(9 / 22, 1e-6)
    halves = results_of(LAYERS, f"{DRIVEN} -dirichlet_middle 0")
    assert (halves["flow_rate_right"], halves["force_x_middle"]) == pytest.approx((1 / 48, 1), 1e-6)
    assert results_of(LAYERS, f"{DRIVEN} -slip_middle")["flow_rate_right"] == pytest.approx(1 / 12)


def test_links_without_a_map_yield_to_a_condition():
    found = results_of(EXTRUDED, f"{SCALAR} -dirichlet_inlet 1 -dirichlet_outlet 0")
    assert (found["flow_rate"], found["force_outlet"]) == pytest.approx((2, 0.25))


@pytest.mark.parametrize(("left", "right"), [("x-", "x+"), ("Wall", "wall"), ("a b", "a-b")])
def test_names_that_differ_in_a_sign_or_a_letter_case(left, right):
    geometry = box().replace('"left"', f'"{left}"').replace('"right"', f'"{right}"')
    words = f"{SCALAR} -dirichlet_{left.replace(' ', '_')} 1 -dirichlet_{right} 0"
    found = results_of(geometry, words)
    assert (found["flow_rate"], found[f"force_{right}"]) == pytest.approx((0.5, 1))


def test_word_that_fits_two_groups_is_refused():
    geometry = box().replace('"left"', '"x-"').replace('"right"', '"x+"')
    assert "Write x- or x+" in message_of(lambda: job_of(geometry, f"{SCALAR} -dirichlet_x_ 0"))


def test_parts_that_were_never_fused_are_named():
    assert "share no nodes, though they touch at (2, " in message_of(
        lambda: job_of(UNFUSED, DRIVEN)
    )


def test_flow_through_facets_of_no_group_is_named():
    geometry = box().replace('Physical Curve("right", 2) = {2};', "")
    words = f"{NEWTONIAN} -flux_left 1 -dirichlet_top 0 -dirichlet_bottom 0"
    assert (
        "a flow of 1 crosses facets that are in no group"
        in record_of(geometry, words)["warnings"][0]
    )


def test_comments_before_the_header(tmp_path):
    (tmp_path / "a.msh").write_text("$Comments\nx\n$EndComments\n" + meshed(box())[0].read_text())
    found = results_of(tmp_path / "a.msh", f"{SCALAR} -dirichlet_left 1 -dirichlet_right 0")
    assert found["flow_rate"] == pytest.approx(0.5)


def test_prisms_and_mixed_cells_give_the_exact_flow():
    mixed = LAYERS + "Recombine Surface{1};"
    assert results_of(mixed, DRIVEN)["flow_rate_right"] == pytest.approx(1 / 12)
    prisms = f"""{box(size=0.4)} Delete Physicals;
    out[] = Extrude{{0, 0, 1}}{{Surface{{1}}; Layers{{{{1, 2}}, {{0.05, 1}}}}; Recombine;}};
    Physical Surface("low") = {{1}}; Physical Surface("high") = {{out[0]}};
    Physical Volume(1) = {{out[1]}};"""
    words = f"{SCALAR} -load 1 -degree 2 -dirichlet_low 0 -dirichlet_high 0"
    found = results_of(prisms, words)
    assert np.allclose([found["flow_rate"], found["force_low"]], [1 / 12, 1 / 2])
