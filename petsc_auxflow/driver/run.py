"""Solve one job, and describe the result as a record."""

import importlib.metadata
import math
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import firedrake
from petsc4py import PETSc

from .. import __version__
from ..snes import AuxFlow
from .job import Job
from .model import Model

_REASONS = {v: k for k, v in vars(PETSc.SNES.ConvergedReason).items() if "VERGED" in k}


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


def run_job(job: Job, comm: Any) -> tuple[dict[str, Any], Model, Any]:
    """Return the record, the solved model and its solver."""
    model = job.model(comm)
    with _overriding(job.parameters):
        solver = model.solver(job.parameters)
        return solve(solver) | provenance(job), model, solver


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
        "law": repr(job.law),
        "mesh_sha256": job.mesh_file and job.mesh_file.digest,
        "versions": versions,
    }


@contextmanager
def _overriding(parameters: dict[str, str]) -> Iterator[None]:
    """Let a run's own values beat the command line's, which Firedrake would prefer."""
    database = PETSc.Options()
    before = {name: value for name, value in database.getAll().items() if name in parameters}
    try:
        for name in before:
            database[name] = parameters[name]
        yield
    finally:
        for name, value in before.items():
            database[name] = value
