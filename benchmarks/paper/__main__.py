"""Regenerate the paper's four tables and four figures, with its values beside ours.

mpiexec -n 2 python -m benchmarks.paper [--quick]

The ranks share the runs. Finished runs are stored, so the same command resumes.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI


def main() -> None:
    """Do the missing runs, and write the report."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="the coarsest meshes, and 6 rings")
    parser.add_argument("--rings", type=int, default=26, help="of the disk's mesh (26: 4056 cells)")
    parser.add_argument("--newton-levels", type=int, default=3, help="mesh levels to run Newton on")
    parser.add_argument("--stored", action="store_true", help="report what is stored; run nothing")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    parser.add_argument("--docs", action="store_true", help="update docs/paper.md")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc reads them otherwise

    from ..results import DOCS, Results, publish
    from . import report
    from .counts import count
    from .published import ITERATION_TABLES
    from .rates import measured_rate

    levels, rings = (1, 6) if arguments.quick else (3, arguments.rings)
    runs = [(key, partial(measured_rate, *key)) for key in report.rate_runs(rings)]
    if not arguments.quick and rings != report.PAPERS_RINGS:
        runs += [(key, partial(measured_rate, *key)) for key in report.FULL_DISK]
    most = {"secant": levels, "pseudo": levels, "newton": arguments.newton_levels}
    for level in range(levels):
        for method in (method for method in most if level < most[method]):
            for column in (column for columns in ITERATION_TABLES.values() for column in columns):
                runs.append(((column.law, level, method), partial(count, column, level, method)))
    results, world = Results(arguments.output), MPI.COMM_WORLD
    missing = world.bcast([i for i, (key, _) in enumerate(runs) if results.get(*key) is None])
    for index in [] if arguments.stored else missing[world.rank :: world.size]:
        results.obtain(*runs[index])
    world.Barrier()
    if world.rank == 0:
        report.draw(results, rings, DOCS / "images" if arguments.docs else arguments.output)
        sections = report.tables(results, rings, levels)
        publish(sections, arguments.output, "paper.md" if arguments.docs else None)


main()
