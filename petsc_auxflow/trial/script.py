"""Run a script as Python would, and step in once it has imported Firedrake or DOLFINx."""

import builtins
import gc
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from ..forms.callers import LIBRARIES
from .ledger import Ledger

HOSTS = ("firedrake", "dolfinx")
"""The libraries whose solvers can be switched."""


class Script:
    """A script with its arguments, which can be run more than once in this process."""

    def __init__(self, words: list[str]) -> None:
        self._words, self._start = words, os.getcwd()
        self._file = os.path.join(self._start, words[0])
        self._folder = Path(self._file).resolve().parent
        self._path = [str(self._folder), *sys.path[1:]]
        self._ledger = Ledger(switches=False)
        sys.meta_path.insert(0, _Waiting(self._watch))

    def run(self, ledger: Ledger) -> BaseException | None:
        """Fill a ledger, and return whatever the script raised."""
        self._ledger, sys.argv, sys.path[:] = ledger, list(self._words), self._path
        # runpy would put back the old main module, and change sys.argv.
        module, loader = ModuleType("__main__"), SourceFileLoader("__main__", self._file)
        vars(module).update(__file__=self._file, __loader__=loader, __builtins__=builtins)
        sys.modules["__main__"] = module
        try:
            exec(compile(loader.get_data(self._file), self._file, "exec"), vars(module))
        except BaseException as error:
            return error.with_traceback(error.__traceback__ and error.__traceback__.tb_next)
        return None

    def forget(self) -> None:
        """Drop the user's modules, with the files that they hold open, and what libraries kept."""
        for name in [*filter(self.owns, list(sys.modules))]:
            del sys.modules[name]
        os.chdir(self._start)
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
        if "firedrake" in sys.modules:
            from ..frontends.firedrake.context import start_anew

            start_anew()
        gc.collect()

    def owns(self, name: str) -> bool:
        """Tell whether a module is the script, or one that it has imported from beside itself."""
        module, place = sys.modules.get(name), self._folder.joinpath(*name.split("."))
        if type(module) is not ModuleType or name.partition(".")[0] in LIBRARIES:
            return False
        return vars(module).get("__file__") in (self._file, f"{place}.py", f"{place}/__init__.py")

    def _watch(self, library: str) -> None:
        module = importlib.import_module(f".with_{library}", __package__)
        module.watch(lambda: self._ledger, self.owns)


class _Waiting:
    """An import hook. The script may set up PETSc or MPI in its own way before it imports."""

    def __init__(self, then: Callable[[str], None]) -> None:
        self._then = then

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Stay in place until a library is loaded, since a script may only ask if it is there."""
        if name not in HOSTS:
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec: Any = next(filter(None, (f.find_spec(name, path, target) for f in others)), None)
        load = spec and spec.loader.exec_module

        def load_and_go_on(module: ModuleType) -> None:
            load(module)
            sys.meta_path.remove(self)
            self._then(name)

        if spec:
            spec.loader.exec_module = load_and_go_on
        return spec
