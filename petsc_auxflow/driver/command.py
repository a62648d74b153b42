"""What the command does once PETSc and Firedrake are up."""

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..tables import parse
from ..textfiles import aligned
from .choices import COMMAND, Command, Options
from .job import Job
from .output import FILES, require_writers, write_output
from .parallel import on_first_rank
from .run import run_job
from .store import prepare_folder, write_record
from .sweep import run_sweep
from .sweepfile import Sweep
from .table import shown
from .usage import help_text


def execute(options: Options, sweep: Sweep | None) -> list[str]:
    """Carry out the command, and return the status of each run."""
    own = {name: options.pop(name) for name in COMMAND if name in options}
    command = Command(**parse(Command, (sweep.output if sweep else {}) | own, ""))
    if command.help:
        PETSc.Sys.Print(help_text())
        return []
    # PETSC_OPTIONS and .petscrc count too.
    options = {k.lower(): v or "" for k, v in PETSc.Options().getAll().items()} | options
    if sweep is not None:
        return run_sweep(sweep, options, command)
    job, folder = on_first_rank(lambda: _prepare(options, command)), command.output
    run = run_job(job, MPI.COMM_WORLD)
    record = run.record
    on_first_rank(lambda: (folder / "record.json").unlink(missing_ok=True))
    write_output(folder, job, run)
    on_first_rank(lambda: write_record(folder / "record.json", record))
    lines = [
        f"{record['status']} ({record['reason']}) after {record['iterations']} iterations, "
        f"{record['unknowns']} unknowns. Results are in {folder}",
        *([f"The mesh has {job.mesh_file}."] if job.mesh_file else []),
        *aligned([[f"  {name}", shown(value, 6)] for name, value in record["results"].items()]),
        *(f"Warning: the option -{name} was not used." for name in record["unused_options"]),
    ]
    PETSc.Sys.Print("\n".join(lines))
    return [record["status"]]


def _prepare(options: Options, command: Command) -> Job:
    job = Job.of(options)
    if command.plot:
        raise AuxFlowError("-plot needs a -sweep.")
    require_writers("matplotlib", "vtk")
    prepare_folder(command.output)
    if not command.overwrite and any(
        (command.output / n).exists() for n in ("record.json", *FILES)
    ):
        raise AuxFlowError(
            f"{command.output} holds earlier results. Choose another -output, or pass -overwrite."
        )
    return job
