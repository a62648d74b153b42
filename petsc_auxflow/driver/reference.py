"""Print the manual's page of options: python -m petsc_auxflow.driver.reference"""

import firedrake  # noqa: F401  (must initialise PETSc)

from .. import options
from .job import Choices, Command


def page() -> str:
    """Return docs/options.md."""
    return f"""\
# Options

This page is the output of `python -m petsc_auxflow.driver.reference`.

## The solver

AuxFlow and AuxFlowTS read these under their own prefix. A misspelt or out-of-range one is an
error. PETSc's monitors, tolerances, `-snes_max_it` and `-snes_view` work as for any solver.

{options.markdown(options.Settings, options.STEM)}

## The auxflow command

Boundary values are `-dirichlet_<tag>`: see [batch runs](batch.md).

{options.markdown(Choices, "")}

{options.markdown(Command, "")}"""


if __name__ == "__main__":
    print(page())
