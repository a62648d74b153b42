"""The studies of the performance page. Each takes its measurements and returns a table."""

import tempfile
from functools import partial

from ..results import Record, Results, marked, table
from .measure import launch
from .problems import GLEN, compiled, counts, direct, obtain, power

NEWTON = "Newton, bt"


def costs(results: Results) -> str:
    """A solve from zero, in linear solves."""
    problems = {
        "L-shape, 186 K cells, GAMG, p = 4": power("l_shape", 176, 4, 1e-8),
        "the same, p = 100": power("l_shape", 176, 100, 1e-8),
        "cube of 36³, GAMG, p = 1.5": power("cube", 36, 1.5, 1e-8),
        "3D Glen Stokes, 12 × 12 × 5, MUMPS": direct("glacier", [12, 12, 5], *GLEN),
        "Bingham cavity, 64², MUMPS": direct("cavity", 64, "Bingham", 1, 2, 1e-3),
    }
    rows = []
    for name, problem in problems.items():
        run = obtain(results, "cost", repeats=5, **problem)
        ratio = f"{run['seconds'] / run['linear_seconds']:.1f}" if run["converged"] else "fails"
        rows.append([name, run["solves"], run["back_solves"], f"{run['seconds']:.2f} s", ratio])
    return table(["from zero", "matrices", "back-solves", "time", "in linear solves"], rows)


LOOP_COLUMNS = ["unknowns", "AuxFlow", "over Newton", "over a lagged Newton"]
_SAME = 1e-6
"""The manual says that the answers agree so closely."""


def loop_cells(run: Record) -> list[str]:
    """Compare AuxFlow with the fastest of Newton's line searches, and of its lags."""
    if run["difference"] > _SAME:
        raise RuntimeError(f"AuxFlow's answers differ from Newton's by {run['difference']:.0e}.")
    ours = run["methods"]["AuxFlow"]
    cells = [f"{run['unknowns']:,}", f"{ours['seconds']:.2f} s ({counts(ours)})"]
    for kind in ("Newton", "lag"):
        peers = (peer for name, peer in run["methods"].items() if name.startswith(kind))
        best = min(peers, key=lambda peer: peer["seconds"], default=None)
        cells.append(
            f"{marked(ours['seconds'] / best['seconds'])} ({counts(best)})" if best else "it fails"
        )
    return cells


def loops(results: Results) -> str:
    """Time loops in plain Firedrake."""
    cases: dict[str, Record] = {
        "convection, 60 steps": {"model": "loops.Convection", "size": [24], "steps": 60},
        "ice stream, 8 steps": {"model": "loops.Stream", "size": [16], "steps": 8},
        "pulsing mud, 80 steps": {"model": "loops.Mud", "size": [24], "steps": 80},
    }
    cases["convection, form rebuilt"] = cases["convection, 60 steps"] | {"rebuilt": True}
    rows = [
        [name, *loop_cells(obtain(results, "time_loop", **case))] for name, case in cases.items()
    ]
    return table(["loop", *LOOP_COLUMNS], rows)


def memory(results: Results) -> str:
    """A thousand solves on two ranks, on each path."""
    paths = ["Firedrake", "plain PETSc"]
    paths = [path + how for path in paths for how in ("", " in a TS", ", `AuxFlowTS`")]
    rows = []
    for path in (*paths, "`PCSchur`"):
        run = obtain(results, "growth", ranks=2, path=path, solves=1000)
        rows.append([path, f"{run['early']:.1f}", f"{run['late']:.1f}"])
    return table(["peak MB of two ranks", "after 100 solves", "after 1,000"], rows)


def overheads(results: Results) -> str:
    """Peak memory and the first call, each as a multiple of Newton's."""
    rows, peers = [], ["AuxFlow", NEWTON]
    problems = {
        "2D, p = 3, GAMG": power("l_shape", 176, 3),
        "3D, p = 3, GAMG": power("cube", 40, 3),
        "Bingham channel, ε = 0.01, MUMPS": direct("channel", 64, "Bingham", 1, 0.3, 1e-2),
    }
    for name, problem in problems.items():
        tiny = problem | {"n": 3}
        columns = {
            "{:.0f} MB": [
                compiled(results, "single", [peer], peer=peer, **problem)["megabytes"]
                for peer in peers
            ],
            "{:.2f} s": [obtain(results, "warm_up", peers=[peer], **tiny)[peer] for peer in peers],
            "{:.1f} s": [
                results.obtain(("compile", peer, tiny), partial(_compile, peer, tiny))[peer]
                for peer in peers
            ],
        }
        rows.append(
            [name, *(f"{a / b:.2f} ({unit.format(a)})" for unit, (a, b) in columns.items())]
        )
    return table(["case", "peak memory", "first call", "first call, compiling"], rows)


def _compile(peer: str, problem: Record) -> Record:
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(
            ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), empty
        )
        return launch("warm_up", environment=caches, peers=[peer], **problem)


def paper_configuration(results: Results) -> str:
    """The paper's configuration on its finest L-shape."""
    problem = power("l_shape", 352, 4, 2e-6)
    race = compiled(results, "against_paper", ["AuxFlow"], first_step=4, **problem)
    ours, theirs = race["AuxFlow"], race["paper"]
    cells = (f"{run['seconds']:.1f} s ({counts(run)})" for run in (ours, theirs))
    return table(
        ["AuxFlow with GAMG", "the paper's configuration", "ratio"],
        [[*cells, f"{theirs['seconds'] / ours['seconds']:.1f}"]],
    )


def scaling(results: Results) -> str:
    """Ten times the unknowns."""
    rows = []
    for case, sizes in (("l_shape", (316, 1000)), ("cube", (45, 99))):
        small, large = (
            compiled(results, "single", ["AuxFlow"], **power(case, n, 4)) for n in sizes
        )
        growth = [large[key] / small[key] for key in ("unknowns", "seconds")]
        growth.append(
            (large["megabytes"] - large["libraries"]) / (small["megabytes"] - small["libraries"])
        )
        cells = (
            f"{r['unknowns']:,}: {r['seconds']:.1f} s ({counts(r)}), {r['megabytes']:.0f} MB"
            for r in (small, large)
        )
        rows.append([case, *cells, *(f"{ratio:.1f}×" for ratio in growth)])
    return table(["p = 4", "smaller", "larger", "unknowns", "time", "memory"], rows)


def ranks(results: Results) -> str:
    """Speed on two ranks, and counts on more."""
    problem = power("l_shape", 250, 20)
    one, two = (obtain(results, "single", ranks=count, repeats=3, **problem) for count in (1, 2))
    reductions = obtain(results, "collectives", ranks=2, **power("l_shape", 88, 20))
    rows = []
    for linear in ("gamg", "bddc"):
        small = power("l_shape", 44, 100) | {"linear": linear}
        runs = (obtain(results, "single", ranks=count, **small) for count in (1, 2, 4, 8))
        rows.append([f"`{linear}`", *(f"{counts(run)} ({run['krylov']})" for run in runs)])
    return (
        f"At p = 20 with {one['unknowns']:,} unknowns and GAMG, one rank takes "
        f"{one['seconds']:.1f} s and two take {two['seconds']:.1f} s: "
        f"{one['seconds'] / two['seconds']:.2f} times faster.\n"
        f"A step makes {reductions['own'] / reductions['solves']:.0f} reductions outside the "
        f"linear solver, and {reductions['linear'] / reductions['solves']:.0f} inside it "
        "(23,585 unknowns).\n\n"
        + table(["p = 100: matrices + back-solves (CG iterations)", "1 rank", "2", "4", "8"], rows)
    )


def stokes(results: Results) -> str:
    """Outer iterations of the Stokes preset."""
    problems = {
        "2D cavity, Glen": ("cavity", (16, 32, 64), ["Glen", 1, 3, 1e-3]),
        "2D cavity, Bingham": ("cavity", (16, 32, 64), ["Bingham", 1, 2, 1e-3]),
        "2D channel, Bingham": ("channel", (16, 32, 64), ["Bingham", 1, 0.3, 1e-3]),
        "3D cavity, Bingham": ("cavity_3d", (5, 10), ["Bingham", 1, 2, 1e-3]),
        "3D glacier, Glen": ("glacier", (3, 6), GLEN),
    }
    rows = []
    for name, (case, sizes, law) in problems.items():
        runs = [obtain(results, "single", case=case, n=n, law=law, linear="stokes") for n in sizes]
        cells = [
            f"{r['unknowns']:,}: {counts(r)} ({r['krylov']})" if r["converged"] else "fails"
            for r in runs
        ]
        rows.append([name, *cells, *[""] * (3 - len(cells))])
    return table(
        ["unknowns: matrices + back-solves (iterations)", "coarse", "refined", "refined twice"],
        rows,
    )
