"""Read a sweep's TOML file: a list is a set of values to try, and anything else is fixed."""

import itertools
import math
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import AuxFlowError
from ...text.files import read_text, refuse_undecoded
from ..inputs.choices import COMMAND, Options, folded

MOST_RUNS = 100_000
_PAIRED, _OUTPUT = "paired", ("plot", "fields")

Entry = tuple[str, object, object]
"""A name, its value, and what all the lists that go in step with it share."""


@dataclass(frozen=True)
class Sweep:
    """The options that all runs share, and those that vary."""

    options: Options = field(default_factory=dict)
    """All, in the file's order. Those that vary have their first value."""
    axes: list[list[Options]] = field(default_factory=list)
    """The values of each list, or of each set of paired lists."""
    output: Options = field(default_factory=dict)
    """The options of the command that a file may hold."""

    @classmethod
    def read(cls, path: Path) -> "Sweep":
        """Parse a file, and refuse it if it asks for too many runs."""
        sweep, lists = cls(), dict[object, dict[str, list[str]]]()
        for name, value, step in _entries(path):
            refuse_undecoded(name, str(path))
            if name in sweep.options or name in sweep.output:
                raise AuxFlowError(f"{path}: {name} is given twice.")
            if name in (*COMMAND, "options_file") and name not in _OUTPUT:
                raise AuxFlowError(f"{path}: -{name} belongs on the command line.")
            if value == []:
                raise AuxFlowError(f"{path}: the list of {name} is empty.")
            texts = [_text(v, name, path) for v in (value if isinstance(value, list) else [value])]
            if name in _OUTPUT:
                sweep.output[name] = ",".join(texts)
                continue
            sweep.options[name] = texts[0]
            if isinstance(value, list):
                lists.setdefault(step or name, {})[name] = texts
        for paired in lists.values():
            if len(set(map(len, paired.values()))) > 1:
                sizes = ", ".join(f"{name} has {len(texts)}" for name, texts in paired.items())
                raise AuxFlowError(f"{path}: paired lists must be equally long, but {sizes}.")
            rows = dict.fromkeys(zip(*paired.values(), strict=True))
            sweep.axes.append([dict(zip(paired, row, strict=True)) for row in rows])
        if not sweep.options:
            raise AuxFlowError(f"{path} lists no options.")
        if (runs := math.prod(map(len, sweep.axes))) > MOST_RUNS:
            count = f"{runs:,}" if runs < MOST_RUNS**4 else "countless"
            raise AuxFlowError(f"{path} asks for {count} runs; the limit is {MOST_RUNS:,}.")
        return sweep

    @property
    def varied(self) -> list[str]:
        """The names of the lists."""
        return [name for axis in self.axes for name in axis[0]]

    def runs(self, command_line: Options) -> list[Options]:
        """Return the options of each run, in the order that an options file would give them."""
        return [
            self.options | command_line | {k: v for part in values for k, v in part.items()}
            for values in itertools.product(*self.axes)
        ]


def _entries(path: Path) -> list[Entry]:
    text = read_text(path)
    try:
        return _flatten(tomllib.loads(text), "", None)
    except RecursionError:
        raise AuxFlowError(f"{path} is nested too deeply.") from None
    except ValueError as error:
        raise AuxFlowError(f"{path} is not valid TOML: {error}.") from None


def _flatten(table: dict[str, Any], prefix: str, step: object) -> list[Entry]:
    entries = []
    for key, value in table.items():
        name = folded(prefix + key.strip().lstrip("-"))
        tables = value if isinstance(value, list) else [value]
        if name == _PAIRED and tables and all(isinstance(part, dict) for part in tables):
            entries += [entry for part in tables for entry in _flatten(part, "", object())]
        elif isinstance(value, dict):
            entries += _flatten(value, f"{name}_", step)
        else:
            entries.append((name, value, step))
    return entries


def _text(value: object, name: str, path: Path) -> str:
    if not isinstance(value, str | int | float):
        raise AuxFlowError(
            f'{path}: {name} takes numbers, strings or Booleans. Write a vector as "0, -1".'
        )
    refuse_undecoded(str(value), f"{path}, {name}")
    return str(value).lower() if isinstance(value, bool) else str(value).strip()
