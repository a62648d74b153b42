"""Count AuxFlow's work on the generator and the benchmarks, and compare that with an earlier run.

python -m benchmarks.counts NEW.pickle [--against OLD.pickle] [--groups GROUP ...]

Run it before and after a change of the solver. The exit status is 1 if an answer is lost or
differs, or if a total has grown by more than 3 %.
"""

import argparse
import math
import multiprocessing
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .results import table

_SEED, _SAME, _MOST_GROWTH = 3112, 1e-4, 1.03
"""Answers are the same if no field differs by more than that share of its range."""
_TOTALS = ("matrices", "back_solves", "residuals")


class Count(NamedTuple):
    """The work of one solve, and each field of its answer unless it has diverged."""

    matrices: int
    back_solves: int
    residuals: int
    seconds: float
    answer: list[Any] | None


def _counted(solver: Any, solve: Callable[[], object], read: Callable[[], Any]) -> Count:
    start = time.process_time()
    solve()
    seconds, snes = time.process_time() - start, solver.snes
    answer = [np.array(field) for field in read()] if snes.getConvergedReason() > 0 else None
    ours = snes.getPythonContext()
    return Count(ours.matrices, ours.back_solves, snes.getFunctionEvaluations(), seconds, answer)


def _program(number: int, has_bounds: bool = False) -> Iterator[Count]:
    from .robustness import bounds, programs, trial

    program = programs.draw(_SEED, number)
    if has_bounds:
        vectors = bounds.posed(program, bounds.bounds_for(program, _SEED, number))
    else:
        programs.pose(program)
    programs.set_guess(program, partial(trial.run, program, "linear"))
    solver = trial.solver_of(program, "AuxFlow")
    if has_bounds:
        solver.snes.setVariableBounds(*vectors)
    solve = partial(trial.run, program, "AuxFlow", solver)
    yield _counted(solver, solve, partial(programs.read, program.form))


def _random_loop(number: int) -> Iterator[Count]:
    from .robustness import loops
    from .speed.timeloop import AUXFLOW

    loop = loops.draw(_SEED, number)
    form = loops.form_for(loop.kind)
    solver = loops.solver_for(form, loop.options | AUXFLOW, loop.tolerance == "step test")
    loops.begin(loop)

    def read() -> Any:
        """With no wall, the level is free."""
        fields = form.read()
        return fields - fields.mean(axis=1, keepdims=True) * (loop.kind.physics == "insulated")

    for numbers in loop.steps:
        form.assign(numbers | loop.units)
        form.old.assign(form.z)
        yield (count := _counted(solver, partial(loops.solve, form, solver), read))
        if count.answer is None:
            return


def _race(name: str) -> Iterator[Count]:
    from .speed.measure import Stages, setting_of
    from .speed.peers import PEERS
    from .speed.races import RACES

    for problem in (RACES[name] | {"n": 2}, RACES[name]):  # the first compiles
        setting = setting_of(**problem, for_peers=False)
        (solver,) = PEERS["AuxFlow"](setting)
        solve = partial(Stages(setting.model, [solver]).run, math.inf)
        count = _counted(solver, solve, partial(_first_field, setting.model.solution))
    yield count


def _first_field(function: Any) -> list[Any]:
    return [function.subfunctions[0].dat.data_ro]


def _time_loop(name: str, size: int, steps: int, rebuilt: bool = False) -> Iterator[Count]:
    from .speed import loops
    from .speed.timeloop import AUXFLOW, work_of

    model = getattr(loops, name)(size)
    solve = model.solver(AUXFLOW)
    solve()
    for _ in range(steps):
        model.advance()
        start = time.process_time()
        snes = (model.solver(AUXFLOW) if rebuilt else solve)()
        seconds, answer = time.process_time() - start, [_first_field(model.unknown)[0].copy()]
        yield Count(*work_of(snes), snes.getFunctionEvaluations(), seconds, answer)


def _obstacle(case: str, n: int, p: float, linear: str, steps: int = 0) -> Iterator[Count]:
    from .speed.obstacles import Obstacle

    problem = Obstacle(case, n, p, step=0.05 if steps else None)
    solver = problem.solver(linear)
    for step in range(steps or 1):
        problem.move(2 * math.pi * step / 30)
        problem.old.assign(problem.u)
        solve = partial(problem.run, solver, problem.old)
        yield _counted(solver, solve, partial(_first_field, problem.u))


def tasks() -> dict[str, list[list[partial[Iterator[Count]]]]]:
    """Return the tasks of each group, in batches that share their kernels."""
    from .robustness import bounds, forms, loop_forms
    from .speed.bounds import CASES
    from .speed.races import RACES

    kinds, loop_kinds = len(forms.KINDS), len(loop_forms.KINDS)
    loops = ("Convection", 24, 60), ("Stream", 16, 8), ("Mud", 24, 80), ("Convection", 24, 60, True)
    fronts = product((1.5, 2, 3, 4, 20), ("mumps", "gamg"))
    return {
        "programs": [[partial(_program, n) for n in range(k, 370, kinds)] for k in range(kinds)],
        "bounded programs": [
            [partial(_program, n, True) for n in range(k, 370, kinds)] for k in bounds.BOUNDED_KINDS
        ],
        "random loops": [
            [partial(_random_loop, n) for n in range(k, 216, loop_kinds)] for k in range(loop_kinds)
        ],
        "races": [[partial(_race, name)] for name in RACES],
        "loops": [[partial(_time_loop, *loop)] for loop in loops],
        "fronts": [[partial(_obstacle, case, 48, *how) for case in CASES] for how in fronts],
        "moving fronts": [
            [partial(_obstacle, case, 48, p, "mumps", 30)]
            for case, p in zip(CASES, (1.5, 3, 3, 4), strict=True)
        ],
    }


Counts = dict[tuple[str, str, int], Count]
"""By the group, the task, and the number of the solve in it."""


def run(group: str, batch: list[partial[Iterator[Count]]]) -> Counts:
    """Do some tasks."""
    return {(group, str(task.args), i): count for task in batch for i, count in enumerate(task())}


def differs(new: Count, old: Count) -> bool:
    """Tell whether an answer is lost, or is another."""
    if old.answer is None or new.answer is None:
        return old.answer is not None
    pairs = zip(new.answer, old.answer, strict=True)
    return any(abs(a - b).max() > _SAME * max(np.ptp(b), _SAME) for a, b in pairs)


def compare(new: Counts, old: Counts) -> list[str]:
    """Print the totals of the solves that converge in both runs, and return what is worse."""
    rows, faults = (
        [],
        [f"differs: {key}" for key in new if key in old and differs(new[key], old[key])],
    )
    for group in dict.fromkeys(key[0] for key in new):
        both = [k for k in new if k[0] == group and k in old and new[k].answer and old[k].answer]
        rows.append([group, len(both)])
        for name in (*_TOTALS, "seconds"):
            before, after = (sum(getattr(run[key], name) for key in both) for run in (old, new))
            rows[-1].append(f"{before:.0f} → {after:.0f} ({after / before:.3f})")
            if name in _TOTALS and after > _MOST_GROWTH * before:
                faults.append(f"more {name}: {group}")
    print(table(["", "solves", *_TOTALS, "seconds"], rows))
    return faults


def main() -> None:
    """Count on all cores, store the counts, and compare."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("output", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--groups", nargs="+")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc reads them otherwise
    groups = tasks()
    batches = [(name, batch) for name in arguments.groups or groups for batch in groups[name]]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        counts = {
            k: v for found in pool.map(run, *zip(*batches, strict=True)) for k, v in found.items()
        }
    arguments.output.write_bytes(pickle.dumps({key: tuple(c) for key, c in counts.items()}))
    stored = pickle.loads((arguments.against or arguments.output).read_bytes())
    if faults := compare(counts, {key: Count(*values) for key, values in stored.items()}):
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
