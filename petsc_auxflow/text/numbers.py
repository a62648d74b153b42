"""Numbers as spreadsheets and instruments write them, with either decimal mark."""

import re

NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
"""A number in which a mark may set thousands apart."""


def tidy(text: str) -> str:
    """Take out what spreadsheets put around a number, and the spaces between its thousands."""
    text = text.strip("\"'= ").replace("−", "-")
    return re.sub(r"(?<=\d)[ '’\u202f\u2009\ufffd](?=\d{3}(?!\d))", "", text)


def is_number(text: str) -> bool:
    """Tell whether a cell holds a number, and nothing else."""
    return bool(NUMBER.fullmatch(tidy(text)))


def decimal_mark(texts: list[tuple[int, str]], delimiter: str) -> str:
    """Return the mark that some number shows to be the decimal one. Each text has its row."""
    shown = {
        mark: (n, text)
        for n, text in reversed(texts)
        for mark, other in (".,", ",.")
        if (mark in text and not _GROUPED[mark].fullmatch(text)) or text.count(other) > 1
    }
    if len(shown) > 1:
        (a, first), (b, second) = sorted(shown.values())
        raise ValueError(f'row {a} has "{first}" and row {b} has "{second}". Use one decimal mark.')
    doubtful = "." * (delimiter == ";") + ","
    if not shown and (found := [(n, t) for n, t in texts if any(mark in t for mark in doubtful)]):
        raise ValueError(
            f'row {found[0][0]}: "{found[0][1]}" may have a decimal mark or one for thousands. '
            "Write some number with another count of digits after the mark."
        )
    return next(iter(shown), ".")


def to_float(text: str, mark: str, row: int) -> float:
    """Convert a tidy number."""
    other = "," if mark == "." else "."
    try:
        if other in text and not _GROUPED[other].fullmatch(text):
            raise ValueError
        return float(text.replace(other, "").replace(",", "."))
    except ValueError:
        raise ValueError(f'row {row}: "{text[:40]}" is not a number.') from None
