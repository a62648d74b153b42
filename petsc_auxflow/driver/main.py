"""The entry point of the `auxflow` command."""

import importlib.util
import os
import sys
import traceback
from pathlib import Path

from ..errors import AuxFlowError
from ..trial.script import run_script
from .arguments import petsc_words, read_arguments
from .sweepfile import Sweep

CONVERGED, CRASHED, BAD_INPUT, DIVERGED = 0, 1, 2, 3


def main() -> int:
    """Run the command, and return its exit status."""
    if importlib.util.find_spec("firedrake") is None:
        print("auxflow: Firedrake is not installed in this environment.", file=sys.stderr)
        return BAD_INPUT
    if sys.argv[1:2] == ["run"]:
        return run_script(sys.argv[2:])
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    from mpi4py import MPI

    from .parallel import on_first_rank

    try:
        options = on_first_rank(lambda: read_arguments(sys.argv[1:] or ["-help"]))
        name = None if "help" in options else options.get("sweep")
        sweep = on_first_rank(lambda: Sweep.read(Path(name).expanduser())) if name else None
        # PETSc reads the command line itself, so it must see the decoded options files.
        sys.argv[1:] = petsc_words(options)
        import firedrake  # noqa: F401

        from .command import execute

        statuses = execute(options, sweep)
    except AuxFlowError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"auxflow: {error}", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Barrier()  # mpiexec kills the others when one rank exits
        return BAD_INPUT
    except Exception:
        traceback.print_exc()
        if MPI.COMM_WORLD.size > 1:
            MPI.COMM_WORLD.Abort(CRASHED)  # the others may be waiting for this rank
        return CRASHED
    sys.stdout.flush()
    MPI.COMM_WORLD.Barrier()
    return BAD_INPUT if "error" in statuses else DIVERGED if "diverged" in statuses else CONVERGED
