import os
import sys
from importlib.util import find_spec

from hypothesis import settings

collect_ignore = [] if find_spec("dolfinx") else ["fenicsx"]  # `make test-dolfinx` runs those

del sys.argv[1:]  # PETSc would take pytest's options for its own
for library in ("OMP", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")
