"""Tables of options: dataclasses that feed parsing, -help and the docs."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

from ..errors import AuxFlowError, suggestion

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
    metadata = {"parser": parser, "value": value, "text": text}
    return dataclasses.field(default=default, metadata=metadata)


def rows(table: type) -> list[dataclasses.Field[Any]]:
    """Return the options that a table declares."""
    return [field for field in dataclasses.fields(table) if "parser" in field.metadata]


def parse(table: type, given: dict[str, str], stem: str) -> dict[str, Any]:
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


def help_lines(table: type, stem: str, end: str = "") -> list[str]:
    """Format a table as PETSc's -help does."""
    return [
        f"  -{stem}{r.name}{end} <{r.metadata['value']}>: {r.metadata['text']}" for r in rows(table)
    ]


def markdown(table: type, stem: str, end: str = "") -> str:
    """Format a table for the manual."""
    lines = ["| Option | Value | Meaning |", "| --- | --- | --- |"]
    for row in rows(table):
        value, text = row.metadata["value"].replace("|", ", "), row.metadata["text"]
        text = text.replace("<", "&lt;").replace("|", r"\|")
        lines.append(f"| `-{stem}{row.name}{end}` | {value} | {text} |")
    return "\n".join(lines)
