import os
import sys

from hypothesis import settings

del sys.argv[1:]  # PETSc would take pytest's options for its own
for library in ("OMP", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")
