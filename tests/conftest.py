import gc
import os
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

from hypothesis import settings
from kernels import hasten_compiler

collect_ignore = [] if find_spec("dolfinx") else ["fenicsx"]  # `make test-dolfinx` runs those

del sys.argv[1:]  # PETSc would take pytest's options for its own
for library in ("OMP", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # Firedrake keeps the finished kernels itself
runpy.run_path(str(Path(__file__).with_name("sitecustomize.py")))
if find_spec("firedrake") and "PYTEST_XDIST_WORKER" not in os.environ:
    hasten_compiler()
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    # A rank that waits must give its core to its own test, or it spins while the others queue.
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")


def pytest_runtest_setup():
    """Keep the kernels of earlier tests out of later searches for cycles, which took seconds."""
    if find_spec("dolfinx") is None:
        gc.collect()
        gc.freeze()
