"""Call the Functions of a form as the running program does."""

import re
from collections.abc import Iterator
from typing import Any

import ufl

from ..callers import user_frames
from .scalarise import Expr

_AUTOMATIC = re.compile(r"function_\d+|w_\{?\d+\}?")


def names_of(functions: list[Expr], unknown: Expr) -> dict[Expr, str]:
    """Name Functions, or the fields of mixed ones: as they name themselves, or by a variable."""
    variables = list(_variables())
    names: dict[Expr, str] = {}
    for function in functions:
        is_mixed = function.ufl_element().family() == "Mixed"
        for number, part in enumerate(ufl.split(function) if is_mixed else [function]):
            own = [] if is_mixed else [function.name()]
            held = (
                name for name, value in variables if type(value) is type(part) and value == part
            )
            last = f"u{number or ''}" if function is unknown else f"f{len(names)}"
            fitting = (name for name in [*own, *held] if not _AUTOMATIC.fullmatch(name))
            names[part] = next((name for name in fitting if name not in names.values()), last)
    return names


def _variables() -> Iterator[tuple[str, Any]]:
    """Yield the UFL expressions that the user's frames hold, innermost first."""
    for frame in user_frames():
        attributes = getattr(frame.f_locals.get("self"), "__dict__", {})
        for name, value in (*frame.f_locals.items(), *attributes.items()):
            if isinstance(value, ufl.classes.Expr) and name.strip("_"):
                yield name, value
