"""Read text files as people save them, PETSc options files in particular, and lay out tables."""

import json
import re
import shlex
from collections.abc import Callable
from pathlib import Path

from ..errors import AuxFlowError

_OPTION = re.compile(r"-{1,2}(?!(inf|nan)$)[A-Za-z][^\s=,(*/^<>]*(=|$)", re.IGNORECASE)
_LARGEST = 2**24
"""The bytes of a file of options. One with more is a mistake, and may have no end."""

Claim = Callable[[str, str], bool]
"""Tells whether an option takes, as its value, a word that could be the next option."""
Fold = Callable[[str], str]
"""Takes out of an option's name the letter case that does not matter."""


def read_text(path: Path, largest: int | None = _LARGEST) -> str:
    """Decode a file in UTF-8, UTF-16 or UTF-32, and normalise its line ends.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and `refuse_undecoded`
    stops it elsewhere.
    """
    try:
        with path.open("rb") as file:
            data = file.read(largest and largest + 1)
    except OSError as error:
        raise AuxFlowError(f"Cannot read {path}: {error.strerror}.") from None
    if largest and len(data) > largest:
        raise AuxFlowError(f"{path} is larger than {largest >> 20} MB.")
    text = data.decode(json.detect_encoding(data), "replace").replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise AuxFlowError(f"{path} is not a text file.")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ")


def refuse_undecoded(value: str, where: str) -> None:
    """Refuse a name or a value that was saved in an encoding which cannot be known."""
    if "\ufffd" in value:
        raise AuxFlowError(f"{where}: {value!r} is not valid UTF-8. Save the file as UTF-8.")


def pair_options(
    words: list[str], where: str, claims: Claim | None = None, fold: Fold = str.lower
) -> list[tuple[str, str]]:
    """Turn the words of a command line into lower-case names and their values."""
    pairs: list[tuple[str, str]] = []
    wants_value = False
    for word in words:
        refuse_undecoded(word, where)
        if _OPTION.match(word) and not (wants_value and claims and claims(pairs[-1][0], word)):
            name, equals, value = word.lstrip("-").partition("=")
            pairs.append((fold(name), value))
            wants_value = not equals
        elif wants_value and not word.startswith(("–", "—", "−")):
            pairs[-1], wants_value = (pairs[-1][0], word), False
        else:
            raise AuxFlowError(
                f"{where}: {word[:80]!r} is not an option. Options begin with a plain -, and a "
                "value with spaces needs quotes."
            )
    return pairs


def read_options(
    path: Path, claims: Claim | None = None, fold: Fold = str.lower
) -> list[tuple[str, str]]:
    """Return the options in a PETSc options file, in order."""
    pairs = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        lexer = shlex.shlex(line, posix=True)
        lexer.whitespace_split, lexer.escape = True, ""
        try:
            words = list(lexer)
        except ValueError:
            raise AuxFlowError(f"{path}, line {number}: a quote is not closed.") from None
        pairs += pair_options(words, f"{path}, line {number}", claims, fold)
    return pairs


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table for the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
