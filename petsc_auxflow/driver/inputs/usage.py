"""The answer to -help."""

import dataclasses
import shutil
import textwrap

from ...options import STEM, Settings
from ...presets import preset_names
from ...text.tables import help_lines
from .choices import CASE_SUMMARIES, Choices, Command, Conditions, RegionOptions, Requests
from .expressions import FUNCTIONS
from .rheology import LAWS, PUBLISHED, own_parameters

_USAGE = """\
Solve -div(mu(|Du|^2) Du) = f, or the Stokes problem with that stress, by AuxFlow.

  mpiexec -n 2 auxflow -case l_shape -law_p 100 -preset gamg -snes_monitor
  auxflow -mesh duct.msh -law power -law_p 1.5 -load 1 -dirichlet_wall 0
  mpiexec -n 8 auxflow -sweep study.toml -ranks_per_run 2
  auxflow run script.py      (tries AuxFlow on your own script: see auxflow run -help)

PETSc's options (-snes_*, -ksp_*, -pc_*, -options_file, -log_view) work as usual.
The exit status is 0 if all converged, 2 for bad input, and 3 if a run has no results."""
_NOTES = {
    "Expressions": f"x y z pi + - * / ^ < <= > >= {' '.join(FUNCTIONS)}. A vector has commas.",
    "Results": "max_speed, dissipation, unyielded_share. Stokes: flow_rate_<tag>, "
    "mean_pressure_<tag>, force_<axis>_<tag>. Scalar: flow_rate, force_<tag>. "
    "At a probe: u_at_<name> or u_<axis>_at_<name>, p_at_<name>, shear_rate_at_<name>, "
    "and for a magnet B_at_<name> and B_<axis>_at_<name>. With -density: reynolds_number.",
    "Sweep files": "TOML with these options. Lists are crossed; those under [paired] go in step.",
}


def help_text() -> str:
    """Return every option, case, law and preset."""
    sections = {
        "Problem": help_lines(Choices, ""),
        "Boundaries and regions (a tag is a physical name or number; for boundaries, also all)": [
            *help_lines(Conditions, "", "_<tag>"),
            *help_lines(RegionOptions, "region_<tag>_"),
        ],
        "Probes and targets": help_lines(Requests, "", "_<name>"),
        "Output": help_lines(Command, ""),
        "Solver": [row for row in help_lines(Settings, STEM) if f"{STEM}law" not in row],
        "Cases": [f"  {name}: {summary}" for name, summary in CASE_SUMMARIES.items()],
        "Laws (their own parameters; or as rheologists publish them)": list(map(_law, LAWS)),
    }
    width = min(shutil.get_terminal_size((100, 0)).columns, 100)
    lines = [_USAGE]
    for title, rows in sections.items():
        lines += ["", f"{title}:", *rows]
    notes = {"Presets": ", ".join(preset_names()), **_NOTES}
    lines += ["", *(f"{title}: {text}" for title, text in notes.items())]
    wrapped = (textwrap.fill(line, width, subsequent_indent=" " * 6) for line in lines[1:])
    return "\n".join([_USAGE, *wrapped])


def _law(name: str) -> str:
    if name == "table":
        return "  table: file, a CSV of shear rate against stress or viscosity, or of B against H"
    own = (
        key + ("" if field.default is dataclasses.MISSING else f"={field.default:g}")
        for key, field in own_parameters(name).items()
    )
    return f"  {name}: " + "; or ".join(filter(None, map(", ".join, (own, PUBLISHED[name]))))
