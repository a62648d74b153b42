"""Spread the runs of a sweep over groups of ranks, and tabulate their results."""

import csv
import io
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..textfiles import aligned
from .arguments import Options
from .job import Command, Job
from .parallel import on_first_rank
from .run import provenance, run_job
from .store import name_for, prepare_folder, read_record, write_atomically, write_record
from .sweepfile import Sweep

_COLUMNS = (
    "status",
    "reason",
    "iterations",
    "linear_iterations",
    "residual",
    "unknowns",
    "seconds",
)


def run_sweep(sweep: Sweep, options: Options, command: Command) -> list[str]:
    """Do the runs that have no result yet, and return the status of all."""
    world, size = MPI.COMM_WORLD, command.ranks_per_run
    if world.size % size:
        raise AuxFlowError(f"-ranks_per_run {size} does not divide the {world.size} ranks.")
    jobs, paths, missing = on_first_rank(lambda: _plan(sweep, options, command))
    group = world.Split(world.rank // size)
    progress = _Progress(len(jobs), [paths[i] for i in missing])
    for index in missing[world.rank // size :: world.size // size]:
        record = _attempt(jobs[index], group)
        if group.rank == 0:
            write_record(paths[index], record)
        progress.show()
    finished = world.Ibarrier()
    while not finished.Test():
        time.sleep(0.2)
        progress.show()
    progress.show()
    return on_first_rank(lambda: _report(sweep, jobs, paths, command.output))


def _plan(
    sweep: Sweep, options: Options, command: Command
) -> tuple[list[Job], list[Path], list[int]]:
    jobs = [Job.of(run) for run in sweep.runs(options)]
    prepare_folder(command.output / "runs")
    paths = [command.output / "runs" / name_for(_identity(job)) for job in jobs]
    first = {path: i for i, path in reversed(list(enumerate(paths)))}
    if command.overwrite:
        for path in first:
            path.unlink(missing_ok=True)
    return jobs, paths, sorted(i for path, i in first.items() if read_record(path) is None)


def _identity(job: Job) -> Any:
    """Return what decides a run's result. Options that only print are left out."""
    printing = ("monitor", "view", "converged_reason", "options_left")
    options = {k: v for k, v in job.options.items() if not any(word in k for word in printing)}
    return options | ({"mesh": job.mesh_file.digest} if job.mesh_file else {})


def _attempt(job: Job, comm: Any) -> dict[str, Any]:
    try:
        record = run_job(job, comm)[0]
    except (PETSc.Error, AuxFlowError) as error:
        record = {"status": "error", "reason": one_line(error), **provenance(job)}
    PETSc.garbage_cleanup(comm)
    return record


def one_line(error: BaseException) -> str:
    """Return the cause of an error that has passed through PETSc."""
    while isinstance(error, PETSc.Error) and error.__cause__:
        error = error.__cause__
    line = str(error).strip().splitlines()[-1]
    return line.partition("] ")[2] if isinstance(error, PETSc.Error) and "] " in line else line


class _Progress:
    """A bar on the first rank, which counts result files and so needs no messages."""

    def __init__(self, total: int, awaited: list[Path]) -> None:
        self._total, self._awaited, self._shown = total, awaited, -1
        self.show()

    def show(self) -> None:
        if MPI.COMM_WORLD.rank:
            return
        # Each group works through its runs in order, so only the first few can have appeared.
        front = 64 * MPI.COMM_WORLD.size
        while (left := [p for p in self._awaited[:front] if not p.exists()]) != self._awaited[
            :front
        ]:
            self._awaited[:front] = left
        done = self._total - len(self._awaited)
        if done != self._shown:
            self._shown, filled = done, 30 * done // self._total
            end = "\r" if sys.stderr.isatty() and done < self._total else "\n"
            print(
                f"[{'#' * filled:-<30}] {done}/{self._total} runs",
                end=end,
                file=sys.stderr,
                flush=True,
            )


def _report(sweep: Sweep, jobs: list[Job], paths: list[Path], folder: Path) -> list[str]:
    rows: list[list[Any]] = [[*sweep.axes, *_COLUMNS, "record"]]
    for job, path in zip(jobs, paths, strict=True):
        record = read_record(path) or {"status": "error", "reason": "the result file is missing"}
        record["residual"] = (record.get("residuals") or [None])[-1]
        values = [job.options[name] for name in sweep.axes]
        rows.append([*values, *(record.get(name) for name in _COLUMNS), f"runs/{path.name}"])
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    target = _keep_earlier(folder / "results.csv", text.getvalue())
    write_atomically(target, text.getvalue())
    cells = [
        [f"{v:.3g}" if isinstance(v, float) else "-" if v is None else str(v) for v in row[:-1]]
        for row in rows
    ]
    print("\n".join(aligned(cells)))
    print(f"Wrote {target}")
    return [row[len(sweep.axes)] for row in rows[1:]]


def _keep_earlier(path: Path, text: str) -> Path:
    """Move aside a table that differs from the new one."""
    if path.exists() and path.read_bytes() != text.encode():
        number = 1
        while (backup := path.with_suffix(f".{number}.csv")).exists():
            number += 1
        path.rename(backup)
        print(f"The earlier table is now {backup}")
    return path
