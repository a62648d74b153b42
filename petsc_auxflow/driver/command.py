"""What the command does once PETSc and Firedrake are up."""

import dataclasses
import shutil
import textwrap
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from .. import options as table
from ..errors import AuxFlowError
from ..laws.catalogue import BY_NAME
from ..presets import preset_names
from .arguments import COMMAND, Options, is_for_problem
from .cases import CASES
from .job import Choices, Command, Job
from .output import require_writers, write_fields
from .parallel import on_first_rank
from .plots import write_plot
from .run import run_job
from .store import prepare_folder, write_record
from .sweep import one_line, run_sweep
from .sweepfile import Sweep

_FILES = ("record.json", "solution.pvd", "solution", "convergence.png")
_USAGE = """\
Solve -div(mu(|Du|^2) Du) = f, or the Stokes problem with that stress, by AuxFlow.

  mpiexec -n 2 auxflow -case l_shape -law_p 100 -preset gamg -snes_monitor
  auxflow -mesh pipe.msh -law power -law_p 1.5 -load 1 -dirichlet_wall 0
  mpiexec -n 8 auxflow -sweep study.toml -ranks_per_run 2
  auxflow run script.py      (tries AuxFlow on a Firedrake script: see auxflow run -help)

PETSc's options (-snes_*, -ksp_*, -pc_*, -options_file, -log_view) work as usual.
The exit status is 0 if all converged, 2 for bad input, and 3 if a solve diverged."""


def execute(options: Options, sweep: Sweep | None) -> list[str]:
    """Carry out the command, and return the status of each run."""
    command = Command(
        **table.parse(Command, {k: options.pop(k) for k in COMMAND if k in options}, "")
    )
    if command.help:
        PETSc.Sys.Print(help_text())
        return []
    # PETSC_OPTIONS and .petscrc count too.
    options = {k.lower(): v or "" for k, v in PETSc.Options().getAll().items()} | options
    if sweep is not None:
        return run_sweep(sweep, options, command)
    job = on_first_rank(lambda: _prepare(options, command))
    try:
        record, model, solver = run_job(job, MPI.COMM_WORLD)
    except PETSc.Error as error:
        raise AuxFlowError(one_line(error)) from error
    folder = command.output
    on_first_rank(lambda: _clear(folder))
    write_fields(folder / "solution.pvd", model, solver)
    on_first_rank(lambda: write_plot(folder / "convergence.png", record))
    on_first_rank(lambda: write_record(folder / "record.json", record))
    PETSc.Sys.Print(
        f"{record['status']} ({record['reason']}) after {record['iterations']} iterations, "
        f"{record['unknowns']} unknowns. Results are in {folder}"
    )
    database = PETSc.Options()
    for name in database.getAll():
        used_at_exit = name.startswith(("log_", "options_", "memory_", "malloc_"))
        if not (database.used(name) or used_at_exit or is_for_problem(name)):
            PETSc.Sys.Print(f"Warning: the option -{name} was not used.")
    return [record["status"]]


def _prepare(options: Options, command: Command) -> Job:
    job = Job.of(options)
    require_writers()
    prepare_folder(command.output)
    if not command.overwrite and any((command.output / name).exists() for name in _FILES):
        raise AuxFlowError(
            f"{command.output} holds earlier results. Choose another -output, or pass -overwrite."
        )
    return job


def _clear(folder: Path) -> None:
    """Remove an earlier run's files, which may be from another number of ranks."""
    (folder / "record.json").unlink(missing_ok=True)
    for piece in (folder / "solution").glob("solution_*vtu"):
        piece.unlink()


def help_text() -> str:
    """Return the answer to -help."""
    dirichlet = (
        "  -dirichlet_<tag> <expression>: The value of u on a boundary tag, a physical name, or "
        "all. Expressions are in x, y and z; a vector has commas between its components."
    )
    laws = [
        f"  {name}: "
        + ", ".join(
            f.name.lower() + ("" if f.default is dataclasses.MISSING else f"={f.default:g}")
            for f in dataclasses.fields(law)
        )
        for name, law in BY_NAME.items()
    ]
    sections = {
        "Problem": [*table.help_lines(Choices, ""), dirichlet],
        "Results": table.help_lines(Command, ""),
        "Solver": table.help_lines(table.Settings, table.STEM)[:-2],
        "Cases": [f"  {name}: {case.summary}" for name, case in CASES.items()],
        "Laws and their parameters": laws,
        "Presets": ["  " + ", ".join(preset_names())],
    }
    width = min(shutil.get_terminal_size().columns, 100)
    lines = [_USAGE]
    for title, rows in sections.items():
        lines += [
            "",
            f"{title}:",
            *(textwrap.fill(r, width, subsequent_indent=" " * 6) for r in rows),
        ]
    return "\n".join(lines)
