"""AuxFlow against the strongest other solvers."""

import math
import statistics

from ..results import Record, Results, marked, table
from .problems import GLEN, compiled, counts, direct, power

PATIENCE = 4
RACES = {
    **{f"2D, p = {p}": power("l_shape", 184, p) for p in (1.2, 1.5, 4, 20, 100)},
    **{f"3D, p = {p}": power("cube", 36, p) for p in (1.2, 1.5, 4, 20, 100)},
    "Bingham channel": direct("channel", 106, "Bingham", 1, 0.3, 1e-4),
    "Bingham cavity": direct("cavity", 106, "Bingham", 1, 2, 1e-3),
    "optimal design": direct("square", 316, "OptimalDesign", 0.0084),
    "3D glacier": direct("glacier", 6, *GLEN),
}
GROUPS = {
    "stress–velocity": ["stress-velocity"],
    "Newton": ["Newton, energy", "Newton, bt"],
    "Picard, then Newton": ["3 Picard + Newton", "10 Picard + Newton"],
    "accelerated Picard": ["Picard, Anderson", "Picard, NGMRES"],
}
_TUNED = "lagged or inexact"
_HEADLINES = ("2D, p = 1.5", "2D, p = 4", "2D, p = 100", *list(RACES)[-4:])


def _race(results: Results, name: str) -> tuple[Record, dict[str, Record | None]]:
    """Return AuxFlow's run, and the best one of each group with its name."""
    problem = RACES[name]
    groups = list(GROUPS.values())[problem["law"][0] != "Bingham" :]
    peers = [peer for group in groups for peer in group]
    race = compiled(
        results, "compare", ["AuxFlow", *peers], peers=peers, patience=PATIENCE, **problem
    )
    return race["AuxFlow"] | {"unknowns": race["unknowns"]}, {
        label: _best([race[peer] | {"name": peer} for peer in group if peer in race])
        for label, group in (GROUPS | {_TUNED: [peer for peer in race if "; " in peer]}).items()
    }


def _best(runs: list[Record]) -> Record | None:
    return min(
        runs, key=lambda r: (not r["converged"], not r["out_of_time"], r["seconds"]), default=None
    )


def _ratio(run: Record | None, ours: Record) -> float:
    if run is None:
        return math.nan
    return run["seconds"] / ours["seconds"] if run["converged"] else math.inf


def _cell(run: Record | None, ours: Record) -> str:
    if run is None:
        return ""
    if run["converged"]:
        return f"{marked(_ratio(run, ours), 1)}× ({run['solves']})"
    return f">{run['seconds'] / ours['seconds']:.1f}×" if run["out_of_time"] else "fails"


def _own(ours: Record) -> str:
    return f"{ours['seconds']:.1f} s ({counts(ours)})" if ours["converged"] else "fails"


def races(results: Results) -> str:
    """Every peer on every case."""
    rows, leads = [], []
    for name in RACES:
        ours, best = _race(results, name)
        rows.append([name, f"{ours['unknowns']:,}", _own(ours)])
        rows[-1] += [_cell(run, ours) for run in best.values()]
        leads.append(min(_ratio(run, ours) for run in best.values() if run))
    finished = [lead for lead in leads if lead < math.inf]
    return table(["case", "unknowns", "AuxFlow", *GROUPS, _TUNED], rows) + (
        f"\n\nOn the {len(finished)} races that a peer finishes, the best one takes "
        f"{min(finished):.2f} to {max(finished):.2f} times as long, and "
        f"{statistics.geometric_mean(finished):.2f} times in the geometric mean."
    )


def headlines(results: Results) -> str:
    """The README's table."""
    rows = []
    for name in _HEADLINES:
        ours, groups = _race(results, name)
        best = _best([run for run in groups.values() if run])
        assert best is not None
        peer = f"{marked(_ratio(best, ours), 1)} times as long: {best['name']}"
        lost = f"over {PATIENCE} times as long" if best["out_of_time"] else "all fail"
        own = f"{ours['seconds']:.1f} s"
        rows.append([name, f"{ours['unknowns']:,}", own, peer if best["converged"] else lost])
    return table(["From u = 0", "unknowns", "AuxFlow", "the best peer"], rows)
