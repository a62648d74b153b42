"""What the command does once PETSc and Firedrake are up."""

import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..petsc.runtime import report
from ..text.files import aligned
from ..text.tables import parse
from .compiler import avoid_wrong_integrals
from .files.output import FILES, require_writers, write_output
from .files.store import Record, prepare_folder
from .files.table import shown, with_error
from .inputs.choices import COMMAND, Command, Options
from .inputs.memory import measure_memory
from .inputs.usage import help_text
from .model.job import Job
from .parallel import on_first_rank
from .run import checked
from .settle import run_job
from .sweeps.sweep import run_sweep
from .sweeps.sweepfile import Sweep


def execute(options: Options, sweep: Sweep | None) -> list[str]:
    """Carry out the command, and return the status of each run."""
    own = {name: options.pop(name) for name in COMMAND if name in options}
    command = Command(**parse(Command, (sweep.output if sweep else {}) | own, ""))
    if command.help:
        PETSc.Sys.Print(help_text())
        return []
    measure_memory()
    avoid_wrong_integrals()
    # PETSC_OPTIONS and .petscrc count too.
    options = {k.lower(): v or "" for k, v in PETSc.Options().getAll().items()} | options
    if sweep is not None:
        return run_sweep(sweep, options, command)
    job, folder = on_first_rank(lambda: _prepare(options, command)), command.output
    for line in _inputs(job):
        PETSc.Sys.Print(line)
    run = run_job(job, MPI.COMM_WORLD, _show_level)
    write_output(folder, job, run, with_record=True)
    PETSc.Sys.Print("\n".join(_summary(run.record, folder)))
    if run.record["reason"] in ("UNBALANCED", "TARGET_NOT_MET"):  # a solver has said its own cause
        report(MPI.COMM_WORLD, f"auxflow: {run.record['cause']}")
    return [run.record["status"]]


def _inputs(job: Job) -> list[str]:
    return [*([f"The mesh has {job.mesh_file}."] if job.mesh_file else []), *job.table_notes]


def _show_level(record: Record) -> None:
    """Print the first result, the dissipation, and some of the results that have not settled."""
    results, unsettled = record["results"], record["unsettled"]
    names = dict.fromkeys([next(iter(results)), "dissipation"])
    line = ", ".join(f"{name} {shown(results[name])}" for name in names)
    if unsettled:
        line += (
            f"; {unsettled[0]}{f' and {len(unsettled) - 1} more' * bool(unsettled[1:])} may change"
        )
    PETSc.Sys.Print(f"With {record['unknowns']:,} unknowns, in {record['seconds']:.1f} s: {line}.")
    sys.stdout.flush()


def _summary(record: Record, folder: Path) -> list[str]:
    rows = [[f"  {name}", *with_error(record, name, 6)] for name in record["results"]]
    shares = {noun: record.get(f"{noun}_balance") for noun in ("mass", "force")}
    balances = [f"{noun} to {share:.0e}" for noun, share in shares.items() if share is not None]
    return [
        f"{record['status']} ({record['reason']}) after {record['iterations']} iterations, "
        f"{record['unknowns']} unknowns. Results are in {folder}",
        *aligned(rows),
        *([f"Balance: {', '.join(balances)}."] if balances else []),
        *(f"Warning: {text}" for text in record["warnings"]),
        *(f"Warning: the option -{name} was not used." for name in record["unused_options"]),
    ]


def _prepare(options: Options, command: Command) -> Job:
    job = checked(Job.of(options))
    if command.plot:
        raise AuxFlowError("-plot needs a -sweep.")
    require_writers("matplotlib", "vtk")
    prepare_folder(command.output)
    is_used = any((command.output / name).exists() for name in ("record.json", *FILES))
    if is_used and not command.overwrite:
        raise AuxFlowError(
            f"{command.output} holds earlier results. Choose another -output, or pass -overwrite."
        )
    return job
