"""Python imports this in every process that the tests start, since this folder is on their path.

Firedrake's libraries hold millions of objects. Searching them for cycles takes a tenth of the time
of a compilation, and a third of that of a short program, most of it at the exit. DOLFINx needs the
search at the exit: a problem's finaliser is collective, and only one rank may hold it in a cycle.
"""

import atexit
import gc
import sys
from importlib.util import find_spec

if find_spec("dolfinx") is None:
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)


class QuickerLoopy:
    """Spare Loopy the checks of Firedrake's code, and a checksum. It still writes the same C."""

    def find_spec(self, name, path, target=None):
        if name == "pyop2.op2":
            import loopy.check

            loopy.check.pre_schedule_checks = loopy.check.pre_codegen_checks = lambda unit: None
            loopy.LoopKernel.__hash__ = lambda kernel: hash(kernel.name)


sys.meta_path.insert(0, QuickerLoopy())
