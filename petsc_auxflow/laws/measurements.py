"""Read a flow curve or a B-H curve from a text table: all of it, or none.

Each line is data, a heading, units or a remark. A line that might change what the data mean, and is
none of the first three, is the reason for a refusal.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ..errors import AuxFlowError
from ..text.files import read_text
from ..text.numbers import NUMBER, decimal_mark, is_number, tidy, to_float
from .columns import SI, factor_of, heading_of, is_unit, units_in
from .layout import DELIMITERS, Headings, cells_of, layout_of

_COMMENT = re.compile(r"\s*[#%](?![A-Z/0]+[!?]|N/?[AV]\b)")
"""A spreadsheet's error, such as #DIV/0!, is no comment."""
_SUMMARY = re.compile(r"(?i)(mean|average|avg|median|total|sum|min|max|std|mittel|moyenne)\w*\W*")
_SYSTEM = re.compile(r"(?i)\b(units|einheiten|unit.s)\b")
_FOREIGN = re.compile(r"(?i)\b(kilo|milli|centip|dynes?\b|lbf?\b|pounds?\b|poise|cgs\b|dial\b)\w*")
"""These words begin a unit that is no SI one, however it goes on."""
_CONSISTENT = 0.05
"""The share by which a stress may differ from viscosity times rate, with all three rounded."""

Entry = tuple[str, str]
"""A number, and any unit that stands beside it."""


class Measurements(NamedTuple):
    """The points of a file, in SI units."""

    rates: list[float]
    stresses: list[float]
    rows: list[str]
    """What to call each in a message."""
    is_magnetic: bool
    taken: str
    """A sentence that names the columns and their units."""


def read_measurements(path: Path) -> Measurements:
    """Read a table that has headings, under any title."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise AuxFlowError(f"{path} is a workbook. Save its sheet as CSV.")
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(row, line) for row, line in numbered if re.search(r"[^\W_]", line)]
    if (layout := layout_of(lines)) is None:
        raise AuxFlowError(
            f'{path} has no row of headings such as "Shear rate (1/s)" and "Shear stress (Pa)" or '
            '"Viscosity (Pa s)", or "B (T)" and "H (A/m)", with a column of numbers under each.'
        )
    try:
        reader = _Reader(layout)
        for row, line in lines:
            reader.take(row, line)
        return reader.measurements(path)
    except ValueError as error:
        raise AuxFlowError(f"{path}, {error}") from None


class _Reader:
    """Sorts the lines of one table."""

    def __init__(self, layout: Headings) -> None:
        self._layout, self._places = layout, layout.places()
        self._units: dict[str, str] = {}
        self._data: list[tuple[int, dict[str, Entry]]] = []
        self._remarks: list[tuple[int, str, bool]] = []
        """The text that was not used, and whether it is a line of its own."""

    def take(self, row: int, line: str) -> None:
        cells = cells_of(line, self._layout.delimiter)
        own = {quantity: _cell(cells, i) for quantity, i in self._places.items()}
        entries = {q: self._entry(q, cells) for q in own}
        is_comment, is_below = bool(_COMMENT.match(line)), row > self._layout.row
        is_label = cells[0].endswith(":") if cells else False
        if is_below and not (is_comment or is_label) and any(entries.values()):
            self._take_data(row, cells, entries)
        elif not (self._take_headings(row, own) or self._take_units(row, own, is_comment)):
            self._require_no_numbers(row, line, own, is_below and not is_label)
            self._remarks.append((row, line, True))
            return
        used = {
            i + step for q, i in self._places.items() for step in (0, self._has_column(q, cells))
        }
        others = (cell for i, cell in enumerate(cells) if i not in used and not is_number(cell))
        self._remarks += [(row, cell, False) for cell in others if cell]

    def measurements(self, path: Path) -> Measurements:
        units = {q: self._units_of(q) for q in self._places}
        self._require_no_other_units(units)
        texts = [(row, text) for row, entries in self._data for text, _ in entries.values()]
        mark, names = decimal_mark(texts, self._layout.delimiter), []
        rates, stresses, is_magnetic = [], [], "B" in self._places
        for row, entries in self._data:
            values = {
                q: to_float(text, mark, row) * factor_of(q, unit or self._units.get(q, ""))
                for q, (text, unit) in entries.items()
            }
            names.append(f"row {row}")
            rates.append(values["B" if is_magnetic else "shear rate"])
            stresses.append(values["H"] if is_magnetic else self._stress(row, values))
        columns = (
            f'the {q} from "{self._title(q)}", '
            + " and ".join(f"in {unit}" if unit else f"taken to be in {SI[q]}" for unit in own)
            for q, own in units.items()
        )
        taken = f"{path} has {len(names):,} points, with {'; '.join(columns)}."
        return Measurements(rates, stresses, names, is_magnetic, taken)

    def _title(self, quantity: str) -> str:
        return self._layout.titles[self._places[quantity]]

    def _entry(self, quantity: str, cells: list[str]) -> Entry | None:
        """A unit may follow its number, in the same cell or in the next."""
        text = tidy(_cell(cells, i := self._places[quantity]))
        if not (number := NUMBER.match(text)) or is_unit(quantity, text):
            return None
        if unit := text[number.end() :].strip():
            return (number[0], unit) if is_unit(quantity, unit) else None
        return number[0], _cell(cells, i + 1) * self._has_column(quantity, cells)

    def _has_column(self, quantity: str, cells: list[str]) -> bool:
        """Tell whether the next cell is for the unit."""
        if (i := self._places[quantity] + 1) in self._layout.columns:
            return False
        is_named = _cell(self._layout.titles, i).lower() in ("unit", "units", "einheit")
        return is_named or is_unit(quantity, _cell(cells, i))

    def _take_data(self, row: int, cells: list[str], entries: dict[str, Entry | None]) -> None:
        titles, delimiter = self._layout.titles, self._layout.delimiter
        if any(cells[len(titles) :]):
            raise ValueError(
                f"row {row} has more cells than the headings. With decimal commas, separate the "
                "columns by ; or by tabs."
            )
        if len(cells) < len(titles) and (delimiter == " " or titles[0] in ("#", "%")):
            raise ValueError(
                f"row {row} has fewer cells than the headings, so they may be shifted."
            )
        if label := next(filter(_SUMMARY.fullmatch, cells[: min(self._places.values())]), None):
            raise ValueError(f'row {row}: "{label}" is no measurement. Remove that row.')
        for quantity, entry in entries.items():
            is_spare = quantity == "viscosity" and "stress" in entries  # it is infinite at rest
            if entry is None and not is_spare:
                raise self._no_number(row, quantity, _cell(cells, self._places[quantity]))
            if entry and entry[1]:
                self._check_unit(row, quantity, entry[1])
        self._data.append((row, {q: entry for q, entry in entries.items() if entry}))

    def _take_headings(self, row: int, own: dict[str, str]) -> bool:
        headings = {quantity: heading_of(text) for quantity, text in own.items()}
        if sum(heading is not None for heading in headings.values()) < 2:
            return False
        for quantity, heading in headings.items():
            if heading is None or heading.quantity != quantity:
                raise ValueError(f"row {row}: a second table has other headings. Keep one.")
            self._declare(row, quantity, heading.unit)
        return True

    def _take_units(self, row: int, own: dict[str, str], is_comment: bool) -> bool:
        """Text that fills the place of a missing unit is one, whether we know it or not."""
        texts = {quantity: text.lstrip("#% ") for quantity, text in own.items()}
        is_due = self._layout.row < row and not (self._data or is_comment)
        is_in_place = is_due and all(texts.values()) and len(self._units) < len(own)
        if not (is_in_place or any(is_unit(q, text) for q, text in texts.items())):
            return False
        if any(is_number(text) for text in texts.values()):
            return False
        for quantity, text in texts.items():
            self._declare(row, quantity, text)
        return True

    def _declare(self, row: int, quantity: str, unit: str) -> None:
        if unit := unit.strip("-[]() ") and unit.removeprefix("[").removesuffix("]"):
            self._check_unit(row, quantity, unit)
            if self._data and quantity not in self._units and factor_of(quantity, unit) != 1:
                raise ValueError(f"row {row} gives the unit {unit}, but the rows above have none.")
            self._units.setdefault(quantity, unit)

    def _check_unit(self, row: int, quantity: str, unit: str) -> None:
        try:
            factor, first = factor_of(quantity, unit), self._units.get(quantity, unit)
        except ValueError as error:
            raise ValueError(f'row {row}, column "{self._title(quantity)}": {error}') from None
        if factor != factor_of(quantity, first):
            raise ValueError(
                f"row {row} has the {quantity} in {unit}, but an earlier one in {first}."
            )

    def _no_number(self, row: int, quantity: str, text: str) -> ValueError:
        return ValueError(
            f'row {row}, column "{self._title(quantity)}": "{text[:40]}" is not a number.'
        )

    def _require_no_numbers(
        self, row: int, line: str, own: dict[str, str], is_inside: bool
    ) -> None:
        """Above the headings, a line with words may hold a few numbers, as settings do."""
        has_words = bool(re.search(r"[^\W\d_eE]", line))
        is_column = all(is_number(text.lstrip("#% ")) for text in own.values())
        for delimiter in DELIMITERS if is_inside or not has_words else ():
            cells = list(filter(None, cells_of(line.lstrip("#% "), delimiter)))
            is_column |= sum(map(is_number, cells)) >= max(2, len(cells) / 2)
        if is_column:
            raise ValueError(
                f'row {row}: "{line.strip()[:60]}" has numbers, but is no row of the table under '
                f"the headings in row {self._layout.row}. Make it one, or remove it."
            )
        if (
            is_inside
            and not _COMMENT.match(line)
            and all(re.search(r"\d", t) for t in own.values())
        ):
            raise self._no_number(row, *next(iter(own.items())))

    def _units_of(self, quantity: str) -> list[str]:
        """Return the units that a column's numbers have, with "" for none."""
        default = self._units.get(quantity, "")
        units = (
            entries[quantity][1] or default for _, entries in self._data if quantity in entries
        )
        return list(dict.fromkeys(units)) or [default]

    def _require_no_other_units(self, units: dict[str, list[str]]) -> None:
        """A column with no unit is in SI units only if nothing in the file suggests others.

        One that has a unit is in doubt if a remark names another, and not as that of a setting.
        """
        bare = [quantity for quantity, own in units.items() if "" in own]
        given = [(self._layout.row, unit, False) for q in bare for unit in units[q]]
        for row, text, is_line in [*self._remarks, *given]:
            named = units_in(text) if bare or is_line else []
            for quantity, unit, factor, is_setting in named:
                own = [""] if quantity in bare else units.get(quantity, []) * (is_line > is_setting)
                if own and factor not in {factor_of(quantity, each) for each in own}:
                    raise self._doubt(row, f"names the unit {unit}", quantity, own[0])
            is_vague = is_line and not named and _SYSTEM.search(text) and "SI" not in text
            if bare and (is_vague or _FOREIGN.search(text)):
                raise self._doubt(row, "speaks of units", bare[-1], "")

    def _doubt(self, row: int, finding: str, quantity: str, unit: str) -> ValueError:
        state = f"is in {unit}" if unit else "has no unit"
        return ValueError(
            f'row {row} {finding}, but "{self._title(quantity)}" {state}. Give the unit in the '
            "heading, and remove any remark that differs."
        )

    def _stress(self, row: int, values: dict[str, float]) -> float:
        product = values.get("viscosity", 0) * values["shear rate"]
        stress = values.get("stress", product)
        if product and abs(stress - product) > _CONSISTENT * abs(product):
            a, b = self._title("stress"), self._title("viscosity")
            raise ValueError(
                f'row {row}: the columns "{a}" and "{b}" disagree, as they give a stress of '
                f"{stress:g} and of {product:g} Pa. Check their units, or remove one."
            )
        return stress


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""
