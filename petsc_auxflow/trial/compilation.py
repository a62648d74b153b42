"""The time that Firedrake spends on kernels, which a later run will find on disk."""

import functools
import importlib
import time
from collections.abc import Callable
from typing import Any

from ..frontends.firedrake.context import COMPILERS


class Compilation:
    """A clock that runs while one of Firedrake's compilers does."""

    def __init__(self) -> None:
        self.seconds = 0.0
        for module_name, name in COMPILERS:
            module = importlib.import_module(module_name)
            setattr(module, name, self._timed(getattr(module, name)))

    def _timed(self, compiler: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(compiler)
        def timed(*arguments: Any, **keywords: Any) -> Any:
            before, start = self.seconds, time.perf_counter()
            try:
                return compiler(*arguments, **keywords)
            finally:  # a compiler that this one has called is not counted twice
                self.seconds = before + time.perf_counter() - start

        return timed
