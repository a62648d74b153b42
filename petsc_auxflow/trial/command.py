"""`auxflow run`: its words, its one or two runs, and its exit status."""

import sys
import time
import traceback
from pathlib import Path
from typing import Any

from ..errors import BAD_INPUT, NOT_CONVERGED
from .launcher import is_first_rank
from .ledger import Ledger
from .report import advice, side_by_side, table
from .script import Script

USAGE = """\
Usage: auxflow run [-unchanged | -compare] script.py [arguments]

Runs a Firedrake or DOLFINx script with AuxFlow on every nonlinear solver in which it finds a
viscosity, and with their own linear solvers. At the end it prints what each solver did, and the
options that make the switch permanent. -unchanged leaves the solvers as they are. -compare runs the
script twice, with AuxFlow and unchanged, and prints one table, with how far the answers differ."""
_FLAGS = (None, "unchanged", "compare")
_FORWARDING = 1
"""The seconds that mpiexec gets to pass an error on, since an abort discards what it holds."""
_WARNING = (
    "auxflow: the script runs twice, first with AuxFlow and then unchanged, "
    "so it also writes its files twice."
)


def run_script(words: list[str]) -> int:
    """Carry out `auxflow run`, and return the script's exit status."""
    flag = words[0].lstrip("-").lower() if words and words[0].startswith("-") else None
    words = words[1:] if flag else words
    if flag in ("h", "help"):
        print(USAGE)
        return 0
    if flag not in _FLAGS or not words or not Path(words[0]).is_file():
        fault = f"there is no script {words[0]}" if words else "name a script"
        fault = fault if flag in _FLAGS else f"there is no option -{flag}"
        print(f"auxflow: {fault}. {USAGE.splitlines()[0]}", file=sys.stderr)
        return BAD_INPUT
    if flag == "compare":
        return _compare(Script(words))
    return _finish(Script(words).run(ledger := Ledger(switches=flag is None)), ledger)


def _compare(script: Script) -> int:
    """Run a script both ways, in one process, since a rank can start MPI only once.

    AuxFlow goes first, so that warm caches do not flatter it, and the files that stay are those
    of the user's own solvers.
    """
    if is_first_rank():
        print(_WARNING, file=sys.stderr, flush=True)
    ending = script.run(ours := Ledger(switches=True, earlier=Ledger(switches=False)))
    if _ends_all(ending):
        return _finish(ending, ours)
    statuses = {"with AuxFlow": _status_of(ending)}
    del ending  # with its frames
    script.forget()
    ending = script.run(theirs := Ledger(switches=False, earlier=ours))
    if not _ends_all(ending):
        statuses["unchanged"], ending = _status_of(ending), None
    ended = [f"The run {way} ended with status {n}." for way, n in statuses.items() if n]
    _print([*side_by_side(theirs, ours), *ended, *advice(ours)])
    return _end(ending) or statuses["with AuxFlow"]


def _ends_all(ending: BaseException | None) -> bool:
    """Tell whether the user has interrupted, or the other ranks may be waiting for this one."""
    firedrake = sys.modules.get("firedrake")
    if firedrake and isinstance(ending, firedrake.ConvergenceError):
        return False
    if isinstance(ending, Exception):
        world = _world()
        return bool(world and world.size > 1 and getattr(ending, "ierr", 0) != NOT_CONVERGED)
    return ending is not None and not isinstance(ending, SystemExit)


def _status_of(ending: BaseException | None) -> int:
    """Say what has ended a run, and return the exit status that Python would."""
    code = ending.code if isinstance(ending, SystemExit) else ending
    if code is None or isinstance(code, int):
        return code or 0
    if is_first_rank():
        lines = traceback.format_exception(code) if isinstance(code, Exception) else [f"{code}\n"]
        print(*lines, sep="", end="", file=sys.stderr)
    return 1


def _finish(ending: BaseException | None, ledger: Ledger) -> int:
    _print([*table(ledger), *advice(ledger)])
    return _end(ending)


def _end(ending: BaseException | None) -> int:
    """End as Python would, but leave no other rank waiting for this one."""
    if isinstance(ending, Exception):
        sys.excepthook(type(ending), ending, ending.__traceback__)
        if _ends_all(ending):
            sys.stderr.flush()
            time.sleep(_FORWARDING)
            _world().Abort(1)
        return 1
    if ending:
        raise ending
    return 0


def _print(lines: list[str]) -> None:
    if world.rank == 0 if (world := _world()) else is_first_rank():
        print("\n".join(["", *lines]), flush=True)


def _world() -> Any:
    """Return MPI's communicator of all ranks, or None unless the script has started MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None
