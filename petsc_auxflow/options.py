"""The options, in one table that feeds parsing, -help, -snes_view and the docs."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

from petsc4py import PETSc

from .errors import AuxFlowError, suggestion
from .laws import Law
from .laws.catalogue import BY_NAME

STEM = "snes_auxflow_"
SCHEMES = ("secant", "pseudo", "split", "beuler", "kacanov")

Parser = Callable[[str], Any]
"""Converts an option's text, or raises a ValueError that completes "-name value: ..."."""


def number(text: str) -> float:
    """Parse a finite number."""
    try:
        value = float(text)
    except ValueError:
        raise ValueError("expected a number.") from None
    if not math.isfinite(value):
        raise ValueError("expected a finite number.")
    return value


def positive(text: str) -> float:
    """Parse a number above zero."""
    if (value := number(text)) <= 0:
        raise ValueError("expected a positive number.")
    return value


def fraction(text: str) -> float:
    """Parse a number in [0, 1)."""
    if not 0 <= (value := number(text)) < 1:
        raise ValueError("expected a number from 0 up to, but not including, 1.")
    return value


def count(least: int, most: int) -> Parser:
    """Return a parser for a whole number in a range."""

    def parse(text: str) -> int:
        value = number(text)
        if value != int(value) or not least <= value <= most:
            raise ValueError(f"expected a whole number from {least} to {most}.")
        return int(value)

    return parse


def flag(text: str) -> bool:
    """Parse a Boolean as PETSc does; an option with no value is true."""
    if text.lower() in ("", "1", "true", "yes", "on"):
        return True
    if text.lower() in ("0", "false", "no", "off"):
        return False
    raise ValueError("expected true or false.")


def choice(names: Iterable[str]) -> Parser:
    """Return a parser for one of the names, in any letter case and with - for _."""

    def parse(text: str) -> str:
        if (name := text.lower().replace("-", "_")) not in names:
            raise ValueError(f"unknown name. {suggestion(name, names)}")
        return name

    return parse


def option(default: Any, parser: Parser, value: str, text: str) -> Any:
    """Declare a row of an options table: a field of a dataclass."""
    return dataclasses.field(
        default=default, metadata={"parser": parser, "value": value, "text": text}
    )


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options -snes_auxflow_*."""

    scheme: str | None = option(
        None,
        choice(SCHEMES),
        "|".join(SCHEMES),
        "The iteration. The default is secant, and beuler under AuxFlowTS.",
    )
    dt: float | None = option(
        None,
        positive,
        "real",
        "First step of pseudo, split and beuler, which then start from c = 1. Without it, the "
        "step comes from the law's steepness and c from the problem's scale.",
    )
    adapt: bool | None = option(
        None,
        flag,
        "bool",
        "Use the paper's step rule. On for pseudo under AuxFlow, and off otherwise.",
    )
    c0: float | None = option(None, positive, "real", "Start from this constant c.")
    gap_rtol: float = option(
        0.0,
        fraction,
        "real",
        "Stop when the duality gap is this fraction of the dissipation. 0, the default, is off.",
    )
    correctors: int | None = option(
        None,
        count(0, 100),
        "int",
        "Correctors after each matrix of secant; each costs a back-solve. 0 turns them off, and "
        "the reuse of the last solve's matrix too. By default their progress decides.",
    )
    monitor: bool = option(False, flag, "bool", "Print the step, energies, distances and gap.")
    history: bool = option(False, flag, "bool", "Record the same in `history` without printing.")
    fallback: bool | None = option(
        None,
        flag,
        "bool",
        "Use Newton's method where no viscosity is found. By default, a Firedrake form does and "
        "says so once, and a plain SNES with nothing attached is an error.",
    )
    balance: bool = option(
        False,
        flag,
        "bool",
        "Under Firedrake, scale the constraint's rows in the linear solves to the size of the "
        "viscous ones, so that a Krylov method sees both in any units. PCViscousMass follows.",
    )
    law: str | None = option(
        None,
        choice(BY_NAME),
        "name",
        "The law for plain PETSc problems. Its parameters are -snes_auxflow_law_<parameter>.",
    )
    law_parameters: dict[str, str] = dataclasses.field(default_factory=dict)
    matrix_types: dict[str, str] = dataclasses.field(default_factory=dict)
    """Firedrake's -mat_type and the like, which nobody else reads under the prefix of a TS."""


def rows(table: Any) -> list[dataclasses.Field[Any]]:
    """Return the options that a table declares."""
    return [field for field in dataclasses.fields(table) if "parser" in field.metadata]


def given_options(stem: str) -> dict[str, str]:
    """Return the options in PETSc's database that begin with `stem`, and mark them used."""
    database = PETSc.Options()
    names = [name for name in database.getAll() if name.lower().startswith(stem.lower())]
    return {name[len(stem) :].lower(): database.getString(name, "") or "" for name in names}


def parse(table: Any, given: dict[str, str], stem: str) -> dict[str, Any]:
    """Check and convert options by their table. `stem` precedes their names in messages."""
    parsers = {row.name: row.metadata["parser"] for row in rows(table)}
    values = {}
    for name, text in given.items():
        if name not in parsers:
            hint = suggestion(name, parsers).replace("mean ", f"mean -{stem}")
            raise AuxFlowError(f"Unknown option -{stem}{name}. {hint}")
        try:
            values[name] = parsers[name](text)
        except ValueError as error:
            raise AuxFlowError(f"-{stem}{name} {text}: {error}") from None
    return values


def take_law_parameters(given: dict[str, str]) -> dict[str, str]:
    """Remove the options law_<parameter> from `given`, and return them by parameter."""
    return {name[4:]: given.pop(name) for name in list(given) if name.startswith("law_")}


def make_law(name: str, parameters: dict[str, str], stem: str) -> Law:
    """Build a named law from the texts of its parameters."""
    fields = {field.name.lower(): field for field in dataclasses.fields(BY_NAME[name])}
    values = {}
    for key, text in parameters.items():
        if key not in fields:
            raise AuxFlowError(f"-{stem}law_{key}: the law {name} takes {', '.join(fields)}.")
        try:
            values[fields[key].name] = number(text)
        except ValueError as error:
            raise AuxFlowError(f"-{stem}law_{key} {text}: {error}") from None
    for key, field in fields.items():
        if field.default is dataclasses.MISSING and key not in parameters:
            raise AuxFlowError(f"The law {name} needs -{stem}law_{key}.")
    return BY_NAME[name](**values)


def read_settings(prefix: str | None, comm: PETSc.Comm) -> Settings:
    """Read the options of the solver with this prefix, and answer -help."""
    stem = (prefix or "") + STEM
    if PETSc.Options().hasName("help"):
        PETSc.Sys.Print("\n".join(["AuxFlow options:", *help_lines(Settings, stem)]), comm=comm)
    database, names = PETSc.Options(prefix), ("mat_type", "sub_mat_type", "pmat_type")
    types = {name: database.getString(name) for name in names if database.hasName(name)}
    given = given_options(stem)
    parameters = take_law_parameters(given)
    settings = Settings(
        **parse(Settings, given, stem), law_parameters=parameters, matrix_types=types
    )
    if settings.law:
        make_law(settings.law, parameters, stem)
    elif parameters:
        raise AuxFlowError(f"-{stem}law_{next(iter(parameters))} needs -{stem}law.")
    return settings


def help_lines(table: Any, stem: str) -> list[str]:
    """Format a table as PETSc's -help does."""
    return [f"  -{stem}{r.name} <{r.metadata['value']}>: {r.metadata['text']}" for r in rows(table)]


def markdown(table: Any, stem: str) -> str:
    """Format a table for the manual."""
    lines = ["| Option | Value | Meaning |", "| --- | --- | --- |"]
    for row in rows(table):
        value, text = row.metadata["value"].replace("|", ", "), row.metadata["text"]
        lines.append(f"| `-{stem}{row.name}` | {value} | {text.replace('<', '&lt;')} |")
    return "\n".join(lines)


def view_lines(settings: Settings) -> list[str]:
    """Return one line for each option that is set."""
    values = ((row.name, getattr(settings, row.name), row.default) for row in rows(Settings))
    return [f"{name}: {value}" for name, value, default in values if value != default]
