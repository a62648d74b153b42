"""The entry point of the `auxflow` command."""

import importlib.util
import os
import sys
import traceback
from pathlib import Path
from typing import Any

from ..errors import BAD_INPUT, CONVERGED, CRASHED, DIVERGED, AuxFlowError
from ..trial.command import run_script
from ..trial.launcher import is_first_rank
from ..trial.script import HOSTS
from .inputs.arguments import petsc_words, read_arguments
from .inputs.usage import help_text
from .sweeps.sweepfile import Sweep


def main() -> int:
    """Run the command, and return its exit status."""
    words = sys.argv[1:] or ["-help"]
    if words[0] != "run" and {"-h", "-help", "--help"} & {word.lower() for word in words}:
        if is_first_rank():  # starting MPI to ask would take too long
            print(help_text())
        return CONVERGED
    if words[0] == "run" and any(map(importlib.util.find_spec, HOSTS)):
        return run_script(words[1:])
    if importlib.util.find_spec("firedrake") is None:
        needed = "Firedrake is not installed in this environment"
        needed += ", nor DOLFINx" if words[0] == "run" else ""
        print(f"auxflow: {needed}.", file=sys.stderr)
        return BAD_INPUT
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    from mpi4py import MPI

    failing = MPI.COMM_WORLD.Dup()
    try:
        statuses = _execute(words)
        sys.stdout.flush()
    except Exception as error:
        return _fail(error, failing)
    MPI.COMM_WORLD.Barrier()
    return BAD_INPUT if "error" in statuses else DIVERGED if "diverged" in statuses else CONVERGED


def _execute(words: list[str]) -> list[str]:
    from .parallel import on_first_rank

    options = on_first_rank(lambda: read_arguments(words))
    name = None if "help" in options else options.get("sweep")
    sweep = on_first_rank(lambda: Sweep.read(Path(name).expanduser())) if name else None
    # PETSc reads the command line itself, so it must see the decoded options files.
    sys.argv[1:] = petsc_words(options)
    import firedrake  # noqa: F401

    from ..petsc.runtime import check_petsc

    check_petsc()
    from .command import execute

    return execute(options, sweep)


def _fail(error: Exception, comm: Any) -> int:
    """Print an error once. If other ranks do not have it, they may be waiting: end them."""
    from .parallel import all_arrive, cause_of, is_petscs, one_line

    cause = cause_of(error)
    expected = isinstance(cause, AuxFlowError | OSError | MemoryError) or is_petscs(cause)
    status, together = BAD_INPUT if expected else CRASHED, all_arrive(comm)
    if comm.rank == 0 or not together:
        if expected:
            print(f"auxflow: {one_line(error)}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
    if not together:
        comm.Abort(status)
    comm.Barrier()  # mpiexec kills the others when one rank exits
    return status
