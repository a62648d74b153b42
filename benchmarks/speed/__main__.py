"""Measure the figures of docs/performance.md. Run it on an idle machine, without mpiexec.

python -m benchmarks.speed [STUDY ...]

Finished measurements are stored, so the same command resumes.
"""

import argparse
from pathlib import Path

from ..results import DOCS, Results, fill, publish
from . import bounds, examples, races, stokes, studies

STUDIES = {
    "costs": studies.costs,
    "loops": studies.loops,
    "races": races.races,
    "examples": examples.examples,
    "overheads": studies.overheads,
    "paper": studies.paper_configuration,
    "scaling": studies.scaling,
    "ranks": studies.ranks,
    "memory": studies.memory,
    "stokes": studies.stokes,
    "pressure": stokes.pressure,
    "large": stokes.large,
    "peers": stokes.peers,
    "ducts": stokes.ducts,
    "eight": stokes.many_ranks,
    "auto": stokes.automatic,
    "cube": stokes.cube,
    "fronts": bounds.fronts,
    "contact": bounds.races,
    "moving": bounds.loops,
}


def main() -> None:
    """Run the chosen studies, and write the report."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--output", type=Path, default=Path("output/speed"))
    parser.add_argument("--docs", action="store_true", help="update the manual and the README")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()}")
    results = Results(arguments.output)
    sections = {name: STUDIES[name](results) for name in arguments.studies or STUDIES}
    if "races" in sections and arguments.docs:
        fill(DOCS.parent / "README.md", {"headlines": races.headlines(results)})
    if arguments.docs:
        fill(DOCS / "bounds.md", sections)
    publish(sections, arguments.output, "performance.md" if arguments.docs else None)


main()
