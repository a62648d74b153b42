"""Python imports this in every process that the tests start, since this folder is on their path.

Firedrake's libraries hold millions of objects. Searching them for cycles takes a tenth of the time
of a compilation, and a third of that of a short program, most of it at the exit. DOLFINx needs the
search at the exit: a problem's finaliser is collective, and only one rank may hold it in a cycle.
"""

import gc
import os
import sys
import threading
from importlib.util import find_spec

if find_spec("dolfinx") is None:
    gc.set_threshold(500_000, 20, 20)
    threading._register_atexit(gc.freeze)  # runs before the libraries' handlers, which search too


class QuickerFiredrake:
    """Waits for its import, since some tests show that we work without it."""

    def find_spec(self, name, path, target=None):
        if name == "firedrake.assemble":
            import kernels

            kernels.hasten_generator()
        if name == "firedrake.eigensolver" and {"PMIX_RANK", "TESTS_LOCK"} <= {*os.environ}:
            sys.modules["kernels"].share_forms()


sys.meta_path.insert(0, QuickerFiredrake())
