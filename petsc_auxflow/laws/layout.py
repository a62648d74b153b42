"""Find the headings of a text table, and its delimiter."""

import csv
import re
from typing import NamedTuple

from ..text.numbers import NUMBER, tidy
from .columns import Heading, heading_of

DELIMITERS = ("\t", ";", ",", "|", " ")
_PAIRS = (("shear rate", "stress"), ("shear rate", "viscosity"), ("B", "H"))
_NEAR = 8
"""The first numbers stand within so many lines of their headings."""
_IN_BRACKETS = r"[(\[][^)\]]{0,80}[)\]]"
_WORD = r"(?:[^\s(\[]|(?<=Pa) (?=s\b))+"
_WORDS = re.compile(rf'"[^"]{{0,80}}"|{_WORD}(?: {{0,3}}{_IN_BRACKETS})?|{_IN_BRACKETS}')
"""Between spaces, a unit in brackets stays with its name. The bounds keep the search linear."""


class Headings(NamedTuple):
    """Where a table's quantities are."""

    row: int
    """The number of the line that has the headings."""
    delimiter: str
    titles: list[str]
    columns: dict[int, Heading]

    def places(self) -> dict[str, int]:
        """Return the column of each quantity that is used."""
        quantities = {heading.quantity for heading in self.columns.values()}
        wanted = {quantity for pair in _PAIRS if {*pair} <= quantities for quantity in pair}
        if {"B", "shear rate"} <= wanted:
            raise ValueError("its columns hold both a flow curve and a B-H curve. Keep one.")
        places: dict[str, int] = {}
        for i, (quantity, _) in self.columns.items():
            if quantity in wanted and (first := places.setdefault(quantity, i)) != i:
                raise ValueError(
                    f'columns {first + 1} ("{self.titles[first]}") and {i + 1} '
                    f'("{self.titles[i]}") both give the {quantity}. Keep one.'
                )
        return places


def layout_of(lines: list[tuple[int, str]]) -> Headings | None:
    """Return the first table among some numbered lines, none of which is blank."""
    layouts = (
        _layout_at(lines[start : start + 1 + _NEAR], delimiter)
        for start, (_, line) in enumerate(lines)
        if re.search(r"[^\W\d_eE]", line)
        for delimiter in DELIMITERS
    )
    return next(filter(None, layouts), None)


def cells_of(line: str, delimiter: str) -> list[str]:
    """Split a line."""
    if delimiter == " ":
        line = re.sub(r"(?i)\b(shear|apparent) (?=[rsv])", r"\1_", line.strip().lstrip("#%"))
        return [word.strip('"') for word in _WORDS.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell is too long
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _layout_at(lines: list[tuple[int, str]], delimiter: str) -> Headings | None:
    """Return the table whose headings are on the first line, if they are."""
    titles = cells_of(lines[0][1], delimiter)
    columns = {i: heading for i, title in enumerate(titles) if (heading := heading_of(title))}
    if not any({*pair} <= {heading.quantity for heading in columns.values()} for pair in _PAIRS):
        return None
    below = (cells_of(line, delimiter) for _, line in lines[1:])
    has_numbers = any(sum(bool(NUMBER.match(tidy(c))) for c in cells) > 1 for cells in below)
    is_title = delimiter == " " and len(columns) < len(titles) / 2
    is_table = (has_numbers or not lines[2:]) and not is_title
    return Headings(lines[0][0], delimiter, titles, columns) if is_table else None
