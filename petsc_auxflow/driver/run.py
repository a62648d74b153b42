"""Solve one job, on one mesh and for as many pressures as it takes, and make its record."""

import importlib.metadata
import math
import platform
import time
from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
from mpi4py import MPI
from petsc4py import PETSc

from .. import __version__
from ..errors import AuxFlowError, suggestion
from ..forms.scalarise import Expr
from ..frontends.firedrake.context import Solver, has_read
from ..petsc.reasons import name_of
from ..snes import AuxFlow
from .files.store import EDITION, Record
from .inputs.target import Missed, search
from .model.equations import Model
from .model.job import Job
from .model.posing import model_of
from .model.probes import sample
from .model.sampling import Sampler, start_from
from .reports.coverage import beyond_data
from .reports.jumps import Jumps
from .reports.plugs import Plugs
from .reports.results import measure, result_names, viscosity_of
from .reports.settling import Level

_READ_ELSEWHERE = ("log_", "options_", "memory_", "malloc_", "mat_type", "sub_mat_", "pmat_type")
"""PETSc reads these options at exit, or Firedrake from its own copy."""
_LAMINAR = 2000
"""Above this Reynolds number, even the flow in a straight pipe is turbulent."""


class Solved(NamedTuple):
    """A job that has been solved."""

    record: Record
    model: Model
    viscosity: Expr
    contact: tuple[fd.Function, ...]
    """With bounds, the contact set and the reaction."""
    level: Level
    jumps: Jumps | None = None
    plugs: Plugs | None = None


def solve(solver: Solver) -> Record:
    """Run a Firedrake solver, and return what happened. Divergence is a result like any other."""
    snes = solver.snes
    snes.setConvergenceHistory(reset=True)
    start = time.perf_counter()
    with suppress(fd.ConvergenceError):
        solver.solve()
    seconds = time.perf_counter() - start
    residuals, krylov = snes.getConvergenceHistory()
    plugin = plugin_of(solver)
    return {
        "status": "converged" if snes.getConvergedReason() > 0 else "diverged",
        "reason": name_of(snes.getConvergedReason()),
        "cause": plugin and plugin.cause,
        "iterations": snes.getIterationNumber(),
        "back_solves": plugin.back_solves if plugin else 0,
        "linear_iterations": plugin.linear_iterations if plugin else int(krylov.sum()),
        "residuals": [float(r) if math.isfinite(r) else None for r in residuals],
        "unknowns": snes.getSolution().getSize(),
        "ranks": snes.comm.size,
        "seconds": seconds,
    }


def plugin_of(solver: Solver) -> AuxFlow | None:
    """Return a solver's AuxFlow, if that is its type."""
    context = solver.snes.getPythonContext() if solver.snes.getType() == "python" else None
    return context if isinstance(context, AuxFlow) else None


def checked(job: Job) -> Job:
    """Return a job, unless its target is none of its results."""
    names = [name.lower() for name in result_names(job)[1:]]
    if job.target and job.target.result not in names:
        hint = suggestion(job.target.result, names)
        raise AuxFlowError(f"-target_{job.target.result}: there is no such result. {hint}")
    return job


def on_one_mesh(job: Job, comm: MPI.Comm, coarser: Solved | None) -> Solved:
    """Solve from zero, or from the solution on a coarser mesh."""
    target, variable = job.target, fd.Constant(0.0)
    job = job.with_variable(variable) if target else job
    model = model_of(job, comm)
    if coarser and not coarser.level.is_at_rest:
        start_from(model, Sampler(coarser.model, everywhere=True))
    elif not coarser:
        sample(job.probes, model)  # which refuses one outside the mesh, before the solve
    solver, runs = model.solver(job.parameters), list[Solved]()

    def result_at(value: float) -> float:
        assert target is not None
        variable.assign(value)
        runs.append(_solved(job, model, solver))
        if (record := runs[-1].record)["status"] != "converged":
            raise Missed(
                f"at -{target.option} {value:.6g}, the solve ended with {record['reason']}"
            )
        record["results"] = {target.option: value} | record["results"]
        found = next(v for name, v in record["results"].items() if name.lower() == target.result)
        if found is None:
            raise Missed(f"{target.result} has no value on this mesh")
        return float(found)

    if target is None:
        return _solved(job, model, solver)
    try:
        start = coarser.record["results"][target.option] if coarser else target.start
        search(target, start, result_at)
    except Missed as missed:
        _fail(runs[-1].record, "TARGET_NOT_MET", f"The target was not met: {missed}.")
    totals = {n: sum(run.record[n] for run in runs) for n in ("iterations", "seconds")}
    record: Record = runs[-1].record | totals | {"solves": len(runs)}
    return runs[-1]._replace(
        record=record, level=runs[-1].level._replace(results=record["results"])
    )


def _solved(job: Job, model: Model, solver: Solver) -> Solved:
    record = solve(solver) | provenance(job)
    record.update(results={}, warnings=list(job.warnings))
    asked = (name for name in job.solver_options if not name.startswith(_READ_ELSEWHERE))
    record["unused_options"] = [name for name in asked if not has_read(solver, name)]
    mu = viscosity_of(model, plugin := plugin_of(solver))
    contact = (plugin.contact(), plugin.reaction()) if plugin and model.bounds else ()
    if record["status"] != "converged":
        return Solved(record, model, mu, contact, Level({}))
    model.centre_pressure()
    level, balance, jumps, plugs = measure(job, model, mu)
    values, lines = sample(job.probes, model)
    record |= {"mass_balance": balance.mass, "force_balance": balance.force}
    record |= {"results": level.results | values} | ({"lines": lines} if lines else {})
    record["warnings"] += [*balance.warnings, *beyond_data(model, mu)]
    if (level.results.get("reynolds_number") or 0) > _LAMINAR:
        record["warnings"].append("at this Reynolds number, a real flow may not be steady.")
    if balance.fault:
        _fail(record, "UNBALANCED", balance.fault)
    return Solved(
        record, model, mu, contact, level._replace(results=record["results"]), jumps, plugs
    )


def _fail(record: Record, reason: str, cause: str) -> None:
    record.update(status="diverged", reason=reason, cause=cause, results={})
    record.pop("lines", None)


def provenance(job: Job) -> Record:
    """Return what it takes to repeat a run."""
    versions = {
        "petsc-auxflow": __version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in ("firedrake", "numpy")},
    }
    return {
        "options": job.parameters | job.options,
        "law": "; ".join(map(str, job.rheologies)),
        "mesh_sha256": job.mesh_file and job.mesh_file.digest,
        **({"tables_sha256": job.table_digests} if job.table_digests else {}),
        "versions": versions,
        "edition": EDITION,
    }
