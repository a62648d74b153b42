"""The command's own options. Nothing here starts PETSc or Firedrake."""

import dataclasses
import math
import re
from pathlib import Path

from ...presets import preset_names
from ...text.tables import choice, count, flag, fraction, option, positive, rows
from .rheology import LAWS

Options = dict[str, str]

CASE_SUMMARIES = {
    "l_shape": "unit load on the L-shape",
    "square": "unit load on a square",
    "cube": "unit load on a cube",
    "bump": "polynomial solution on Q2",
    "disk": "Stokes vortex on P3-P2",
    "channel": "Bingham channel",
    "cavity": "lid-driven Bingham cavity",
    "cavity_3d": "the same in a cube",
    "glacier": "3D ice in SI units",
}
MOST_CELLS = 10**9
"""No partition of a mesh that one rank has read or built gets further."""
SETTLED = 0.01
"""A measured law is seldom known better than this."""
STEP_LIMIT = 200
"""Half of the solver's own default, so that a run with no solution frees its ranks sooner."""
BUDGET = 400_000
"""A flow with a yield stress and so many unknowns takes a few minutes on one core."""


def path(text: str) -> Path:
    """Parse the name of a file or a folder."""
    if not text:
        raise ValueError("expected a path.")
    return Path(text).expanduser()


def names(text: str) -> tuple[str, ...]:
    """Parse names with commas between them."""
    if not (found := tuple(text.replace(",", " ").split())):
        raise ValueError("expected the name of a result.")
    return found


@dataclasses.dataclass(frozen=True)
class Command:
    """The options of the command as a whole."""

    output: Path = option(Path("output"), path, "folder", "Where results go. Default: output.")
    overwrite: bool = option(False, flag, "bool", "Replace earlier results in that folder.")
    sweep: Path | None = option(None, path, "file", "Do the runs that this TOML file lists.")
    ranks_per_run: int = option(1, count(1, 10**6), "int", "Ranks for each run of a sweep.")
    plot: tuple[str, ...] = option(
        (), names, "result,...", "Draw these columns of a sweep against its first list."
    )
    fields: bool = option(False, flag, "bool", "Keep the fields and pictures of a sweep's runs.")
    help: bool = option(False, flag, "bool", "Print this text.")


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options that describe one problem."""

    case: str | None = option(None, choice(CASE_SUMMARIES), "name", "A built-in case.")
    n: int | None = option(None, count(1, 10**5), "int", "The resolution of a built-in case.")
    mesh: Path | None = option(None, path, "file", "Your own Gmsh mesh, instead of a case.")
    mesh_scale: float = option(
        1.0, positive, "real", "Multiply its coordinates, as by 1e-3 for millimetres."
    )
    equation: str | None = option(
        None,
        choice(("scalar", "stokes", "magnet")),
        "scalar|stokes|magnet",
        "For your own mesh. Default: magnet if a law is a table of B against H, and else scalar.",
    )
    axisymmetric: str | None = option(
        None, choice(("x", "y", "z")), "x|y|z", "Turn a plane mesh about this axis."
    )
    load: str | None = option(None, str, "expression", "The source or body force. Default: 0.")
    density: str | None = option(
        None, str, "expression", "Stokes: add inertia, and report the Reynolds number."
    )
    lower: str | None = option(None, str, "expression", "Scalar problems: a lower bound on u.")
    upper: str | None = option(None, str, "expression", "Scalar problems: an upper bound on u.")
    refine: int = option(
        0,
        count(0, 12),
        "int",
        f"Halve the cells this many times. More than {MOST_CELLS:,} cells are refused, and so are "
        "more than the memory can hold.",
    )
    refine_until: float | None = option(
        None,
        fraction,
        "real",
        "Refine the mesh until the estimated error of each result is below this share. With 0, "
        f"solve once. Default: {SETTLED} on your own mesh, and 0 for a built-in case.",
    )
    max_unknowns: int | None = option(
        None,
        count(1, 10**12),
        "int",
        f"The budget of that refinement. Default: {BUDGET:,}; or, if you give -refine_until, as "
        "many as the memory holds.",
    )
    adjust: str | None = option(
        None, str, "option", "The pressure_<tag> or the load that is changed to meet a target."
    )
    degree: int | None = option(
        None, count(1, 8), "int", "Degree of u. Default: 2, or that of a built-in case."
    )
    law: str | None = option(
        None, choice(LAWS), "name", "The law. Its parameters are -law_<parameter>."
    )
    friction_exponent: str | None = option(
        None, str, "expression", "The m of the friction law. Default: 1."
    )
    preset: str | None = option(
        None,
        choice(preset_names()),
        "name",
        "Linear solver. Default: auto; or mumps, if you give options for a solver of your own, "
        "and for a yield stress in a duct's section.",
    )

    @property
    def tolerance(self) -> float:
        """The share to which results are to settle, or 0."""
        return SETTLED * (self.case is None) if self.refine_until is None else self.refine_until

    @property
    def budget(self) -> float:
        """The most unknowns that a finer mesh may have."""
        return self.max_unknowns or (BUDGET if self.refine_until is None else math.inf)


@dataclasses.dataclass(frozen=True)
class Conditions:
    """The options -<kind>_<tag>, for the boundaries."""

    dirichlet: None = option(None, str, "expression", "The value of u.")
    pressure: None = option(
        None, str, "expression", "Stokes: the normal stress is minus this, and u is normal."
    )
    traction: None = option(None, str, "vector", "Stokes: the force on the fluid, per area.")
    flux: None = option(
        None, str, "expression", "What enters, per area: mu du/dn, or for Stokes a normal speed."
    )
    slip: None = option(None, flag, "bool", "No flow through it, and no shear stress.")
    symmetry: None = option(None, flag, "bool", "The same as slip.")
    friction: None = option(
        None, str, "expression", "No flow through it, and a shear stress of this times |u|^m."
    )


@dataclasses.dataclass(frozen=True)
class Requests:
    """The options -<kind>_<name>, for further results."""

    probe: None = option(None, str, "point", "Report u, p and the shear rate at this point.")
    line: None = option(
        None,
        str,
        "point; point",
        "Sample the same along a line, into the record, a CSV and a plot.",
    )
    target: None = option(
        None, str, "real", "Change the option -adjust until the result of this name has this value."
    )


@dataclasses.dataclass(frozen=True)
class RegionOptions:
    """The options -region_<tag>_*."""

    law: None = option(
        None, choice(LAWS), "name", "Its law, with parameters -region_<tag>_law_<parameter>."
    )
    load: None = option(None, str, "expression", "Its source or body force.")
    density: None = option(None, str, "expression", "Its density.")


COMMAND, PROBLEM, KINDS = ([row.name for row in rows(t)] for t in (Command, Choices, Conditions))
_REQUESTS = tuple(f"{row.name}_" for row in rows(Requests))
REGION_OPTION = re.compile(r"region_(.+)_(load|density|law(?:_\w+)?)", re.IGNORECASE)
_FLAGS = {
    row.name for t in (Command, Conditions) for row in rows(t) if row.metadata["parser"] is flag
}


def kind_of(name: str) -> str | None:
    """Return the kind of boundary condition that an option gives, if it gives one."""
    kind, separator, _ = name.partition("_")
    return kind if separator and kind in KINDS and name not in PROBLEM else None


def tag_of(name: str) -> str:
    """Return the word for a group in the name of an option that has one."""
    return match[1] if (match := REGION_OPTION.fullmatch(name)) else name.partition("_")[2]


def folded(name: str) -> str:
    """Put an option's name in lower case, but for a tag, as two groups may differ in that alone."""
    lower = name.lower()
    if not is_placed(lower) or (lower.startswith("region_") and not REGION_OPTION.fullmatch(name)):
        return lower
    start, tag = name.index("_") + 1, tag_of(name)
    return name[:start].lower() + tag + name[start + len(tag) :].lower()


def is_placed(name: str) -> bool:
    """Tell whether an option is for a part of the mesh, and so may override an earlier one."""
    return kind_of(name) is not None or name.startswith("region_")


def placed_names(options: Options) -> list[str]:
    """Return those of the options whose order matters."""
    return [name for name in options if is_placed(name)]


def is_for_problem(name: str) -> bool:
    """Tell whether an option describes the problem, as opposed to the solver."""
    return name in PROBLEM or name.startswith(("law_", *_REQUESTS)) or is_placed(name)


def is_ours(name: str) -> bool:
    """Tell whether an option is the command's, and not PETSc's."""
    return name in COMMAND or is_for_problem(name)


def needs_value(name: str) -> bool:
    """Tell whether an option is one of ours that cannot stand alone."""
    return is_ours(name) and (kind_of(name) or name) not in _FLAGS


def only_prints(name: str) -> bool:
    """Tell whether an option is one of PETSc's monitors or viewers."""
    phrases = ("_monitor_", "_view_", "_converged_reason_", "_options_left_")
    return not is_ours(name) and any(phrase in f"_{name}_" for phrase in phrases)
