"""The studies of the linear solvers: each takes its measurements and returns a table."""

from functools import partial
from typing import Any

from ..results import Record, Results, marked, table
from .examples import UNBOUNDED, timed
from .problems import GLEN, counts, obtain
from .races import RACES

_SOLVE = "linear_solvers.solve"
_MUD, _CREEP = ["Bingham", 1, 2, 1e-3], ["Glen", 1, 3, 1e-6]


def _flow(case: str, n: int, law: list[Any]) -> Record:
    return {"case": case, "n": n, "law": law, "linear": "stokes"}


FLOWS = {
    "glacier": _flow("glacier", 6, GLEN),
    "Bingham cavity": _flow("cavity_3d", 12, _MUD),
    "ice sheet, 160 : 1": _flow("ice_sheet", 6, GLEN),
    "sinkers, 1e4": _flow("sinkers_3d_4", 12, _CREEP),
    "sinkers, 1e6": _flow("sinkers_3d_6", 12, _CREEP),
}
LARGE = {
    "glacier": [_flow("scaled_glacier", n, ["Glen", 100, 3, 3e-8]) for n in (8, 17)],
}
_PEERS = ("3 Picard + Newton", "3 Picard + Newton; Eisenstat-Walker")
_SPLITS = ("GAMG", "p-multigrid", "PCLowOrder")


def _cell(run: Record) -> str:
    if not run["converged"]:
        return "fails"
    return f"{run['seconds']:.1f} s ({counts(run)}; {run['krylov']})"


def pressure(results: Results) -> str:
    """The preconditioners of the pressure."""
    others = {"the mass alone": "PlainMass", "weighted BFBT": "WeightedBFBT"}
    others["BFBT scaled by A"] = "ScaledBFBT"
    rows = []
    for name in ("Bingham cavity", "sinkers, 1e4", "sinkers, 1e6"):
        runs = [obtain(results, _SOLVE, **FLOWS[name])]
        for kind in others.values():
            options = {"fieldsplit_1_pc_python_type": f"{__package__}.bfbt.{kind}"}
            runs.append(obtain(results, _SOLVE, options=options, **FLOWS[name]))
        rows.append([name, *map(_cell, runs)])
    return table(["3D case", "`PCViscousMass`", *others], rows)


def large(results: Results) -> str:
    """A hundred thousand and a million unknowns, and on the first, Picard's and Newton's steps."""
    rows = []
    for name, (small, *larger) in LARGE.items():
        for problem in (small, *larger):
            one, two = (obtain(results, _SOLVE, ranks=n, **problem) for n in (1, 2))
            row = [name, f"{one['unknowns']:,}", _cell(one), f"{two['seconds']:.1f} s"]
            peers = (
                _against(_peer(results, small, s), one) if problem is small else "" for s in _SPLITS
            )
            rows.append([*row, f"{one['megabytes'] / 1024:.1f} GB", *peers])
    return table(["case", "unknowns", "one rank", "two ranks", "peak", *_SPLITS], rows)


def _peer(results: Results, problem: Record, split: str) -> Record:
    """Run the variant that is the fastest on a coarser mesh."""
    trial = problem | {"n": problem["n"] // 2 + 1}
    best = min(_PEERS, key=partial(_seconds, results, trial, split))
    return obtain(results, _SOLVE, peer=best, split=split, **problem)


def _seconds(results: Results, problem: Record, split: str, peer: str) -> float:
    run = obtain(results, _SOLVE, peer=peer, split=split, **problem)
    return float(run["seconds"] if run["converged"] else "inf")


def _against(run: Record, ours: Record) -> str:
    if not run["converged"]:
        return "fails"
    if abs(run["norm"] / ours["norm"] - 1) > 1e-4:
        return "another answer"
    return f"{marked(run['seconds'] / ours['seconds'], 1)}× ({run['solves']}; {run['krylov']})"


def many_ranks(results: Results) -> str:
    """Counts, which need no more cores than there are."""
    rows = []
    for name in ("glacier", "Bingham cavity", "ice sheet, 160 : 1"):
        runs = [obtain(results, _SOLVE, **where, **FLOWS[name]) for where in ({}, {"ranks": 8})]
        rows.append([name, *(f"{counts(run)}; {run['krylov']}" for run in runs)])
    return table(["3D case", "1 rank", "8 ranks"], rows)


def automatic(results: Results) -> str:
    """`auto` beside each preset that suits a race or an example."""
    rows = []
    for name, problem in RACES.items():
        is_flow = problem["case"] in ("channel", "cavity", "glacier")
        presets = ["auto", "mumps", "stokes" if is_flow else "gamg"]
        if name.startswith("3D, p") and name != "3D, p = 4":
            presets = presets[::2]  # that one shows how far behind MUMPS is
        runs = {p: obtain(results, _SOLVE, **problem | {"linear": p}) for p in presets}
        rows.append([name, *_beside_best(runs)])
    for example in UNBOUNDED:
        presets = ["auto", "mumps", "stokes" if "split(" in example.read_text() else "gamg"]
        runs = {p: results.obtain((example.name, p), partial(timed, example, p)) for p in presets}
        rows.append([example.name, *_beside_best(runs)])
    return table(["race or example", "`auto`", "best other preset", "ratio"], rows)


def _beside_best(runs: dict[str, Record]) -> list[str]:
    times = {name: run["seconds"] for name, run in runs.items() if run["converged"]}
    ours = times.pop("auto", float("inf"))
    best = min(times, key=times.__getitem__)
    return [f"{ours:.1f} s", f"`{best}`", f"{ours / times[best]:.2f}"]


DUCTS: dict[str, tuple[str, list[Any]]] = {
    "channel, 100 : 1": ("channel", [[[300, 8]]]),
    "square, dt = 1e-6": ("box", [[64, 1e-6]]),
    "square, dt = 1e-3": ("box", [[64, 1e-3]]),
    "square, dt = 1": ("box", [[64, 1]]),
    "pipe of 100 diameters": ("pipe", [[2, 80], [5, 150]]),
    "bifurcation, Re = 300": ("bifurcation", [[4.6], [11]]),
}
_BEST_SPLITS = {
    "pipe": ["p-multigrid", "Cahouet–Chabard"],
    "bifurcation": ["ILU", "Cahouet–Chabard"],
}
"""The fastest pairs of duct_peers.py on the smaller meshes."""
_PATIENCE = 3


def ducts(results: Results) -> str:
    """Long ducts and time steps."""
    rows = []
    for name, (flow, sizes) in DUCTS.items():
        for size in sizes:
            run = partial(obtain, results, "duct_peers.run", flow=flow, size=size)
            ours, against = run(solver=["stokes"]), ""
            if flow in _BEST_SPLITS:
                peer = run(solver=_BEST_SPLITS[flow], limit=round(_PATIENCE * ours["seconds"] + 1))
                is_late = not peer["converged"] and peer["seconds"] > _PATIENCE * ours["seconds"]
                against = f">{_PATIENCE}×" if is_late else _against(peer, ours)
            mean = f"{ours['krylov'] / ours['solves']:.0f} ({ours['most']})"
            cells = f"{ours['unknowns']:,}", ours["solves"], mean, f"{ours['seconds']:.1f} s"
            rows.append([name, *cells, against])
    return table(["flow", "unknowns", "matrices", "iterations", "time", "Newton"], rows)
