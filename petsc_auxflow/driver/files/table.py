"""The table of a sweep: as CSV, on the terminal, and as curves."""

import csv
import io
import math
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from ...text.files import aligned
from ..reports.settling import digits_that_hold
from .folder import Folder
from .plots import Curves, write_curves
from .store import Record, write_atomically

COUNTS = ("iterations", "linear_iterations", "residual", "unknowns", "seconds")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_ACTIVE = re.compile(r"\s*[=+\-@]|\d+[-/:]\d+([-/:]\d+)?$")
"""What a spreadsheet takes for a formula or for a date."""
_HEADING = re.compile(rb".*status\W+reason\W+iterations")
"""That of a sweep's table of any release, even after a spreadsheet has saved it."""


def shown(value: object, digits: int = 4) -> str:
    """Format a value for the terminal."""
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def with_error(record: Record, name: str, digits: int) -> list[str]:
    """Return the digits of a result that hold, its error, and a word if it has not settled."""
    value, error = record["results"][name], record.get("errors", {}).get(name)
    mark = "unsettled" * (name in record.get("unsettled", ()))
    if value is None or error is None:
        return [shown(value, 3 if mark else digits), "+- ?" * bool(mark), mark]
    text, bound = digits_that_hold(value, error)
    return [text, f"+- {bound}", mark]


def as_csv(lines: Iterable[Iterable[object]]) -> str:
    """Return the text of a table."""
    text = io.StringIO()
    csv.writer(text).writerows([map(_inert, line) for line in lines])
    return text.getvalue()


def write_csv(folder: Folder, columns: list[str], rows: list[Record]) -> Path:
    """Write a sweep's table, and move aside an earlier one that differs. Return where it is."""
    text = as_csv([columns, *([row.get(name) for name in columns] for row in rows)])
    path = folder.path / "results.csv"
    if not (path.is_file() and not path.is_symlink() and _HEADING.match(path.read_bytes())):
        path = folder.place_for(path.name)
    if path.exists() and path.read_bytes() != text.encode():
        number = 1
        while (backup := path.with_suffix(f".{number}.csv")).exists():
            number += 1
        path.rename(backup)
        print(f"The earlier table is now {backup}")
    write_atomically(path, text)
    folder.note(path)
    return path


def _inert(value: object) -> object:
    """An apostrophe makes a spreadsheet keep text as it is."""
    is_active = isinstance(value, str) and _ACTIVE.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_active else value


def print_table(keys: list[str], columns: list[str], rows: list[Record]) -> None:
    """Print columns in as many blocks as the terminal needs, each beginning with the keys."""

    def lines(names: list[str]) -> list[str]:
        values = ([shown(row.get(name)) for name in (*keys, *names)] for row in rows)
        return aligned([[*keys, *names], *values])

    width, blocks = shutil.get_terminal_size((120, 0)).columns, [list[str]()]
    for name in columns:
        if blocks[-1] and max(map(len, lines([*blocks[-1], name]))) > width:
            blocks.append([])
        blocks[-1].append(name)
    for block in blocks:
        print("\n".join(lines(block)), end="\n\n")


def plot_table(
    path: Path, names: tuple[str, ...], axes: list[list[str]], rows: list[Record]
) -> None:
    """Draw results against the first list, with a curve for each value of the others."""
    against, others = axes[0][0], [name for axis in axes[1:] for name in axis]
    numeric = all(_NUMBER.fullmatch(row[against]) for row in rows)
    panels: dict[str, Curves] = {name: {} for name in names}
    for row in sorted(rows, key=lambda row: float(row[against]) if numeric else 0):
        label = ", ".join(f"{name} = {row[name]}" for name in others)
        for name, curves in panels.items():
            xs, ys = curves.setdefault(label, ([], []))
            xs.append(float(row[against]) if numeric else row[against])
            ys.append(math.nan if row.get(name) is None else row[name])
    write_curves(path, against, panels)
