"""The studies of the performance page. Each takes its measurements and returns a table."""

import math
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from petsc_auxflow.driver.plots import new_figure

from ..results import Record, Results, table
from .measure import launch

NEWTON = "Newton, bt"
PATIENCE = 6


def _power(case: str, n: int, p: float, tolerance: float = 1e-6) -> Record:
    # 1e-6 of the load is about the paper's 1e-8 on the L-shape. At p = 1.2 that is round-off.
    return {
        "case": case,
        "n": n,
        "law": ["PowerLaw", p],
        "linear": "gamg",
        "tolerance": 1e-5 if p < 1.3 else tolerance,
    }


def _direct(case: str, n: int, *law: Any) -> Record:
    return {"case": case, "n": n, "law": list(law), "linear": "mumps"}


RACES = {
    **{f"2D, p = {p}": _power("l_shape", 88, p) for p in (1.2, 1.5, 4, 20, 100)},
    **{f"3D, p = {p}": _power("cube", 24, p) for p in (1.2, 1.5, 4, 20, 100)},
    "Bingham channel": _direct("channel", 40, "Bingham", 1, 0.3, 1e-4),
    "Bingham cavity": _direct("cavity", 40, "Bingham", 1, 2, 1e-3),
    "optimal design": _direct("square", 128, "OptimalDesign", 0.0084),
    "3D glacier": _direct("glacier", 3, "Glen", 3.17e-24, 3, 1e-15),
}
_GENERAL = ["AuxFlow", NEWTON, "Newton, energy"]
_THINNING = ["3 Picard + Newton", "10 Picard + Newton", "Picard, Anderson", "Picard, NGMRES"]


def _obtain(results: Results, function: str, **arguments: Any) -> Record:
    return results.obtain((function, arguments), partial(launch, function, **arguments))


def _compiled(results: Results, function: str, **arguments: Any) -> Record:
    """Measure after a run on a tiny mesh has filled the kernel cache."""

    def measure() -> Record:
        problem = {
            key: arguments[key]
            for key in ("case", "law", "linear", "first_step")
            if key in arguments
        }
        peers = arguments.get("peers") or [arguments.get("peer", "AuxFlow")]
        launch("warm_up", peers=peers, n=3 if problem["case"] != "glacier" else 2, **problem)
        return launch(function, **arguments)

    return results.obtain((function, arguments), measure)


def _race(results: Results, name: str) -> Record:
    problem = RACES[name]
    peers = _GENERAL + _THINNING + ["stress-velocity"] * (problem["law"][0] == "Bingham")
    return _compiled(results, "compare", peers=peers, repeats=3, patience=PATIENCE, **problem)


def _cell(run: Record | None, ours: Record) -> str:
    if run is None:
        return ""
    if run["converged"]:
        return f"{run['seconds'] / ours['seconds']:.1f}× ({run['solves']})"
    return f">{PATIENCE}× (>{run['solves']})" if run.get("out_of_time") else "fails"


def _best(race: Record, names: list[str]) -> Record | None:
    runs = [race[name] for name in names if name in race]
    return min(
        runs, key=lambda r: (not r["converged"], not r["out_of_time"], r["seconds"]), default=None
    )


GROUPS = {
    "Newton, `bt`": [NEWTON],
    "Newton, energy": ["Newton, energy"],
    "Picard, then Newton": _THINNING[:2],
    "Picard, Anderson or NGMRES": _THINNING[2:],
    "stress–velocity": ["stress-velocity"],
}


def races(results: Results) -> str:
    """Every peer on every case."""
    rows = []
    for name in RACES:
        race = _race(results, name)
        ours = race["AuxFlow"]
        own = f"{ours['seconds']:.2f} s ({ours['solves']})" if ours["converged"] else "fails"
        krylov = (
            f"{ours['krylov']}, {race[NEWTON]['krylov']}" if RACES[name]["linear"] == "gamg" else ""
        )
        rows.append([name, own, *(_cell(_best(race, g), ours) for g in GROUPS.values()), krylov])
    return table(["case", "AuxFlow", *GROUPS, "CG iterations: AuxFlow, `bt`"], rows)


def draw(results: Results, path: Path) -> None:
    """Plot each peer's time as a multiple of AuxFlow's."""
    figure, axes = new_figure(1, 1, (8, 5))
    for shift, (label, names) in enumerate(GROUPS.items()):
        ratios = []
        for name in RACES:
            race = _race(results, name)
            run = _best(race, names)
            ratio = run and (
                run["seconds"] / race["AuxFlow"]["seconds"] if run["converged"] else math.inf
            )
            ratios.append(min(ratio, PATIENCE + 0.5) if ratio else math.nan)
        rows = [i + 0.13 * (shift - 2) for i in range(len(RACES))]
        axes.plot(ratios, rows, "os^vD"[shift], markersize=5, label=label.replace("`", ""))
    axes.axvline(1, color="k")
    axes.set_yticks(range(len(RACES)), list(RACES))
    axes.set_xticks(
        [*range(1, PATIENCE + 1), PATIENCE + 0.5],
        [*map(str, range(1, PATIENCE + 1)), "more,\nor fails"],
    )
    axes.set(xlabel="time to solution, as a multiple of AuxFlow's", xlim=(0, PATIENCE + 0.8))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(path)


def overheads(results: Results) -> str:
    """The cost of a step, peak memory and compile time, each as a multiple of Newton's."""
    rows = []
    problems = {
        "2D, p = 3, GAMG": _power("l_shape", 176, 3),
        "3D, p = 3, GAMG": _power("cube", 40, 3),
        "Bingham channel, ε = 0.01, MUMPS": _direct("channel", 64, "Bingham", 1, 0.3, 1e-2),
    }
    for name, problem in problems.items():
        race = _compiled(
            results, "compare", peers=["AuxFlow", NEWTON], repeats=3, patience=PATIENCE, **problem
        )
        memory = [_obtain(results, "single", peer=peer, **problem)["megabytes"] for peer in race]
        compiling = [
            results.obtain(("compile", peer, problem), partial(_compile, peer, problem))[peer]
            for peer in race
        ]
        steps = [run["step_seconds"] for run in race.values()]
        pairs = zip((steps, memory, compiling), ("{:.3f} s", "{:.0f} MB", "{:.1f} s"), strict=True)
        rows.append([name, *(f"{a / b:.2f} ({unit.format(a)})" for (a, b), unit in pairs)])
    return table(["case", "one step", "peak memory", "compiling"], rows)


def _compile(peer: str, problem: Record) -> Record:
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(
            ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), empty
        )
        return launch("warm_up", environment=caches, peers=[peer], **problem | {"n": 3})


def paper_configuration(results: Results) -> str:
    """The paper's configuration on its finest L-shape."""
    race = _compiled(
        results,
        "compare",
        peers=["AuxFlow"],
        repeats=1,
        patience=PATIENCE,
        first_step=4,
        **_power("l_shape", 352, 4, 2e-6),
    )
    ours, theirs = race["AuxFlow"], race["paper"]
    reported = 13 * theirs["seconds"] / theirs["solves"] / ours["seconds"]
    return table(
        ["AuxFlow with GAMG", "the paper's configuration", "the same, at the paper's count of 13"],
        [[f"{ours['seconds']:.1f} s ({ours['solves']})", _cell(theirs, ours), f"{reported:.1f}×"]],
    )


def scaling(results: Results) -> str:
    """Ten times the unknowns."""
    rows = []
    for case, sizes in (("l_shape", (316, 1000)), ("cube", (45, 99))):
        small, large = (_compiled(results, "single", **_power(case, n, 4)) for n in sizes)
        growth = [large[key] / small[key] for key in ("unknowns", "seconds")]
        growth.append(
            (large["megabytes"] - large["libraries"]) / (small["megabytes"] - small["libraries"])
        )
        cells = (
            "{unknowns:,}: {solves} solves, {seconds:.1f} s, {megabytes:.0f} MB".format(**r)
            for r in (small, large)
        )
        rows.append([case, *cells, *(f"{ratio:.1f}×" for ratio in growth)])
    return table(["p = 4", "smaller", "larger", "unknowns", "time", "memory"], rows)


def ranks(results: Results) -> str:
    """Speed on two ranks, and counts on more."""
    problem = _power("l_shape", 250, 20)
    one, two = (_obtain(results, "single", ranks=count, repeats=3, **problem) for count in (1, 2))
    reductions = _obtain(results, "collectives", ranks=2, **_power("l_shape", 88, 20))
    rows = []
    for linear in ("gamg", "bddc"):
        small = _power("l_shape", 44, 100) | {"linear": linear}
        runs = (_obtain(results, "single", ranks=count, **small) for count in (1, 2, 4, 8))
        rows.append([f"`{linear}`", *(f"{run['solves']} ({run['krylov']})" for run in runs)])
    return (
        f"At p = 20 with {one['unknowns']:,} unknowns and GAMG, one rank takes "
        f"{one['seconds']:.1f} s and two take {two['seconds']:.1f} s: "
        f"{one['seconds'] / two['seconds']:.2f} times faster.\n"
        f"A step makes {reductions['own'] / reductions['solves']:.0f} reductions outside the "
        f"linear solver, and {reductions['linear'] / reductions['solves']:.0f} inside it "
        "(23,585 unknowns).\n\n"
        + table(["p = 100: solves (CG iterations)", "1 rank", "2", "4", "8"], rows)
    )


def stokes(results: Results) -> str:
    """Outer iterations of the Stokes preset."""
    problems = {
        "2D cavity, Glen": ("cavity", (16, 32, 64), ["Glen", 1, 3, 1e-3]),
        "2D cavity, Bingham": ("cavity", (16, 32, 64), ["Bingham", 1, 2, 1e-3]),
        "2D channel, Bingham": ("channel", (16, 32, 64), ["Bingham", 1, 0.3, 1e-3]),
        "3D cavity, Bingham": ("cavity_3d", (5, 10), ["Bingham", 1, 2, 1e-3]),
        "3D glacier, Glen": ("glacier", (3, 6), ["Glen", 3.17e-24, 3, 1e-15]),
    }
    rows = []
    for name, (case, sizes, law) in problems.items():
        runs = [_obtain(results, "single", case=case, n=n, law=law, linear="stokes") for n in sizes]
        cells = [
            f"{r['unknowns']:,}: {r['krylov'] / r['solves']:.1f} ({r['most_krylov']})"
            if r["converged"]
            else "fails"
            for r in runs
        ]
        rows.append([name, *cells, *[""] * (3 - len(cells))])
    return table(["unknowns: mean (most) a step", "coarse", "refined", "refined twice"], rows)
