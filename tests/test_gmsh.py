"""Meshes are read as Gmsh reads them, however they were saved."""

import re

import numpy as np
import pytest
from firedrake import *
from meshes import box, job_of, meshed, results_of
from processes import message_of, on_ranks

from petsc_auxflow.driver.meshes import read_mesh
from petsc_auxflow.driver.meshes.bisect import halved
from petsc_auxflow.driver.meshes.build import Meshing

L = "-law power -law_p 3 -load 1"
# An arch, with a reversed curve, curves and cells in two groups, an inner curve and a lone point.
ARCH = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {2, 1, 0};
Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0}; Point(7) = {1.5, 0.3, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Circle(4) = {4, 7, 5};
Line(5) = {5, 6}; Line(6) = {1, 6}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, -6}; Plane Surface(1) = {1};
Curve Loop(2) = {-7, 2, 3, 4}; Plane Surface(2) = {2};
Physical Curve("floor", 1) = {1, -2}; Physical Curve("Wall", 2) = {1, 2, -4, 5};
Physical Curve(3) = {7}; Physical Curve("end", 4) = {3}; Physical Point("centre", 1) = {7};
Physical Surface("all cells", 10) = {1, 2}; Physical Surface("arch", 11) = {2};
Mesh.MeshSizeMax = 0.25;
"""
BALL = """
SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1, 0, Pi/2}; Mesh.MeshSizeMax = 0.5;
Physical Surface(1) = {1}; Physical Surface(2) = {1, 2}; Physical Volume(3) = {1};
"""
LAYERS = "Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}"
BLOCK = f"""{box(size=0.4)} Delete Physicals; Recombine Surface{{1}}; out[] = {LAYERS};
Physical Surface(1) = {{1, out[2]}}; Physical Volume(2) = {{out[1]}};
Mesh.RecombinationAlgorithm = 3;"""
OLD, BINARY, ORDER = "Mesh.MshFileVersion = 2.2;", "Mesh.Binary = 1;", "Mesh.ElementOrder = 2;"
PERIODIC = "Periodic Curve{3} = {6} Translate{2, 0, 0}; Physical Curve(8) = {6};"
QUADS = "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;"
WAYS = {
    "newest": (ARCH, 0),
    "newest binary": (ARCH + BINARY, 0),
    "4.1": (ARCH + "Mesh.MshFileVersion = 4.1;", 0),
    "4.1 binary": (ARCH + BINARY + "Mesh.MshFileVersion = 4.1;", 0),
    "4.0": (ARCH + "Mesh.MshFileVersion = 4.0;", 0),
    "2.2": (ARCH + OLD, 0),
    "2.2 binary, second order": (ARCH + OLD + BINARY + ORDER, 0),
    "third order": (ARCH + "Mesh.ElementOrder = 3;", 0),
    "parametric": (ARCH + "Mesh.SaveParametric = 1;", 0),
    "all elements": (ARCH + "Mesh.SaveAll = 1;", 0),
    "partitioned": (ARCH, 3),
    "partitioned with ghosts": (ARCH + BINARY + "Mesh.PartitionCreateGhostCells = 1;", 3),
    "partitioned 2.2": (ARCH + OLD, 3),
    "periodic": (ARCH + PERIODIC + ORDER, 0),
    "periodic 2.2": (ARCH + PERIODIC + OLD, 0),
    "periodic, partitioned": (ARCH + PERIODIC, 2),
    "quadrilaterals": (ARCH + QUADS + ORDER + "Mesh.SecondOrderIncomplete = 1;", 0),
    "xz plane": (ARCH + "Rotate{{1, 0, 0}, {0, 0, 0}, Pi/2}{Surface{1, 2};}", 0),
    "sloping plane": (ARCH + "Rotate{{1, 1, 0}, {0, 0, 0}, 1}{Surface{1, 2};}", 0),
    "tetrahedra": (BALL + ORDER, 0),
    "hexahedra": (BLOCK + OLD, 0),
    "mixed": (ARCH + "Recombine Surface{1};" + ORDER, 0),
    "prisms": (BLOCK.replace("Recombine Surface{1};", ""), 0),
}


def check_sizes(way, refine=0, scale=1.0, adapt=0):
    path, sizes = COMM_WORLD.bcast(None if COMM_WORLD.rank else meshed(*WAYS[way]))
    summary = read_mesh(path).summary
    meshing, found = Meshing.of(path, summary, scale, refine, COMM_WORLD), {}
    for _ in range(adapt):
        meshing = meshing.refined(np.full((1, summary.dimension), 0.01 * scale))
    mesh = meshing.load().mesh
    for tag in summary.regions.names:
        zones = tuple(mark for mark, groups in summary.zones.items() if tag in groups)
        found[summary.dimension, tag] = assemble(1 * dx(zones, domain=mesh, degree=8))
    for tag in summary.boundaries.names:
        marks = summary.pieces_of({tag})
        facets = ds if summary.pieces[marks[0]].outside else dS
        found[summary.dimension - 1, tag] = assemble(1 * facets(marks, domain=mesh, degree=8))
    expected = {key: size * scale ** key[0] for key, size in sizes.items() if key[0]}
    assert found == pytest.approx(expected, rel=1e-7)
    assert summary.periodic == ("periodic" in way)
    cells = COMM_WORLD.allreduce(mesh.cell_set.size)
    assert cells == meshing.cells
    assert adapt or cells == summary.cells * 2 ** (summary.dimension * refine)
    return mesh, found


@pytest.mark.parametrize("way", WAYS)
def test_sizes_and_tags_are_gmshs(way):
    mesh, sizes = check_sizes(way)
    if WAYS[way][0].startswith(ARCH):
        ends = 0 if "periodic" in way else 2
        assert assemble(1 * ds(domain=mesh, degree=8)) == pytest.approx(sizes[1, 2] + ends)


@on_ranks(2)
def test_refined_and_scaled_in_parallel():
    for way in ("4.1", "periodic", "quadrilaterals", "tetrahedra"):
        check_sizes(way, refine=1, scale=1e-3)


@on_ranks(2)
def test_local_refinement_keeps_tags_periods_and_shapes():
    for way in ("4.1", "periodic", "tetrahedra", "prisms"):
        (coarse, _), (fine, _) = check_sizes(way), check_sizes(way, adapt=6)
        areas = [assemble(1 * ds(domain=mesh, degree=8)) for mesh in (coarse, fine)]
        assert areas[0] == pytest.approx(areas[1])  # a hanging node would add to the boundary


@pytest.mark.parametrize("way", ["4.1", "tetrahedra"])
def test_halved_cells_do_not_grow_thin(way):
    grid, qualities = read_mesh(meshed(*WAYS[way])[0]).grid, []
    for _ in range(9):
        corners = grid.corners()
        sizes = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max((1, 2))
        volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        qualities.append(min(volumes / sizes**grid.shape.dimension))
        distances = np.linalg.norm(corners.mean(1) - 0.3, axis=1)
        grid = halved(grid, distances == distances.min())
    assert sizes.min() < sizes.max() / 100 and min(qualities) > qualities[0] / 5


def test_groups_of_another_program_that_uses_one_entity(tmp_path):
    text = meshed(box() + OLD)[0].read_text()
    nodes, mark, elements = text.partition("$Elements")
    (tmp_path / "a.msh").write_text(
        nodes + mark + re.sub(r"(?m)^(\d+ \d 2 \d+) \d+", r"\1 0", elements)
    )
    pieces = read_mesh(tmp_path / "a.msh").summary.pieces.values()
    assert sorted(tag for piece in pieces for tag in piece.groups) == [1, 2, 3, 4]


def test_solution_does_not_depend_on_the_plane_or_on_the_groups():
    plain = results_of(box(), f"{L} -dirichlet_all 0")
    tilted = box() + "Rotate{{1, 0, 0}, {0, 0, 0}, 1}{Surface{1};}"
    twice = box() + 'Physical Curve("wall") = {1, -2, 3, 4}; Physical Surface(11) = {1};' + OLD
    for geometry, tag, tolerance in ((tilted, "all", 0.03), (twice, "wall", 1e-10)):
        found = results_of(geometry, f"{L} -dirichlet_{tag} 0")
        assert found["flow_rate"] == pytest.approx(plain["flow_rate"], tolerance)
        assert found[f"force_{tag}"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("geometry", "words", "expected"),
    [
        (BALL.replace("Physical Volume(3) = {1};", ""), "", "Give the volume a physical group"),
        (box().replace('Physical Surface("fluid", 10) = {1};', ""), "", "has no cells"),
        (box() + OLD + "Mesh.SaveAll = 1;", "", '"save all elements" drops the groups'),
        (box().replace('"left"', '"2"'), "-dirichlet_2 0", '"2" is ambiguous'),
        (
            box(size=0.6) + "Periodic Curve{2} = {4} Translate{1, 0, 0};",
            "",
            "fewer than three cells",
        ),
        (ARCH + PERIODIC, "-flux_end 1", "where it is periodic"),
        (WAYS["sloping plane"][0], "-equation stokes", "is a surface in space"),
        (
            box() + "Periodic Curve{2} = {4} Rotate{{0, 0, 1}, {0.5, 0.5, 0}, Pi};",
            "-equation stokes",
            "periodic by a rotation",
        ),
        (box(angle=np.pi), "-axisymmetric x", "reaches below y = 0"),
    ],
    ids=lambda value: value[-24:] if len(value) < 50 else "",
)
def test_refusals_name_their_cause(geometry, words, expected):
    assert expected in message_of(lambda: job_of(geometry, f"{L} -dirichlet_1 0 {words}"))
