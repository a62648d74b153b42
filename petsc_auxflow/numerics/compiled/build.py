"""Build kernels as shared libraries, and keep them on disk.

A module's name is a digest of its source and of the processor, and its file appears whole or not at
all. So any number of ranks and of unlike machines can share the folder.
"""

import fcntl
import functools
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import cffi
import numpy as np

_TARGET = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
_FLAGS = "-shared", "-fPIC", "-O2", "-w", "-fopenmp-simd", "-fno-math-errno", _TARGET
_LANES = Path(__file__).with_name("lanes.h")
_TYPES = {"float64": "double[]", "int32": "int[]", "int64": "long[]", "uint64": "size_t[]"}


class Unbuilt(Exception):
    """There is no compiler, or no folder to write to. The text says which."""


class Module:
    """Compiled functions. Each takes numbers and arrays, whose types cffi checks."""

    def __init__(self, path: Path, source: str) -> None:
        self._ffi = _declared(*re.findall(r"(?m)^EXPORT ([^{]*)\{", source))
        self._functions = self._ffi.dlopen(str(path))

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
def _declared(*functions: str) -> cffi.FFI:
    (ffi := cffi.FFI()).cdef("".join(f"{function};" for function in functions))
    return ffi


@functools.cache
def _found(source: str, home: Path) -> Module | str:
    """A failure is remembered too, so that it is met once."""
    source = _LANES.read_text() + source
    identity = source, _FLAGS, processor(), platform.libc_ver()
    path = home / f"auxflow_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.so"
    try:
        if not path.exists():
            compile_to(path, source)
        return Module(path, source)
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        said = getattr(error, "stderr", b"").decode(errors="replace").strip() or str(error)
        return f"no kernel could be built ({said.splitlines()[0]})"


def compile_to(path: Path, source: str) -> None:
    """Build a library, unless another process does so first."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):  # where there are no locks, ranks only repeat each other's work
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=path.parent) as work:
                made = Path(work, path.name)
                words = [*compiler, *_FLAGS, "-xc", "-", "-o", str(made), "-lm"]
                subprocess.run(words, input=source.encode(), capture_output=True, check=True)
                made.replace(path)
        Path(lock.name).unlink(missing_ok=True)
