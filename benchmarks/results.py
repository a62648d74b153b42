"""Stored results, so that long benchmarks resume, and Markdown that is made from them."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from petsc_auxflow.driver.files.store import name_for, prepare_folder, read_record, write_record

Record = dict[str, Any]
NOISE = 1.15
"""Ratios of times vary by this factor from run to run."""
DOCS = Path(__file__).parents[1] / "docs"


class Results:
    """A folder with one file for each measurement."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        prepare_folder(folder / "runs")

    def get(self, *key: Any) -> Record | None:
        """Return a stored measurement."""
        record = read_record(self.folder / "runs" / name_for(repr(key)))
        return record and {
            name: value for name, value in record.items() if name != "format_version"
        }

    def obtain(self, key: tuple[Any, ...], measure: Callable[[], Record]) -> Record:
        """Return a measurement, taking it if it is not stored."""
        if (record := self.get(*key)) is None:
            print("measuring", *key, flush=True)
            record = measure()
            write_record(self.folder / "runs" / name_for(repr(key)), record)
        return record


def marked(ratio: float, digits: int = 2) -> str:
    """Format a ratio of times, with a mark if noise could explain its distance from 1."""
    return "≈ " * (1 / NOISE <= ratio <= NOISE) + f"{ratio:.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(sections: dict[str, str], folder: Path, page: str | None) -> None:
    """Print named pieces of Markdown and save them; and put them between a docs page's markers."""
    text = "\n\n".join(f"## {name}\n\n{body}" for name, body in sections.items()) + "\n"
    (folder / "report.md").write_text(text)
    print(text)
    if page is not None:
        fill(DOCS / page, sections)


def fill(page: Path, sections: dict[str, str]) -> None:
    """Put named pieces of Markdown between a page's markers."""
    source = page.read_text()
    for name, body in sections.items():
        start, end = f"<!-- {name} -->\n", "<!-- end -->"
        pattern = re.compile(f"{re.escape(start)}.*?{end}", re.DOTALL)
        source = pattern.sub(f"{start}{body}\n{end}".replace("\\", r"\\"), source)
    page.write_text(source)
