"""Build kernels with cffi, and keep them on disk.

A module's name is a digest of its source and of the processor, and its file appears whole or not at
all. So any number of ranks and of unlike machines can share the folder.
"""

import fcntl
import functools
import hashlib
import importlib.util
import os
import platform
import re
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_TARGET = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
_FLAGS = "-O2", "-g0", "-w", "-fopenmp-simd", "-fno-math-errno", "-fno-wrapv", _TARGET
_LANES = Path(__file__).with_name("lanes.h")
_TYPES = {"float64": "double[]", "int32": "int[]", "int64": "long[]", "uint64": "size_t[]"}


class Unbuilt(Exception):
    """There is no compiler, or no folder to write to. The text says which."""


class Module:
    """Compiled functions. Each takes numbers and arrays, whose types cffi checks."""

    def __init__(self, extension: Any) -> None:
        self._ffi, self._functions = extension.ffi, extension.lib

    def call(self, name: str, *arguments: Any) -> Any:
        """Call one."""
        given = (
            self._ffi.from_buffer(_types()[a.dtype], a) if isinstance(a, np.ndarray) else a
            for a in arguments
        )
        return getattr(self._functions, name)(*given)


def module_of(source: str) -> Module:
    """Return the functions that are marked EXPORT in some C, or raise `Unbuilt`."""
    if isinstance(found := _found(source, folder()), str):
        raise Unbuilt(found)
    return found


def folder() -> Path:
    """Return where kernels are kept."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("AUXFLOW_CACHE") or caches / "petsc-auxflow").absolute() / "kernels"


@functools.cache
def processor() -> str:
    """Describe this machine's instructions. Without Linux, its name must do."""
    if platform.system() != "Linux":
        return platform.node()
    with open("/proc/cpuinfo") as cores:
        first = cores.read(8192).partition("\n\n")[0]
    return str(re.findall(r"(?m)^(?:model|cpu\s*:|flags|Features|CPU (?:impl|part)|isa).*", first))


@functools.cache
def _types() -> dict[np.dtype[Any], str]:
    return {np.dtype(name): kind for name, kind in _TYPES.items()}


@functools.cache
def _found(source: str, home: Path) -> Module | str:
    """A failure is remembered too, so that it is met once."""
    source = _LANES.read_text() + source
    identity = source, _FLAGS, processor(), platform.libc_ver()
    name = f"auxflow_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"
    path = home / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    try:
        if not path.exists():
            compile_to(path, name, source)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        return Module(importlib.util.module_from_spec(spec))
    except Exception as error:  # cffi, setuptools and the system each have errors of their own
        return f"no kernel could be built ({str(error).strip().splitlines()[0]})"


def compile_to(path: Path, name: str, source: str) -> None:
    """Build a module, unless another process does so first."""
    import cffi

    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):  # where there are no locks, ranks only repeat each other's work
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            builder = cffi.FFI()
            builder.cdef("".join(f"{f};" for f in re.findall(r"(?m)^EXPORT ([^{]*)\{", source)))
            builder.set_source(name, source, libraries=["m"], extra_compile_args=[*_FLAGS])
            with tempfile.TemporaryDirectory(dir=path.parent) as work:
                os.replace(builder.compile(work), path)
        Path(lock.name).unlink(missing_ok=True)
