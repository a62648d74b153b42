"""Slip, friction and pressure on curved and slanted walls give the smooth wall's answer."""

import numpy as np
import pytest
from meshes import NEWTONIAN, box, job_of, meshed, results_of
from processes import message_of, on_ranks

from petsc_auxflow.driver.meshes import read_mesh
from petsc_auxflow.driver.meshes.bisect import halved
from petsc_auxflow.driver.meshes.smooth import SmoothGrid

OCC = 'SetFactory("OpenCASCADE");'
PIPE = f"""{OCC} Cylinder(1) = {{0, 0, 0, 0, 0, 1, 1}}; Physical Volume(1) = {{1}};
Physical Surface("wall") = {{1}}; Physical Surface("outlet") = {{2}};
Physical Surface("inlet") = {{3}}; Mesh.MeshSizeMax = 0.5;"""
RINGS = f"""{OCC} Circle(1) = {{0, 0, 0, 1}}; Circle(2) = {{0, 0, 0, 2}}; Curve Loop(1) = {{2}};
Curve Loop(2) = {{1}}; Plane Surface(1) = {{1, 2}}; Mesh.MeshSizeMax = 0.45;
Physical Curve("ball") = {{1}}; Physical Curve("far") = {{2}}; Physical Surface(3) = {{1}};"""
HALF_RINGS = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {-1, 0, 0};
Point(5) = {2, 0, 0}; Point(6) = {0, 2, 0}; Point(7) = {-2, 0, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {5, 1, 6}; Circle(4) = {6, 1, 7};
Line(5) = {2, 5}; Line(6) = {7, 4}; Curve Loop(1) = {5, 3, 4, 6, -2, -1}; Plane Surface(1) = {1};
Physical Curve("ball") = {1, 2}; Physical Curve("far") = {3, 4}; Physical Surface(3) = {1};
Mesh.MeshSizeMax = 0.45;"""
QUARTER_SHELL = f"""{OCC} Sphere(1) = {{0, 0, 0, 2, -Pi/2, Pi/2, Pi/2}}; Sphere(2) = {{0, 0, 0, 1}};
BooleanDifference(3) = {{Volume{{1}}; Delete;}}{{Volume{{2}}; Delete;}};
ball() = Surface In BoundingBox{{-0.1, -0.1, -1.1, 1.1, 1.1, 1.1}};
sides() = Surface In BoundingBox{{-0.1, -0.1, -3, 0.1, 3, 3}};
sides() += Surface In BoundingBox{{-0.1, -0.1, -3, 3, 0.1, 3}};
far() = Surface{{:}}; far() -= {{ball(), sides()}};
Physical Surface("ball") = {{ball()}}; Physical Surface("far") = {{far()}};
Physical Surface("sides") = {{sides()}}; Physical Volume(1) = {{3}}; Mesh.MeshSizeMax = 0.45;"""
CURVED = "Mesh.ElementOrder = 2;"

# From Stokes's stream function, for a body of radius 1 in a container of radius 2.
SPHERE_DRAG = 4 * np.pi * (1 + 1.5 / 2**5) / (1 - 1.5 / 2 + 1.5 / 2**5 - 1 / 2**6)
CYLINDER_DRAG = 4 * np.pi * np.linalg.solve([[7.5, np.log(4)], [12.25, 1 + np.log(2)]], [2, 1])[1]


@on_ranks(2)
def test_pipe_with_navier_slip():
    words = f"{NEWTONIAN} -pressure_inlet 1 -pressure_outlet 0 -friction_wall"
    for geometry, friction in ((PIPE, 1), (PIPE, 0.01), (PIPE + CURVED, 0.01)):
        found = results_of(geometry, f"{words} {friction}")
        assert found["flow_rate_outlet"] == pytest.approx(np.pi / 8 + np.pi / 2 / friction, 0.01)
        assert found["force_z_wall"] == pytest.approx(np.pi, 0.01)


@pytest.mark.parametrize("order", ["", CURVED], ids=["straight", "curved"])
@pytest.mark.parametrize(
    ("geometry", "more", "drag"),
    [(RINGS, "", CYLINDER_DRAG), (HALF_RINGS, "-axisymmetric x", SPHERE_DRAG)],
    ids=["cylinder", "sphere"],
)
def test_drag_with_free_slip_converges(geometry, more, drag, order):
    words = f"{NEWTONIAN} -slip_ball -dirichlet_far '1, 0' {more} -refine"
    drags = [results_of(geometry + order, f"{words} {n}")["force_x_ball"] for n in (0, 2)]
    coarse, fine = abs(np.divide(drags, drag) - 1)
    assert coarse < 0.01 and fine < min(coarse / 8, 2e-4)


def test_drag_on_a_slipping_sphere_in_space():
    words = f"{NEWTONIAN} -slip_ball -symmetry_sides -dirichlet_far '0, 0, 1'"
    assert 4 * results_of(QUARTER_SHELL, words)["force_z_ball"] == pytest.approx(SPHERE_DRAG, 0.01)


@pytest.mark.parametrize("geometry", [RINGS, QUARTER_SHELL], ids=["circles", "spheres"])
def test_new_nodes_lie_on_the_true_wall(geometry):
    summary, grid = read_mesh(meshed(geometry)[0])
    grid = SmoothGrid(SmoothGrid(grid, False).grid.refined(), True).grid
    grid = halved(grid, np.arange(len(grid.vertices)) % 50 == 0)
    pieces, points, _ = SmoothGrid(grid, True).samples()
    radii = np.linalg.norm(points[np.isin(pieces, [*summary.curved])], axis=1)
    assert abs(radii - radii.round()).max() < 1e-4  # the flat facets are 0.03 off


def test_thinning_fluid_turns_with_a_wall_that_it_slips_along():
    words = "-equation stokes -law power -law_consistency 1 -law_n 0.4 -dirichlet_ball '-y, x'"
    assert results_of(RINGS, f"{words} -slip_far")["max_speed"] == pytest.approx(2, 0.01)
    found = results_of(RINGS, f"{words} -friction_far 1")
    # The stress is 4 U / r², for a speed U at the outer wall; so 1 - U/2 = ∫ stress^2.5 / r dr.
    speed = np.linspace(0, 2, 20001)
    speed = speed[np.argmin(abs(1 - speed / 2 - (4 * speed) ** 2.5 * (1 - 2**-5) / 5))]
    power = 2 * np.pi * 4 * speed * (1 - speed / 2)
    assert found["dissipation"] == pytest.approx(power, 0.01) and found["iterations"] <= 15


def test_circles_with_slip_hold_no_rotation():
    assert "Nothing holds" in message_of(lambda: job_of(RINGS, f"{NEWTONIAN} -slip_all"))


def test_true_corners_hold_the_flow():
    words = f"{NEWTONIAN} -slip_all -load '{{}}'"
    upright = results_of(box(size=0.15), words.format("-y, x"))
    turned = results_of(box(size=0.15, angle=0.3), words.format("-y, x"))
    assert turned["dissipation"] == pytest.approx(upright["dissipation"], 1e-3)
