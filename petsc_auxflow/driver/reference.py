"""Print the manual's page of options: python -m petsc_auxflow.driver.reference"""

from ..options import STEM, Settings
from ..text.tables import markdown
from .inputs.choices import STEP_LIMIT, Choices, Command, Conditions, RegionOptions, Requests


def page() -> str:
    """Return docs/options.md."""
    return f"""\
# Options

This page is the output of `python -m petsc_auxflow.driver.reference`.

## The solver

AuxFlow and AuxFlowTS read these under their own prefix. A misspelt or out-of-range one is an
error. PETSc's monitors, tolerances, `-snes_max_it` and `-snes_view` work as for any solver.

{markdown(Settings, STEM)}

## The auxflow command

[Batch runs](batch.md) explains tags, expressions and results. The command takes the solver's
options and PETSc's too. It sets `-snes_max_it {STEP_LIMIT}` unless you give another limit.

{markdown(Choices, "")}

{markdown(Conditions, "", "_<tag>")}

{markdown(RegionOptions, "region_<tag>_")}

{markdown(Requests, "", "_<name>")}

{markdown(Command, "")}"""


if __name__ == "__main__":
    print(page())
