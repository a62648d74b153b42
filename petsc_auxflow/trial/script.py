"""Run a script as Python would, and step in once it has imported Firedrake."""

import importlib.util
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from ..errors import BAD_INPUT

USAGE = """\
Usage: auxflow run [-unchanged] script.py [arguments]

Runs a Firedrake script with AuxFlow on every nonlinear solver in which it finds a viscosity, and
with their own linear solvers. At the end it prints what each solver did, and the options that
make the switch permanent. -unchanged leaves the solvers as they are, for comparison."""


def run_script(words: list[str]) -> int:
    """Carry out `auxflow run`, and return the script's exit status."""
    flag = words[0].lstrip("-").lower() if words and words[0].startswith("-") else None
    words = words[1:] if flag else words
    if flag in ("h", "help"):
        print(USAGE)
        return 0
    if flag not in (None, "unchanged") or not words or not Path(words[0]).is_file():
        fault = f"there is no script {words[0]}" if words else "name a script"
        fault = fault if flag in (None, "unchanged") else f"there is no option -{flag}"
        print(f"auxflow: {fault}. {USAGE.splitlines()[0]}", file=sys.stderr)
        return BAD_INPUT
    sys.argv, sys.path[0] = words, str(Path(words[0]).resolve().parent)
    sys.meta_path.insert(0, waiting := _Waiting(switch=flag is None))
    try:
        runpy.run_path(words[0], run_name="__main__")
    except Exception as error:
        waiting.report()
        _show(error, words[0])
        return 1
    finally:
        waiting.report()
    return 0


def _show(error: Exception, script: str) -> None:
    """Hand an error to the hook that Python would use. Firedrake's ends the other ranks."""
    frames = error.__traceback__
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frames is None or frame.f_code.co_filename == script:
            break
        frames = frames.tb_next
    sys.excepthook(type(error), error.with_traceback(frames), frames)


class _Waiting:
    """An import hook. The script may set up PETSc or MPI in its own way before it imports."""

    def __init__(self, switch: bool) -> None:
        self._switch = switch
        self._ledger: Any = None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "firedrake":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        load = spec and spec.loader.exec_module

        def load_and_watch(module: Any) -> None:
            load(module)
            from .solvers import watch

            self._ledger = watch(self._switch)

        if spec:
            spec.loader.exec_module = load_and_watch
        return spec

    def report(self) -> None:
        """Print the table, once."""
        ledger, self._ledger = self._ledger, None
        if ledger:
            ledger.report()
