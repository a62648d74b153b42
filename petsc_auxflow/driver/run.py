"""Solve one job, and describe the result as a record."""

import importlib.metadata
import math
import platform
import time
from contextlib import suppress
from typing import Any, NamedTuple

import firedrake
from petsc4py import PETSc

from .. import __version__
from ..frontends.firedrake.context import has_read
from ..runtime import with_options
from ..snes import AuxFlow
from .job import Job
from .model import Model
from .results import measure, viscosity_of

_REASONS = {v: k for k, v in vars(PETSc.SNES.ConvergedReason).items() if "VERGED" in k}
_READ_ELSEWHERE = ("log_", "options_", "memory_", "malloc_", "mat_type", "sub_mat_", "pmat_type")
"""PETSc reads these options at exit, or Firedrake from its own copy."""


class Run(NamedTuple):
    """A job that has been solved."""

    record: dict[str, Any]
    model: Model
    viscosity: Any
    contact: tuple[Any, ...] = ()
    """With bounds, the contact set and the reaction."""


def solve(solver: Any) -> dict[str, Any]:
    """Run a Firedrake solver, and return what happened. Divergence is a result like any other."""
    snes = solver.snes
    snes.setConvergenceHistory(reset=True)
    start = time.perf_counter()
    with suppress(firedrake.ConvergenceError):
        solver.solve()
    seconds = time.perf_counter() - start
    residuals, krylov = snes.getConvergenceHistory()
    plugin = plugin_of(solver)
    return {
        "status": "converged" if snes.getConvergedReason() > 0 else "diverged",
        "reason": _REASONS[snes.getConvergedReason()],
        "cause": plugin and plugin.cause,
        "iterations": snes.getIterationNumber(),
        "back_solves": plugin.back_solves if plugin else 0,
        "linear_iterations": plugin.linear_iterations if plugin else int(krylov.sum()),
        "residuals": [float(r) if math.isfinite(r) else None for r in residuals],
        "unknowns": snes.getSolution().getSize(),
        "ranks": snes.comm.size,
        "seconds": seconds,
    }


def plugin_of(solver: Any) -> AuxFlow | None:
    """Return a solver's AuxFlow, if that is its type."""
    context = solver.snes.getPythonContext() if solver.snes.getType() == "python" else None
    return context if isinstance(context, AuxFlow) else None


def run_job(job: Job, comm: Any) -> Run:
    """Solve. Only a solution has results."""
    with with_options("", job.solver_options, override=True):
        model = job.model(comm)
        solver = model.solver(job.parameters)
        record = solve(solver) | provenance(job)
        asked = (name for name in job.solver_options if not name.startswith(_READ_ELSEWHERE))
        record["unused_options"] = [name for name in asked if not has_read(solver, name)]
    mu = viscosity_of(model, plugin := plugin_of(solver))
    record["results"] = measure(job, model, mu) if record["status"] == "converged" else {}
    return Run(
        record, model, mu, (plugin.contact(), plugin.reaction()) if plugin and model.bounds else ()
    )


def provenance(job: Job) -> dict[str, Any]:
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
        "versions": versions,
    }
