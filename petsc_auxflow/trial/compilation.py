"""The time that a library spends on kernels, which a later run will find on disk."""

import functools
import importlib
import time
from collections.abc import Callable, Iterable

from ..numerics.compiled import build


class Compilation:
    """A clock that runs while a compiler does."""

    def __init__(self, compilers: Iterable[tuple[str, str]]) -> None:
        """Each is the name of a module, and of a function in it. Our own is timed too."""
        self.seconds = 0.0
        for module_name, name in (*compilers, (build.__name__, "compile_to")):
            module = importlib.import_module(module_name)
            setattr(module, name, self._timed(getattr(module, name)))

    def _timed(self, compiler: Callable[..., object]) -> Callable[..., object]:
        @functools.wraps(compiler)
        def timed(*arguments: object, **keywords: object) -> object:
            before, start = self.seconds, time.perf_counter()
            try:
                return compiler(*arguments, **keywords)
            finally:  # a compiler that this one has called is not counted twice
                self.seconds = before + time.perf_counter() - start

        return timed
