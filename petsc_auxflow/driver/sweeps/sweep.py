"""Spread the runs of a sweep over groups of ranks, and report their results."""

import sys
import time
from collections import Counter
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from ...errors import AuxFlowError, suggestion
from ..files.folder import Folder
from ..files.migration import edition_of, warnings_of_age
from ..files.output import require_writers, write_output
from ..files.store import Record, prepare_folder, read_record, write_record
from ..files.table import COUNTS, plot_table, print_table, with_error, write_csv
from ..inputs.choices import Command, Options
from ..model.job import Job
from ..parallel import Fatal, all_arrive, cause_of, is_full_disk, on_first_rank, one_line
from ..reports.results import result_names
from ..run import checked, provenance
from ..settle import run_job
from .identity import record_path
from .progress import ProgressBar
from .sweepfile import Sweep

_BALANCES = ("mass_balance", "force_balance")
_MOST_SAID = 5
"""Different warnings of a sweep's runs that are printed."""


def run_sweep(sweep: Sweep, options: Options, command: Command) -> list[str]:
    """Do the runs that have no result yet, and return the status of all."""
    world, size = MPI.COMM_WORLD, command.ranks_per_run
    if world.size % size:
        raise AuxFlowError(f"-ranks_per_run {size} does not divide the {world.size} ranks.")
    jobs, paths, missing = on_first_rank(lambda: _plan(sweep, options, command))
    group = world.Split(world.rank // size)
    failing, progress = group.Dup(), ProgressBar(len(jobs), [paths[i] for i in missing])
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
    progress.close()
    return on_first_rank(lambda: _report(sweep, jobs, paths, command))


def _plan(
    sweep: Sweep, options: Options, command: Command
) -> tuple[list[Job], list[Path], list[int]]:
    jobs, folder = [checked(Job.of(run)) for run in sweep.runs(options)], command.output / "runs"
    _plotted(command.plot, sweep, jobs)
    draws = bool(command.plot or command.fields)
    require_writers(*["matplotlib"] * draws, *["vtk"] * command.fields)
    prepare_folder(folder)
    paths = [
        record_path(job, list(map(job.name_of, sweep.varied)), folder, afresh=command.overwrite)
        for job in jobs
    ]
    first = {path: i for i, path in reversed(list(enumerate(paths)))}
    if command.overwrite:
        for path in first:
            path.unlink(missing_ok=True)
    return jobs, paths, sorted(i for path, i in first.items() if _is_due(path, command))


def _plotted(names: tuple[str, ...], sweep: Sweep, jobs: list[Job]) -> tuple[str, ...]:
    """Return the columns that some names stand for, in any letter case that is unambiguous."""
    if names and not sweep.axes:
        raise AuxFlowError("-plot needs a list in the sweep file.")
    known = [*_result_columns(jobs), *COUNTS] if names else []
    names = tuple(name if name in known else name.lower() for name in names)
    for name in names:
        if name not in known:
            raise AuxFlowError(f"-plot {name}: there is no such result. {suggestion(name, known)}")
    return names


def _is_due(path: Path, command: Command) -> bool:
    if (record := read_record(path)) is None:
        return True
    kept = "fields" in record and _fields_of(path).exists()
    return command.fields and record["status"] != "error" and not kept


def _fields_of(record: Path) -> Path:
    return record.parents[1] / "fields" / record.stem


def _attempt(job: Job, fields: Path | None, comm: MPI.Comm, failing: MPI.Comm) -> Record:
    """Return a run's record, which is of its error if all its ranks have one."""
    try:
        run = run_job(job, comm)
        record = run.record
        if fields:
            write_output(fields, job, run, with_record=False)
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
    lost: Record = {"status": "error", "reason": "the result file is missing", "results": {}}
    records, folder = [read_record(path) or lost for path in paths], Folder(command.output)
    varied = {jobs[0].name_of(name): name for name in sweep.varied}
    rows = [
        record
        | record.get("results", {})
        | {f"{name}_error": error for name, error in record.get("errors", {}).items()}
        | {"residual": (record.get("residuals") or [None])[-1], "record": f"runs/{path.name}"}
        | {"edition": edition_of(record), "unsettled": " ".join(record.get("unsettled", ()))}
        | {name: job.options[job.name_of(typed)] for name, typed in varied.items()}
        for job, path, record in zip(jobs, paths, records, strict=True)
    ]
    solver, results = ["status", "reason", *COUNTS], _result_columns(jobs)
    ends = ["", *["_error"] * any("errors" in record for record in records)]
    columns = [*varied, *solver, "record", *(name + end for name in results for end in ends)]
    columns += [*["fields"] * command.fields, *_BALANCES, "unsettled", "edition"]
    written = write_csv(folder, list(dict.fromkeys(columns)), rows)
    print_table(list(varied), [*solver, *_BALANCES], rows)
    keys = [*varied, *["edition"] * (len({row["edition"] for row in rows}) > 1)]
    texts = [
        row
        | {
            name: " ".join(with_error(record, name, 4)).strip()
            for name in record.get("results", ())
        }
        for row, record in zip(rows, records, strict=True)
    ]
    print_table(keys, results, texts)
    for line in dict.fromkeys(line for job in jobs for line in job.table_notes):
        print(line)
    print(f"Wrote {written}")
    if command.plot:
        axes = [list(map(jobs[0].name_of, axis[0])) for axis in sweep.axes]
        names = _plotted(command.plot, sweep, jobs)
        written = folder.write("results.png", lambda path: plot_table(path, names, axes, rows))
        print(f"Wrote {written}")
    for warning in _warnings(jobs, records):
        print(f"Warning: {warning}", file=sys.stderr)
    return [record["status"] for record in records]


def _warnings(jobs: list[Job], records: list[Record]) -> list[str]:
    pairs = list(zip(jobs, records, strict=True))
    judged = [(job, r["unused_options"]) for job, r in pairs if "unused_options" in r]
    names = dict.fromkeys(name for _, unused in judged for name in unused)
    warnings = [
        f"the option -{name} was not used."
        for name in names
        if all(name in unused or name not in job.solver_options for job, unused in judged)
        if any(name in job.options for job in jobs)
    ]
    said = Counter(text for record in records for text in record.get("warnings", ()))
    warnings += [f"in {count} of the runs, {text}" for text, count in said.most_common(_MOST_SAID)]
    if len(said) > _MOST_SAID:
        warnings.append(f"the records hold {len(said) - _MOST_SAID} more warnings.")
    return warnings + warnings_of_age(pairs)
