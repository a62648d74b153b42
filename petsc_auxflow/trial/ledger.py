"""What each solver of a script has done, and how to make its switch permanent."""

import sys
from dataclasses import dataclass

from petsc4py import PETSc

from ..textfiles import aligned

_OPTIONS = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}


@dataclass
class Entry:
    """The solvers with one prefix, or those without any that one line of the script makes."""

    prefix: str
    place: str
    law: str
    obstacle: str
    """Why AuxFlow does not take it over, if it does not."""
    renumbered: bool = False
    """Whether Firedrake has given these solvers several prefixes."""
    method: str = ""
    solves: int = 0
    failures: int = 0
    steps: int = 0
    seconds: float = 0.0

    def count(self, snes: PETSc.SNES, seconds: float) -> None:
        """Add a solve."""
        context = snes.getPythonContext() if snes.getType() == "python" else None
        self.method = type(context).__name__ if context else snes.getType()
        self.solves += 1
        self.failures += snes.getConvergedReason() <= 0
        self.steps += snes.getIterationNumber()
        self.seconds += seconds


class Ledger:
    """All entries of a run."""

    def __init__(self, switches: bool) -> None:
        self.switches, self._is_first = switches, PETSc.COMM_WORLD.rank == 0
        self._entries: dict[tuple[str | None, ...], Entry] = {}

    def entry(self, prefix: str, named: bool, place: str, law: str, obstacle: str) -> Entry:
        """Return the entry of a new solver. Its prefix may be one that Firedrake made up."""
        key = prefix if named else None, place, obstacle
        entry = self._entries.setdefault(key, Entry(prefix, place, law, obstacle))
        entry.renumbered |= entry.prefix != prefix
        return entry

    def report(self) -> None:
        """Print the table, from the first rank."""
        if self._is_first:
            sys.stdout.flush()
            print("\n".join(["", *self._table(), *self._advice()]), flush=True)

    def _table(self) -> list[str]:
        if not self._entries:
            return ["auxflow: the script ran no nonlinear Firedrake solver."]
        rows = [["prefix", "made at", "solver", "solves", "steps", "seconds", "law mu(c)"]]
        for e in self._entries.values():
            prefix = (e.prefix or '""') + " and on" * e.renumbered
            solves = f"{e.solves}" + f" ({e.failures} failed)" * bool(e.failures)
            law = " ".join(filter(None, [e.law, e.obstacle and f"(left alone: {e.obstacle})"]))
            rows.append([prefix, e.place, e.method, solves, f"{e.steps}", f"{e.seconds:.2f}", law])
        return aligned(rows)

    def _advice(self) -> list[str]:
        entries = [entry for entry in self._entries.values() if not entry.obstacle]
        if not self.switches or not entries:
            return []
        kept = {entry.prefix for entry in self._entries.values() if entry.obstacle}
        by_line = [entry for entry in entries if entry.renumbered or entry.prefix in kept]
        prefixes = dict.fromkeys(entry.prefix for entry in entries if entry not in by_line)
        lines = ["", "To make this permanent, pass these options:"] if prefixes else []
        for prefix in prefixes:
            lines.append("  " + " ".join(f"-{prefix}{k} {v}" for k, v in _OPTIONS.items()))
        places = ", ".join(dict.fromkeys(entry.place for entry in by_line or entries))
        lead = (
            "And add" if by_line and prefixes else "Or add" if prefixes else "\nTo keep this, add"
        )
        pairs = ", ".join(f'"{k}": "{v}"' for k, v in _OPTIONS.items())
        return [*lines, f"{lead} these to the solver_parameters at {places}:", f"  {pairs}"]
