"""Solve random programs with AuxFlow and with its peers, and check every answer.

python -m benchmarks.robustness [--seed N] [--programs N] [--bounds | --loops]

The exit status is 1 if AuxFlow misses a promise.
"""

import argparse
import multiprocessing
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..results import publish

T = TypeVar("T")


def main() -> None:
    """Run the study on all cores, and write the report."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=3112)
    parser.add_argument("--programs", type=int, default=370)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--bounds", action="store_true", help="give the programs bounds")
    kinds.add_argument("--loops", action="store_true", help="draw time loops with two unknowns")
    parser.add_argument("--output", type=Path, default=Path("output/robustness"))
    parser.add_argument("--docs", action="store_true", help="update docs/robustness.md")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc reads them otherwise

    arguments.output.mkdir(parents=True, exist_ok=True)
    sections, broken = (_loops if arguments.loops else _programs)(arguments)
    publish(sections, arguments.output, "robustness.md" if arguments.docs else None)
    if broken:
        sys.exit("\n".join(broken))


def _on_all_cores(function: Callable[..., T], tasks: list[Any]) -> list[T]:
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        results = pool.starmap(function, tasks[::-1], 1)[::-1]  # the last kinds take longest
        pool.close()  # PETSc would report a worker that is terminated as a crash
        pool.join()
    return results


def _programs(arguments: argparse.Namespace) -> tuple[dict[str, str], list[str]]:
    from .bounds import BOUNDED_KINDS
    from .forms import KINDS
    from .library import IS_FIREDRAKE
    from .study import broken_promises, report, report_on_bounds, trials_of

    kinds = BOUNDED_KINDS if arguments.bounds else range(len(KINDS))
    tasks = [(arguments.seed, arguments.programs, kind, arguments.bounds) for kind in kinds]
    trials = [trial for found in _on_all_cores(trials_of, tasks) for trial in found]
    sections = report_on_bounds(trials) if arguments.bounds else report(trials)
    if not IS_FIREDRAKE:
        sections = {"dolfinx" + ", bounds" * arguments.bounds: next(iter(sections.values()))}
    return sections, broken_promises(trials, arguments.bounds)


def _loops(arguments: argparse.Namespace) -> tuple[dict[str, str], list[str]]:
    from .loops import KINDS, report, tally_of

    tasks = [(arguments.seed, arguments.programs, kind) for kind in range(len(KINDS))]
    tallies = _on_all_cores(tally_of, tasks)
    return report(tallies), [fault for tally in tallies for fault in tally.faults]


if __name__ == "__main__":
    main()
