"""The fields of a run, for ParaView, and its pictures."""

import importlib.util
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import AuxFlowError
from .gmsh.build import broken_family, node_weights
from .job import Job
from .model import Model
from .parallel import on_first_rank
from .plots import Picture, write_convergence, write_picture
from .results import is_unyielded
from .run import Run

FILES = ("solution.pvd", "solution", "convergence.png", "solution.png")
_FINE_UP_TO = 50_000
"""With more cells than this, a picture has fewer pixels than a cell has nodes."""


def require_writers(*packages: str) -> None:
    """Refuse to start if the results could not be written."""
    for package in packages:
        if importlib.util.find_spec({"vtk": "vtkmodules"}.get(package, package)) is None:
            raise AuxFlowError(f"Writing results needs {package}: run `pip install {package}`.")


def write_output(folder: Path, job: Job, run: Run) -> None:
    """Write all of `FILES`, in place of an earlier run's."""
    model, comm = run.model, run.model.mesh.comm
    on_first_rank(lambda: _clear(folder), comm)
    fields = *_fields(model, run.viscosity), *run.contact
    fd.VTKFile(str(folder / "solution.pvd"), comm=comm).write(*fields)
    if model.mesh.geometric_dimension == 2:
        picture = _picture(model, run.viscosity, job.mesh_file.axes if job.mesh_file else "xy")
        on_first_rank(lambda: write_picture(folder / "solution.png", picture), comm)
    on_first_rank(lambda: write_convergence(folder / "convergence.png", run.record), comm)


def _clear(folder: Path) -> None:
    """The earlier run may have had another number of ranks, or of dimensions."""
    for path in (*folder.glob("solution/solution_*vtu"), folder / "solution.png"):
        path.unlink(missing_ok=True)
    (folder / "solution").mkdir(parents=True, exist_ok=True)


def _fields(model: Model, mu: Any) -> list[Any]:
    """Return u, p, and the cell means of what follows from the strain."""
    fields = [f.copy(deepcopy=True) for f in model.solution.subfunctions]
    q, factor = model.invariant(model.u), 2**0.5 if model.stokes else 1
    means = {
        "c": q,
        "viscosity": mu,
        "shear_rate": factor * fd.sqrt(q),
        "shear_stress": mu * fd.sqrt(q) / factor,
        "stress": mu * model.strain(model.u),
    }
    volumes = model.cell_integrals(1, model.dx).dat.data_ro
    for value in means.values():
        fields.append(model.cell_integrals(value, model.dx))
        fields[-1].dat.data.T[...] /= volumes
    for field, name in zip(fields, [*"up"[: 1 + model.stokes], *means], strict=True):
        field.rename(name)
    return fields


def _picture(model: Model, mu: Any, axes: str) -> Picture:
    """Gather values at a lattice in each cell. Only the first rank's picture is whole."""
    mesh, u = model.mesh, model.u
    fine = mesh.comm.allreduce(mesh.cell_set.size) <= _FINE_UP_TO
    degree = max(model.degree, model.order) if fine else 1
    shown = {"speed": fd.sqrt(fd.dot(u, u)), "pressure": model.p} if model.stokes else {"u": u}
    values = fd.as_vector([*fd.SpatialCoordinate(mesh), *shown.values()])
    space = fd.VectorFunctionSpace(
        mesh, broken_family(mesh), degree, dim=len(values), variant="equispaced"
    )
    nodal = fd.Function(space).interpolate(values).dat.data_ro_with_halos
    unyielded = np.zeros(mesh.cell_set.size)
    for law, dx in model.regions:
        cells = model.cell_integrals(is_unyielded(model, law, mu) - 0.5, dx)
        unyielded += cells.dat.data_ro_with_halos[cells.cell_node_map().values[:, 0]]
    parts = mesh.comm.gather((nodal[space.cell_node_map().values], unyielded > 0))
    data, rigid = map(np.concatenate, zip(*(parts or [(nodal[:0], [])]), strict=True))
    scalar = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
    corners = np.array(mesh.coordinates.function_space().finat_element.cell.get_vertices())
    fields = {name: data[..., 2 + i] for i, name in enumerate(shown)}
    return Picture(axes, node_weights(scalar) @ corners, data[..., :2], fields, rigid)
