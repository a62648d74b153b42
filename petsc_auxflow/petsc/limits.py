"""Which of a solver's limits and tolerances the user has set, even to the value of a default."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

SNES_RTOL, SNES_ATOL, SNES_MAX_IT = 1e-8, 1e-50, 50
"""PETSc's defaults. They say nothing of the user's problem."""
MOST_STEPS = 409
"""AuxFlow's default, which leaves room for several methods. A call that sets a limit leaves no
other trace than its value, so this is one that nobody asks for."""
_DEFAULTS = {
    "snes_max_it": (MOST_STEPS, lambda snes: snes.getTolerances()[3]),
    "snes_atol": (SNES_ATOL, lambda snes: snes.getTolerances()[1]),
    "snes_divergence_tolerance": (1e4, lambda snes: snes.getDivergenceTolerance()),
    "ksp_rtol": (1e-5, lambda snes: snes.getKSP().getTolerances()[0]),
    "ksp_max_it": (10000, lambda snes: snes.getKSP().getTolerances()[3]),
}


def note_options(snes: PETSc.SNES, hosts: frozenset[str] = frozenset()) -> None:
    """Keep the options that a solve will ask for, as a library may take them out of the database.

    `hosts` are there only because that library has put its defaults in.
    """
    stems, database = (
        (*_DEFAULTS, "snes_vi_", "snes_linesearch_alpha"),
        PETSc.Options(snes.getOptionsPrefix()),
    )
    names = (name for name in database.getAll() if name.lower().startswith(stems))
    _note(snes, {n.lower(): database.getString(n, "") or "" for n in names if n not in hosts})


def _note(snes: PETSc.SNES, options: dict[str, str]) -> None:
    snes.setAttr("auxflow_named", named(snes) | options)


def named(snes: PETSc.SNES) -> dict[str, str]:
    """Return those options, without their prefix."""
    return snes.getAttr("auxflow_named") or {}


def is_set(snes: PETSc.SNES, name: str) -> bool:
    """Tell whether the user has chosen a limit or a tolerance, by an option or by a call."""
    default, value = _DEFAULTS[name]
    return value(snes) != default or name in named(snes)


def raise_limit(snes: PETSc.SNES) -> None:
    """Replace PETSc's default limit of steps by AuxFlow's."""
    if snes.getTolerances()[3] == SNES_MAX_IT and "snes_max_it" not in named(snes):
        snes.setTolerances(max_it=MOST_STEPS)


def restore_limit(snes: PETSc.SNES) -> None:
    """Give the SNES's next type PETSc's default, or else the user's limit."""
    if is_set(snes, "snes_max_it"):
        _note(snes, {"snes_max_it": ""})
    else:
        snes.setTolerances(max_it=SNES_MAX_IT)


@contextmanager
def petscs_limit(snes: PETSc.SNES) -> Iterator[None]:
    """Let the SNES have the limit of steps that it would have under a type of PETSc's."""
    is_ours = not is_set(snes, "snes_max_it")
    if is_ours:
        snes.setTolerances(max_it=SNES_MAX_IT)
    try:
        yield
    finally:
        if is_ours and snes.getTolerances()[3] == SNES_MAX_IT:
            snes.setTolerances(max_it=MOST_STEPS)
