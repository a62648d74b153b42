"""Time loops in icepack and G-ADOPT, against their own solvers. Run it on an idle machine.

python -m benchmarks.speed.hosts

Finished measurements are stored, so the same command resumes.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from ..results import DOCS, Results, fill, publish, table
from .problems import obtain
from .studies import LOOP_COLUMNS, loop_cells

_SOURCES = {
    "icepack": "github.com/icepack/icepack (the package of that name on PyPI is unrelated)",
    "gadopt": "PyPI, as gadopt",
}


class Case(NamedTuple):
    """A loop in one of those libraries."""

    library: str
    model: str
    size: list[int | str]
    steps: int


CASES = {
    "icepack, ice stream, 24 × 16": Case("icepack", "Stream", [16], 30),
    "icepack, ice stream, 48 × 32": Case("icepack", "Stream", [32], 20),
    "icepack, ice shelf, 48 × 32": Case("icepack", "Shelf", [32], 20),
    "icepack, MISMIP+, 24 × 16": Case("icepack", "Mismip", [16], 30),
    "G-ADOPT, convection, MUMPS, 24²": Case("gadopt", "Convection", [24, "direct"], 40),
    "G-ADOPT, convection, iterative, 12²": Case("gadopt", "Convection", [12, "iterative"], 12),
}


def is_usable(library: str) -> bool:
    """Tell whether a library can be imported, and say what is missing if it cannot."""
    done = subprocess.run(
        [sys.executable, "-c", f"import {library}"], capture_output=True, text=True
    )
    if done.returncode:
        cause = done.stderr.strip().splitlines()[-1]
        print(f"{library} cannot be imported: {cause}", file=sys.stderr)
        print(f"  Install it from {_SOURCES[library]}, or put it on PYTHONPATH.", file=sys.stderr)
    return not done.returncode


def main() -> int:
    """Time what is installed. Only a whole table goes into the manual."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output/speed-hosts"))
    parser.add_argument("--docs", action="store_true", help="update the manual and the README")
    parser.add_argument("--ranks", type=int, default=1)
    arguments = parser.parse_args()
    os.environ.setdefault("GADOPT_LOGLEVEL", "WARNING")  # or it would turn on PETSc's monitors
    usable, results = set(filter(is_usable, _SOURCES)), Results(arguments.output)
    rows, headlines = [], []
    for name, (library, model, size, steps) in CASES.items():
        if library not in usable:
            continue
        loop = {"model": f"with_{library}.{model}", "size": size, "steps": steps}
        cells = loop_cells(obtain(results, "time_loop", ranks=arguments.ranks, **loop))
        rows.append([name, *cells])
        headlines.append([name, *(cell.partition(" (")[0] for cell in cells[-2:])])
    is_whole = len(usable) == len(_SOURCES)
    if rows:
        page = "performance.md" if arguments.docs and is_whole else None
        publish({"hosts": table(["loop", *LOOP_COLUMNS], rows)}, arguments.output, page)
    if arguments.docs and is_whole:
        header = ["AuxFlow's time", *LOOP_COLUMNS[-2:]]
        fill(DOCS.parent / "README.md", {"hosts": table(header, headlines)})
    return 0 if is_whole else 1


if __name__ == "__main__":
    sys.exit(main())
