"""Measure the figures of docs/performance.md. Run it on an idle machine, without mpiexec.

python -m benchmarks.speed [STUDY ...]

Finished measurements are stored, so the same command resumes.
"""

import argparse
from pathlib import Path

from ..results import DOCS, Results, fill, publish
from . import bounds, examples, races, stokes, studies

PUBLISHED = {
    "races": races.races,
    "loops": studies.loops,
    "overheads": studies.overheads,
    "scaling": studies.scaling,
    "large": stokes.large,
    "ducts": stokes.ducts,
    "ranks": studies.ranks,
    "fronts": bounds.fronts,
    "contact": bounds.races,
    "moving": bounds.loops,
}
"""The manual has these. The others run only if they are named, to check a change of the solver."""
STUDIES = PUBLISHED | {
    "costs": studies.costs,
    "examples": examples.examples,
    "paper": studies.paper_configuration,
    "memory": studies.memory,
    "stokes": studies.stokes,
    "pressure": stokes.pressure,
    "eight": stokes.many_ranks,
    "auto": stokes.automatic,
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
    sections = {name: STUDIES[name](results) for name in arguments.studies or PUBLISHED}
    if "races" in sections and arguments.docs:
        fill(DOCS.parent / "README.md", {"headlines": races.headlines(results)})
    if arguments.docs:
        fill(DOCS / "bounds.md", sections)
    publish(sections, arguments.output, "performance.md" if arguments.docs else None)


main()
