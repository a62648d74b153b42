"""Have Firedrake build its kernels sooner. The tests need two thousand, each on a few cells."""

import dataclasses
import fcntl
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

FIREDRAKES = ["-fPIC", "-std=gnu11", "-march=native", "-O3", "-ffast-math"]
"""Its flags for GCC. Under any others, the compiler reads the header as usual."""

OURS = ["-Og", "-w", "-pipe"]


def hasten_compiler():
    """Optimise little, precompile petsc.h, and spare the linker the tables of symbols.

    The linker gets empty libraries that bear PETSc's name, by which the loader finds the real one.
    The folder is a part of each kernel's key in the cache, so it is the same in every run.
    """
    import petsc4py

    root = Path((config := petsc4py.get_config())["PETSC_DIR"])
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "petsc-auxflow")
    folder = cache / f"header-{hashlib.sha256(repr(config).encode()).hexdigest()[:8]}"
    folder.mkdir(parents=True, exist_ok=True)
    includes = [f"-I{root / part / 'include'}" for part in ("", config["PETSC_ARCH"])]
    petsc = (root / config["PETSC_ARCH"] / "lib/libpetsc.so").resolve()
    recipes = {
        "all.h.gch": [*FIREDRAKES, *OURS, *includes, "-c", "-x", "c-header", "all.h"],
        "libpetsc.so": (empty := ["-shared", "-x", "c", os.devnull, f"-Wl,-soname,{petsc}"]),
        "libmpi.so": empty,
    }
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        Path(scratch, "all.h").write_text("#include <complex.h>\n#include <petsc.h>\n")
        for name, words in recipes.items():
            subprocess.run(["mpicc", *words, "-o", name], cwd=scratch, check=True)
        for name in ("all.h", *recipes):  # by renaming, as another run may be reading them
            os.replace(Path(scratch, name), folder / name)
    flags = [*OURS, f"-include {folder / 'all.h'} -L{folder} -Wl,--no-as-needed -nostdlib"]
    os.environ.setdefault("PYOP2_CFLAGS", " ".join(flags))


def hasten_generator():
    """Spare Loopy its checks of Firedrake's code, and work that it repeats."""
    import loopy.check
    import loopy.codegen.control
    from petsctools import get_petscvariables
    from pymbolic.mapper import CachedMapper
    from pymbolic.primitives import Variable
    from pyop2.codegen import loopycompat
    from pyop2.compilation import set_default_compiler

    for check in ("pre_schedule_checks", "pre_codegen_checks", "check_implemented_domains"):
        setattr(loopy.check, check, lambda *given: True)
    simplify, plain = loopy.symbolic.simplify_using_aff, (int, Variable)
    loopy.symbolic.simplify_using_aff = lambda k, i: i if type(i) in plain else simplify(k, i)
    loopycompat.simplify_via_aff = functools.cache(loopycompat.simplify_via_aff)
    loopy.codegen.diverge_callee_entrypoints = lambda unit: unit  # nothing calls a wrapper
    loopy.LoopKernel.__hash__ = lambda kernel: hash(kernel.name)
    CachedMapper.get_cache_key = lambda _, x, *args, **more: (type(x), x, args, *more.items())
    classes = {}  # one of its functions defines a class at each call

    def dataclass(**options):
        def once(new):
            if new.__qualname__ not in classes:
                classes[new.__qualname__] = dataclasses.dataclass(new, **options)
            return classes[new.__qualname__]

        return once

    loopy.codegen.control.dataclass = dataclass
    set_default_compiler(get_petscvariables()["CC"])  # else each kernel runs it twice more


def share_forms():
    """Have ranks compile a form one after another, so that all but the first find it on disk."""
    from firedrake import tsfc_interface

    compile_form = tsfc_interface.tsfc_compile_form

    def in_turn(form, **options):
        with open(os.environ["TESTS_LOCK"], "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_form(form, **options)

    tsfc_interface.tsfc_compile_form = in_turn
