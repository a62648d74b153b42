"""The fields of a run, for ParaView, and its pictures."""

import importlib.util
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np

from ...errors import AuxFlowError
from ...forms.scalarise import Expr
from ..meshes.build import broken_family
from ..model.equations import Model
from ..model.job import Job
from ..model.sampling import nodal_values
from ..parallel import on_first_rank
from ..reports.plugs import is_unyielded
from ..run import Solved
from .folder import Folder
from .migration import ranks_of_unlisted
from .plots import Picture, write_convergence, write_picture, write_profile
from .store import Record, write_atomically, write_record
from .table import as_csv

FILES = ("solution.pvd", "solution", "convergence.png", "solution.png")
_FINE_UP_TO = 50_000
"""With more cells than this, a picture has fewer pixels than a cell has nodes."""


def require_writers(*packages: str) -> None:
    """Refuse to start if the results could not be written."""
    for package in packages:
        if importlib.util.find_spec({"vtk": "vtkmodules"}.get(package, package)) is None:
            raise AuxFlowError(f"Writing results needs {package}: run `pip install {package}`.")


def write_output(path: Path, job: Job, run: Solved, *, with_record: bool) -> None:
    """Write a run's files, in place of an earlier run's. The record comes last."""
    model, comm = run.model, run.model.mesh.comm
    target = on_first_rank(lambda: _clear(path, comm.size, with_record), comm)
    fd.VTKFile(str(target), comm=comm).write(*_fields(model, run.viscosity, job.curl), *run.contact)
    axes = job.mesh_file.axes if job.mesh_file else "xy"
    picture = _picture(model, run.viscosity, axes) if model.mesh.geometric_dimension == 2 else None
    comm.Barrier()

    def write() -> None:
        folder = Folder(path)
        folder.note(target, *(path / name for name in _pieces(target.stem, comm.size)))
        if picture:
            folder.write("solution.png", partial(write_picture, picture=picture))
        folder.write("convergence.png", partial(write_convergence, record=run.record))
        _write_probes(folder, job, run.record)
        if with_record:
            folder.write("record.json", partial(write_record, record=run.record))

    on_first_rank(write, comm)


def _pieces(stem: str, ranks: int) -> list[str]:
    """Return the files that Firedrake writes beside a .pvd."""
    ends = [".vtu"] if ranks == 1 else [".pvtu", *(f"_{rank}.vtu" for rank in range(ranks))]
    return [f"{stem}/{stem}_0{end}" for end in ends]


def _clear(path: Path, ranks: int, has_record: bool) -> Path:
    """Delete the earlier run's files, and return where the fields are to go."""
    path.mkdir(parents=True, exist_ok=True)
    if not (folder := Folder(path)).has_list:
        folder.note(*(path / name for name in _unlisted(path, has_record)))
    folder.clear()
    target = folder.place_for("solution.pvd", lambda stem: _pieces(stem, ranks))
    target.with_suffix("").mkdir(exist_ok=True)
    return target


def _unlisted(path: Path, has_record: bool) -> list[str]:
    """Return the files of a release that kept no list. Its record vouches for them."""
    source = path / "record.json" if has_record else path.parents[1] / f"runs/{path.name}.json"
    ranks = ranks_of_unlisted(source)
    return ["record.json"] * has_record + [*FILES, *_pieces("solution", ranks)] if ranks else []


def _write_probes(folder: Folder, job: Job, record: Record) -> None:
    results, points = record["results"], [probe for probe in job.probes if not probe.is_line]
    if results and points:
        rows = [
            [p.name, *p.corners[0], *(results[name] for name in p.result_names)] for p in points
        ]
        text = as_csv([["probe", *points[0].axes, *points[0].quantities], *rows])
        folder.write("probes.csv", partial(write_atomically, text=text))
    for name, profile in record.get("lines", {}).items():
        text = as_csv([list(profile), *zip(*profile.values(), strict=True)])
        folder.write(f"line_{name}.csv", partial(write_atomically, text=text))
        folder.write(f"line_{name}.png", partial(write_profile, name=name, profile=profile))


def _fields(model: Model, mu: Expr, curl: int) -> list[Expr]:
    """Return u, p, and the cell means of what follows from the strain."""
    fields = [f.copy(deepcopy=True) for f in model.solution.subfunctions]
    if model.stokes and model.pressure.size > 1:
        broken = fd.FunctionSpace(model.mesh, broken_family(model.mesh), model.degree - 1)
        fields[1] = fd.Function(broken).interpolate(model.p)
    q, factor = model.invariant(model.u), 2**0.5 if model.stokes else 1
    means = {
        "c": q,
        "viscosity": mu,
        "shear_rate": factor * fd.sqrt(q),
        "shear_stress": mu * fd.sqrt(q) / factor,
        "stress": mu * model.strain(model.u),
    }
    if curl:
        B = -curl * fd.perp(model.strain(model.u))
        means |= {"B": B, "H": mu * B}
    parts = (a[i] if i else a for a in means.values() for i in np.ndindex(a.ufl_shape))
    volumes, *columns = model.cell_integrals(fd.as_vector([1, *parts]), model.dx).dat.data_ro.T
    for value in means.values():
        fields.append(field := fd.Function(model.cell_space(value.ufl_shape)))
        own = [columns.pop(0) / volumes for _ in np.ndindex(value.ufl_shape)]
        field.dat.data_wo[...] = np.transpose(own).reshape(field.dat.data_ro.shape)
    for field, name in zip(fields, [*"up"[: 1 + model.stokes], *means], strict=True):
        field.rename(name)
    return fields


def _picture(model: Model, mu: Expr, axes: str) -> Picture:
    """Gather values at a lattice in each cell. Only the first rank's picture is whole."""
    mesh, u = model.mesh, model.u
    fine = mesh.comm.allreduce(mesh.cell_set.size) <= _FINE_UP_TO
    degree = max(model.degree, model.order) if fine else 1
    shown = {"speed": fd.sqrt(fd.dot(u, u)), "pressure": model.p} if model.stokes else {"u": u}
    shown |= {"B (T)": fd.sqrt(model.invariant(u))} if model.magnet else {}
    lattice, nodal = nodal_values(mesh, list(shown.values()), degree)
    unyielded = np.zeros(mesh.cell_set.size)
    for law, dx in model.regions:
        cells = model.cell_integrals(is_unyielded(model, law, mu) - 0.5, dx)
        unyielded += cells.dat.data_ro_with_halos[cells.cell_node_map().values[:, 0]]
    parts = mesh.comm.gather((nodal, unyielded > 0))
    data, rigid = map(np.concatenate, zip(*(parts or [(nodal[:0], [])]), strict=True))
    fields = {name: data[..., 2 + i] for i, name in enumerate(shown)}
    return Picture(axes, lattice, data[..., :2], fields, rigid)
