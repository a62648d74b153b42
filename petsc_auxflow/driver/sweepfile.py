"""Read a sweep's TOML file: a list is a set of values to try, and anything else is fixed."""

import itertools
import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import AuxFlowError
from ..textfiles import read_text, refuse_undecoded
from .arguments import COMMAND, Options

MOST_RUNS = 100_000
_SECTIONS = ("options", "sweep")  # optional headings; they add nothing to the names under them


@dataclass(frozen=True)
class Sweep:
    """The options that all runs share, and those that vary."""

    fixed: Options
    axes: dict[str, list[str]]

    @classmethod
    def read(cls, path: Path) -> "Sweep":
        """Parse a file, and refuse it if it asks for too many runs."""
        try:
            document = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise AuxFlowError(f"{path} is not valid TOML: {error}.") from None
        sweep = cls({}, {})
        for name, value in _flatten(document, ""):
            refuse_undecoded(name, str(path))
            if name in sweep.fixed or name in sweep.axes:
                raise AuxFlowError(f"{path}: {name} is given twice.")
            if name in (*COMMAND, "options_file"):
                raise AuxFlowError(f"{path}: -{name} belongs on the command line.")
            if not isinstance(value, list):
                sweep.fixed[name] = _text(value, name, path)
            elif value:
                sweep.axes[name] = list(dict.fromkeys(_text(v, name, path) for v in value))
            else:
                raise AuxFlowError(f"{path}: the list of {name} is empty.")
        if not sweep.fixed and not sweep.axes:
            raise AuxFlowError(f"{path} lists no options.")
        if (runs := math.prod(map(len, sweep.axes.values()))) > MOST_RUNS:
            raise AuxFlowError(f"{path} asks for {runs:,} runs; the limit is {MOST_RUNS:,}.")
        return sweep

    def runs(self, command_line: Options) -> list[Options]:
        """Return the options of each run. The command line overrides the fixed ones."""
        return [
            self.fixed | command_line | dict(zip(self.axes, values, strict=True))
            for values in itertools.product(*self.axes.values())
        ]


def _flatten(table: dict[str, Any], prefix: str) -> list[tuple[str, Any]]:
    pairs = []
    for key, value in table.items():
        name = prefix + key.strip().lstrip("-").lower()
        if isinstance(value, dict):
            pairs += _flatten(value, "" if name in _SECTIONS else f"{name}_")
        else:
            pairs.append((name, value))
    return pairs


def _text(value: Any, name: str, path: Path) -> str:
    if not isinstance(value, str | int | float):
        raise AuxFlowError(
            f'{path}: {name} takes numbers, strings or Booleans. Write a vector as "0, -1".'
        )
    refuse_undecoded(str(value), f"{path}, {name}")
    return str(value).lower() if isinstance(value, bool) else str(value).strip()
