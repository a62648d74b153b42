"""Meshes that Gmsh makes from a few lines of its own language, and runs on them in this process."""

import json
import shlex
import tempfile
from functools import cache
from pathlib import Path

from mpi4py import MPI
from processes import ROOT, python

from petsc_auxflow.driver.inputs.arguments import read_arguments
from petsc_auxflow.driver.model.job import Job
from petsc_auxflow.driver.parallel import on_first_rank
from petsc_auxflow.driver.settle import run_job

BATCH = ROOT / "examples/batch"
ONCE = "-refine_until", "0"
NEWTONIAN = "-equation stokes -law newtonian -law_viscosity 1"
_FOLDER = tempfile.TemporaryDirectory()
_MESHER = """
import json, sys, gmsh
source, target, parts = sys.argv[1:]
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(source)
gmsh.model.mesh.generate(3)
mesh, sizes = gmsh.model.mesh, {}
for dim, tag in gmsh.model.getPhysicalGroups():
    for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, tag):
        for kind in mesh.getElementTypes(dim, abs(entity)):
            points, weights = mesh.getIntegrationPoints(kind, "Gauss8")
            determinants = abs(mesh.getJacobians(kind, points, abs(entity))[1])
            name = f"{dim} {tag}"
            size = (determinants.reshape(-1, len(weights)) @ weights).sum()
            sizes[name] = sizes.get(name, 0) + size
if int(parts):
    mesh.partition(int(parts))
gmsh.write(target)
print(json.dumps(sizes))
"""


def box(width=1, height=1, size=0.25, angle=0):
    """A rectangle with the groups left, right, bottom, top and fluid."""
    return f"""
    Point(1) = {{0, 0, 0}}; Point(2) = {{{width}, 0, 0}};
    Point(3) = {{{width}, {height}, 0}}; Point(4) = {{0, {height}, 0}};
    Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{4, 3}}; Line(4) = {{1, 4}};
    Curve Loop(1) = {{1, 2, -3, -4}}; Plane Surface(1) = {{1}};
    Rotate{{{{0, 0, 1}}, {{0, 0, 0}}, {angle}}}{{Surface{{1}};}}
    Physical Curve("left", 1) = {{4}}; Physical Curve("right", 2) = {{2}};
    Physical Curve("bottom", 3) = {{1}}; Physical Curve("top", 4) = {{3}};
    Physical Surface("fluid", 10) = {{1}}; Mesh.MeshSizeMax = {size}; Mesh.MeshSizeMin = {size};
    """


@cache
def meshed(geometry, parts=0):
    """Return a file, and Gmsh's own measure of each group by its dimension and tag."""
    source = Path(tempfile.mkdtemp(dir=_FOLDER.name), "shape.geo")
    source.write_text(geometry + "\n")
    sizes = json.loads(python("-c", _MESHER, source, source.with_suffix(".msh"), parts).stdout)
    return source.with_suffix(".msh"), {tuple(map(int, k.split())): v for k, v in sizes.items()}


def job_of(geometry, words):
    """One solve on the given mesh, unless the words give a -refine_until of their own."""

    def read():
        path = geometry if isinstance(geometry, Path) else meshed(geometry)[0]
        return Job.of(read_arguments(["-mesh", str(path), *ONCE, *shlex.split(words)]))

    return on_first_rank(read)


def record_of(geometry, words):
    return run_job(job_of(geometry, words), MPI.COMM_WORLD).record


def results_of(geometry, words):
    record = record_of(geometry, words)
    assert record["status"] == "converged", record["cause"]
    return record["results"] | {"iterations": record["iterations"]}


def field(folder, name):
    """Return the points of a run's ParaView file, and a field's values there."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(min(folder.glob("solution/solution_0.*vtu"))))
    reader.Update()
    grid = reader.GetOutput()
    arrays = grid.GetPoints().GetData(), grid.GetPointData().GetArray(name)
    return tuple(map(vtk_to_numpy, arrays))
