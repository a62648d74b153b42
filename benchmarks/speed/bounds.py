"""The studies of bounds: each takes its measurements and returns a table."""

from itertools import product

from ..results import Record, Results, marked, table
from .problems import counts, obtain

CASES = ("obstacle", "obstacle, no load", "two bounds", "ice-free region")
_EXPONENTS, _CELLS = [1.5, 2, 3, 4, 20], (48, 128, 256)
_PATIENCE = 3
"""A peer is stopped at so many times AuxFlow's time."""


def fronts(results: Results) -> str:
    """The matrices from zero, on finer and finer meshes."""
    rows = []
    for case, linear in product(CASES, ("mumps", "gamg")):
        given = {"case": case, "exponents": _EXPONENTS, "linear": linear}
        meshes = [obtain(results, "obstacles.from_zero", n=n, **given)["runs"] for n in _CELLS]
        cells = (
            ", ".join(str(r["solves"]) if r["converged"] else "fails" for r in runs)
            for runs in zip(*meshes, strict=True)
        )
        rows.append([case, f"`{linear}`", *cells])
    return table(["case", "preset", *(f"p = {p}" for p in _EXPONENTS)], rows)


def races(results: Results) -> str:
    """AuxFlow from zero, beside the best peer from a good guess."""
    rows = []
    for case, p in ((CASES[0], 1.5), *product(CASES, [4])):
        found = obtain(
            results, "obstacles.race", case=case, n=256, p=p, linear="mumps", patience=_PATIENCE
        )
        ours, warm = found["AuxFlow"], found["AuxFlow, coarse"]
        peers = (_against(found[guess], ours) for guess in ("free", "coarse"))
        rows.append([f"{case}, p = {p}", _timed(ours), *peers, _timed(warm)])
    header = ["AuxFlow, from zero", "peer, from no bounds", "peer, from 32²", "AuxFlow, from 32²"]
    return table(["case", *header], rows)


def loops(results: Results) -> str:
    """Time loops in which the front moves."""
    rows = []
    for case, p in zip(CASES, (1.5, 3, 3, 4), strict=True):
        totals = obtain(results, "obstacles.loop", case=case, n=96, p=p, steps=30)
        ours = totals.pop("AuxFlow")
        best = min(totals, key=lambda name: totals[name]["seconds"], default=None)
        cells = (
            [f"{_timed(totals[best])}: {best}", marked(ours["seconds"] / totals[best]["seconds"])]
            if best
            else ["all fail", ""]
        )
        rows.append([f"{case}, p = {p}", _timed(ours), *cells])
    return table(["case", "AuxFlow", "best peer", "ratio"], rows)


def _timed(run: Record) -> str:
    return f"{run['seconds']:.1f} s ({counts(run)})" if run.get("converged", True) else "fails"


def _against(run: Record, ours: Record) -> str:
    if not run["converged"]:
        return f"fails, or >{_PATIENCE}×"
    return f"{marked(run['seconds'] / ours['seconds'], 1)}× ({run['solves']}; {run['name']})"
