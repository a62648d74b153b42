"""Solve random programs with AuxFlow and with its peers, and check every answer.

python -m benchmarks.robustness [--seed N] [--programs N] [--bounds]

The exit status is 1 if AuxFlow misses a promise.
"""

import argparse
import multiprocessing
import os
import sys
from pathlib import Path

from ..results import publish


def main() -> None:
    """Run the study on all cores, and write the report."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=1224)
    parser.add_argument("--programs", type=int, default=740)
    parser.add_argument("--bounds", action="store_true", help="give the programs bounds")
    parser.add_argument("--output", type=Path, default=Path("output/robustness"))
    parser.add_argument("--docs", action="store_true", help="update docs/robustness.md")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc reads them otherwise

    from .bounds import BOUNDED_KINDS
    from .forms import KINDS
    from .library import IS_FIREDRAKE
    from .study import broken_promises, report, report_on_bounds, trials_of

    kinds = BOUNDED_KINDS if arguments.bounds else range(len(KINDS))
    tasks = [(arguments.seed, arguments.programs, k, arguments.bounds) for k in reversed(kinds)]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        trials = [trial for found in pool.starmap(trials_of, tasks, 1)[::-1] for trial in found]
        pool.close()  # PETSc would report a worker that is terminated as a crash
        pool.join()
    arguments.output.mkdir(parents=True, exist_ok=True)
    sections = report_on_bounds(trials) if arguments.bounds else report(trials)
    if not IS_FIREDRAKE:
        sections = {"dolfinx" + ", bounds" * arguments.bounds: next(iter(sections.values()))}
    publish(sections, arguments.output, "robustness.md" if arguments.docs else None)
    if broken := broken_promises(trials, arguments.bounds):
        sys.exit("\n".join(broken))


if __name__ == "__main__":
    main()
