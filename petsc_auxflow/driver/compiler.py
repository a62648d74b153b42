"""Keep Firedrake's kernels from an optimisation that gives wrong integrals."""

from petsctools import get_petscvariables
from pyop2.compilation import LinuxGnuCompiler, sniff_compiler
from pyop2.configuration import configuration

_FIRST_FAULTY_GCC = 15
"""GCC 15.3 and 16.2 give wrong cell means of a vector, under Firedrake's own flags."""


def avoid_wrong_integrals() -> None:
    """Turn off the vectoriser where it is at fault. This is collective."""
    kind = sniff_compiler(get_petscvariables()["CC"])
    version = kind.keywords["version"]
    if kind.func is LinuxGnuCompiler and version and version.major >= _FIRST_FAULTY_GCC:
        configuration["cflags"] += " -fno-tree-vectorize"
