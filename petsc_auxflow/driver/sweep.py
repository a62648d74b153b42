"""Spread the runs of a sweep over groups of ranks, and report their results."""

import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import AuxFlowError, suggestion
from .choices import Command, Options
from .identity import had_other_order, record_path
from .job import Job
from .output import require_writers, write_output
from .parallel import Fatal, all_arrive, cause_of, is_full_disk, on_first_rank, one_line
from .progress import Progress
from .results import result_names
from .run import provenance, run_job
from .store import prepare_folder, read_record, write_record
from .sweepfile import Sweep
from .table import COUNTS, plot_table, print_table, write_csv


def run_sweep(sweep: Sweep, options: Options, command: Command) -> list[str]:
    """Do the runs that have no result yet, and return the status of all."""
    world, size = MPI.COMM_WORLD, command.ranks_per_run
    if world.size % size:
        raise AuxFlowError(f"-ranks_per_run {size} does not divide the {world.size} ranks.")
    jobs, paths, missing = on_first_rank(lambda: _plan(sweep, options, command))
    group = world.Split(world.rank // size)
    failing, progress = group.Dup(), Progress(len(jobs), [paths[i] for i in missing])
    for index in missing[world.rank // size :: world.size // size]:
        fields = _fields_of(paths[index]) if command.fields else None
        record = _attempt(jobs[index], fields, group, failing)
        if group.rank == 0:
            write_record(paths[index], record)
        progress.show()
    finished = world.Ibarrier()
    while not finished.Test():
        time.sleep(0.2)
        progress.show()
    progress.show()
    return on_first_rank(lambda: _report(sweep, jobs, paths, command))


def _plan(
    sweep: Sweep, options: Options, command: Command
) -> tuple[list[Job], list[Path], list[int]]:
    jobs, folder = [Job.of(run) for run in sweep.runs(options)], command.output / "runs"
    _check_plot(command.plot, sweep, jobs)
    require_writers(
        *["matplotlib"] * bool(command.plot or command.fields), *["vtk"] * command.fields
    )
    prepare_folder(folder)
    paths = [record_path(job, sweep.varied, folder, afresh=command.overwrite) for job in jobs]
    first = {path: i for i, path in reversed(list(enumerate(paths)))}
    if command.overwrite:
        for path in first:
            path.unlink(missing_ok=True)
    return jobs, paths, sorted(i for path, i in first.items() if _is_due(path, command))


def _check_plot(names: tuple[str, ...], sweep: Sweep, jobs: list[Job]) -> None:
    if names and not sweep.axes:
        raise AuxFlowError("-plot needs a list in the sweep file.")
    for name in names:
        if name not in (known := [*_result_columns(jobs), *COUNTS]):
            raise AuxFlowError(f"-plot {name}: there is no such result. {suggestion(name, known)}")


def _is_due(path: Path, command: Command) -> bool:
    if (record := read_record(path)) is None:
        return True
    kept = "fields" in record and _fields_of(path).exists()
    return command.fields and record["status"] != "error" and not kept


def _fields_of(record: Path) -> Path:
    return record.parents[1] / "fields" / record.stem


def _attempt(job: Job, fields: Path | None, comm: Any, failing: Any) -> dict[str, Any]:
    """Return a run's record, which is of its error if all its ranks have one."""
    try:
        run = run_job(job, comm)
        record = run.record
        if fields:
            write_output(fields, job, run)
            record["fields"] = f"fields/{fields.name}"
    except Exception as error:
        if isinstance(error, Fatal) or is_full_disk(cause_of(error)) or not all_arrive(failing):
            raise
        record = {"status": "error", "reason": one_line(error), **provenance(job), "results": {}}
    PETSc.garbage_cleanup(comm)
    return record


def _result_columns(jobs: list[Job]) -> list[str]:
    return list(dict.fromkeys(name for job in jobs for name in result_names(job)))


def _report(sweep: Sweep, jobs: list[Job], paths: list[Path], command: Command) -> list[str]:
    lost: dict[str, Any] = {
        "status": "error",
        "reason": "the result file is missing",
        "results": {},
    }
    records, varied = [read_record(path) or lost for path in paths], sweep.varied
    rows = [
        record
        | record.get("results", {})
        | {"residual": (record.get("residuals") or [None])[-1], "record": f"runs/{path.name}"}
        | {name: job.options[name] for name in varied}
        for job, path, record in zip(jobs, paths, records, strict=True)
    ]
    solver, results = ["status", "reason", *COUNTS], _result_columns(jobs)
    columns = [*varied, *solver, "record", *results, *["fields"] * command.fields]
    write_csv(written := command.output / "results.csv", columns, rows)
    print_table(varied, solver, rows)
    print_table(varied, results, rows)
    print(f"Wrote {written}")
    if command.plot:
        axes = [list(axis[0]) for axis in sweep.axes]
        plot_table(written := command.output / "results.png", command.plot, axes, rows)
        print(f"Wrote {written}")
    for warning in _warnings(jobs, records):
        print(f"Warning: {warning}", file=sys.stderr)
    return [record["status"] for record in records]


def _warnings(jobs: list[Job], records: list[dict[str, Any]]) -> list[str]:
    pairs = list(zip(jobs, records, strict=True))
    judged = [(job, r["unused_options"]) for job, r in pairs if "unused_options" in r]
    names = dict.fromkeys(name for _, unused in judged for name in unused)
    warnings = [
        f"the option -{name} was not used."
        for name in names
        if all(name in unused or name not in job.solver_options for job, unused in judged)
        if any(name in job.options for job in jobs)
    ]
    if old := sum("results" not in record for record in records):
        swapped = any(had_other_order(record, job) for job, record in pairs)
        warnings.append(
            f"an earlier release stored {old} of these runs, with no results"
            + ", and let a listed boundary value win at every corner" * swapped
            + ". -overwrite repeats them."
        )
    return warnings
