"""The solver's options. Importing them does not start PETSc, so that -help is quick."""

import dataclasses
from typing import Any

from .errors import AuxFlowError
from .laws import Law
from .laws.catalogue import BY_NAME
from .text.tables import (
    choice,
    count,
    flag,
    fraction,
    help_lines,
    number,
    option,
    parse,
    positive,
    rows,
)

STEM = "snes_auxflow_"
SCHEMES = ("secant", "pseudo", "split", "beuler", "kacanov")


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
        "quasi-Newton steps and the reuse of the last solve's matrix too. By default their "
        "progress decides.",
    )
    monitor: bool = option(False, flag, "bool", "Print the step, energies, distances and gap.")
    history: bool = option(False, flag, "bool", "Record the same in `history` without printing.")
    fallback: bool | None = option(
        None,
        flag,
        "bool",
        "Use PETSc's own solver where no viscosity is found, which is the default. A nonlinear "
        "form says so once, unless this is true. If it is false, that is an error.",
    )
    balance: bool = option(
        False,
        flag,
        "bool",
        "With a form or a DMPlex, scale the constraint's rows in the linear solves to the size "
        "of the viscous ones, so that a Krylov method sees both in any units. PCViscousMass "
        "follows.",
    )
    ldlt: bool | None = option(
        None,
        flag,
        "bool",
        "Factorise a symmetric matrix as LDLᵀ in place of an LU by MUMPS. On under the presets "
        "mumps and auto, and if you have left the linear solver to Firedrake.",
    )
    kernels: bool | None = option(
        None,
        flag,
        "bool",
        "With a form, use AuxFlow's compiled kernels. By default it does, and compiles a law once "
        "the problem is large or is solved often.",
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


def check_settings(settings: Settings) -> None:
    """Refuse step options that the scheme would ignore."""
    if settings.scheme in ("secant", "kacanov") and (settings.dt or settings.adapt):
        raise AuxFlowError(
            f"-{STEM}{'dt' if settings.dt else 'adapt'} has no meaning for {settings.scheme}, "
            f"which has no time step. Choose -{STEM}scheme pseudo, split or beuler."
        )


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


def read_settings(prefix: str | None, comm: Any) -> Settings:
    """Read the options of the solver with this prefix, and answer -help."""
    from petsc4py import PETSc

    stem = (prefix or "") + STEM
    if PETSc.Options().hasName("help"):
        PETSc.Sys.Print("\n".join(["AuxFlow options:", *help_lines(Settings, stem)]), comm=comm)
    database, names = PETSc.Options(prefix), ("mat_type", "sub_mat_type", "pmat_type")
    types = {name: database.getString(name) for name in names if database.hasName(name)}
    given = _given(PETSc.Options(), stem)
    parameters = take_law_parameters(given)
    values = parse(Settings, given, stem)
    settings = Settings(**values, law_parameters=parameters, matrix_types=types)
    if settings.law:
        make_law(settings.law, parameters, stem)
    elif parameters:
        raise AuxFlowError(f"-{stem}law_{next(iter(parameters))} needs -{stem}law.")
    return settings


def _given(database: Any, stem: str) -> dict[str, str]:
    """Return the options in PETSc's database that begin with `stem`, and mark them used."""
    names = [name for name in database.getAll() if name.lower().startswith(stem.lower())]
    return {name[len(stem) :].lower(): database.getString(name, "") or "" for name in names}


def view_lines(settings: Settings) -> list[str]:
    """Return one line for each option that is set."""
    values = ((row.name, getattr(settings, row.name), row.default) for row in rows(Settings))
    return [f"{name}: {value}" for name, value, default in values if value != default]
