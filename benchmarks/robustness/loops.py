"""Draw a time loop, and judge each unknown at each of its steps against a polished Newton solve."""

import contextlib
import functools
import io
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..results import table
from .loop_forms import KINDS, Form, Kind, form_for

RIGHT = 1e-5
"""The largest error of an unknown, as a share of its range: ten times the verdict's estimate."""
LESS_ACCURATE = 10
"""Where PETSc's test or the user's decides, the error may also be this multiple of Newton's."""
NEAR = 5
"""If Newton's method needs no more steps than this, the guess has chosen its branch."""
_ROUND_OFF = 1e-12
"""What the conditioning of these meshes leaves of a value with its offset."""
_BOUNDS = ((0, 0), (0.25, np.inf))
_STEPS, _JUMP, _MOST_POLISHES = 10, 1e6, 30
_TOLERANCES = ("default", "default", "default", "atol", "rtol", "step test")
_AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
_PLAIN = {
    f"{name} {i}": float(name != "offset") for name in ("unit", "row", "offset") for i in (0, 1)
}
_ONE_STEP = {"snes_max_it": 1, "snes_convergence_test": "skip", "snes_vi_zero_tolerance": 0}


class Loop(NamedTuple):
    """All that is random in one loop."""

    kind: Kind
    units: dict[str, float]
    steps: list[dict[str, float]]
    """The dimensionless numbers of each step."""
    start: tuple[float, float]
    """The height of a bump on each unknown."""
    options: dict[str, Any]
    tolerance: str


def draw(seed: int, number: int) -> Loop:
    """Return a loop. The kinds take turns, and all else is random."""
    rng, kind = np.random.default_rng([seed, number, 2]), KINDS[number % len(KINDS)]

    def decades(low: float, high: float) -> float:
        return float(10 ** rng.uniform(low, high))

    units = dict(_PLAIN)
    for i in (0, 1) if rng.random() < 0.75 else ():
        units[f"unit {i}"], units[f"row {i}"] = (10.0 ** rng.choice([-6, -3, 0, 3, 6], 2)).tolist()
        units[f"offset {i}"] = units[f"unit {i}"] * float(rng.choice([0, 0, 273]))
    is_steady = kind.physics in ("roots", "resonance", "insulated") and rng.random() < 0.7
    first = {"p": rng.uniform(1.3, 3.5), "eps": decades(-2, 0), "bend": decades(-1, 1)}
    first |= {"inertia": float(not is_steady), "dt": decades(-2, 0), "coefficient": decades(-1, 0)}
    first |= {"load": decades(0, 0.7), "rate": decades(0, 1.3), "wind": rng.uniform(0, 5)}
    first |= {"wall": float(rng.choice([0, 0.1])), "tilt": float(kind.physics != "relaxation")}
    jumps = ["dt", "coefficient", "wall", "load", ""]
    if kind.physics == "roots":
        first |= {"rate": 40.0, "load": 1.0, "wall": 0.0, "eps": 1.0, "dt": decades(-1, 1)}
        jumps = ["dt", ""]
    if kind.physics == "relaxation":
        first |= {"dt": decades(0, 2), "wall": float(rng.choice([0, 1, 273]))}
    name, when, is_up = str(rng.choice(jumps)), rng.integers(2, _STEPS - 2), rng.random() < 0.6
    steps, pace = [], decades(-3, -0.5)
    for step in range(_STEPS):
        numbers = first | {"load": first["load"] * (1 + np.sin(pace * step))}
        if kind.physics == "roots":
            numbers["load"] = float(rng.choice([1, 1.2, 2, 4]))
        if name and (step < when) == is_up:
            numbers[name] /= _JUMP
        steps.append(numbers)
    has_bump = kind.physics in ("roots", "relaxation") or rng.random() < 0.3
    start = (
        has_bump * rng.uniform(0.3, 1),
        has_bump * rng.uniform(0.3, 1) * (-1) ** (kind.physics == "roots" and rng.random() < 0.5),
    )
    options: dict[str, Any] = {"snes_linesearch_type": str(rng.choice(["basic", "bt"]))}
    if rng.random() < 0.25 and not kind.has_bounds and kind.physics != "insulated":
        options |= {"ksp_type": "gmres", "pc_type": "ilu"}
    if (tolerance := str(rng.choice(_TOLERANCES))) == "atol":
        options["snes_atol"] = decades(-10, -6) * max(units["row 0"], units["row 1"])
    elif tolerance == "rtol":
        options["snes_rtol"] = decades(-6, -3)
    return Loop(kind, units, steps, start, options, tolerance)


def _small_step(snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
    is_small = step and snes.getSolutionUpdate().norm() <= 1e-7 * norms[0]
    return PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE if is_small else 0


def solver_for(form: Form, options: dict[str, Any], has_test: bool = False) -> Any:
    """Return a solver, which is PETSc's unless the options name another."""
    peer = {"snes_type": "vinewtonrsls" if form.kind.has_bounds else "newtonls"}
    problem = fd.NonlinearVariationalProblem(form.F, form.z, form.bcs)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=peer | options)
    if has_test:
        solver.snes.setConvergenceTest(_small_step)
    return solver


def solve(form: Form, solver: Any) -> bool:
    """Solve from the present state, and tell whether that converged."""
    bounds = None
    if form.kind.has_bounds:
        bounds = [form.write(fd.Function(form.space), end) for end in _BOUNDS]
        for part in bounds[1].subfunctions:
            part.dat.data[:] = np.minimum(part.dat.data_ro, PETSc.INFINITY)
    with contextlib.suppress(fd.ConvergenceError), contextlib.redirect_stderr(io.StringIO()):
        solver.solve(bounds=bounds)
    if (reason := solver.snes.getConvergedReason()) < 0 and solver.snes.getType() != "python":
        solver.snes.getKSP().getPC().reset()  # MUMPS refuses all work after a failure
    return bool(reason > 0)


@functools.cache
def _polisher(kind: Kind) -> Any:
    """With no wall, a pivot may be null, and then the level of the unknown is left as it is."""
    nulls = (
        {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-14} if kind.physics == "insulated" else {}
    )
    return solver_for(form_for(kind), _ONE_STEP | nulls)


def _polished(loop: Loop, old: Any, found: Any) -> Any:
    """Return the solution near an answer, by Newton's steps in plain units, or NaN if none is."""
    form = form_for(loop.kind)
    form.assign(_PLAIN)
    for end in np.array(_BOUNDS)[..., None] if loop.kind.has_bounds else ():
        found = np.where(abs(found - end) < _ROUND_OFF, end, found)  # an offset's round-off
    form.write(form.old, old), form.write(form.z, found)
    _polisher(loop.kind).snes.getKSP().getPC().reset()  # MUMPS would keep other data's pivoting
    for _ in range(_MOST_POLISHES):
        before = form.read()
        if not solve(form, _polisher(loop.kind)):
            break
        if _error(loop, before, form.read()) < RIGHT / 100:
            return form.read()
    return np.full_like(found, np.nan)


def _error(loop: Loop, found: Any, right: Any) -> float:
    """Return the largest error of an unknown beyond its round-off, as a share of its range."""
    difference, offsets = (
        found - right,
        [loop.units[f"offset {i}"] / loop.units[f"unit {i}"] for i in (0, 1)],
    )
    if loop.kind.physics == "insulated" and not loop.steps[0]["inertia"]:
        difference -= difference.mean(axis=1, keepdims=True)
    may_vanish = loop.kind.physics in ("relaxation", "roots")
    noise = _ROUND_OFF * (abs(right).max(axis=1) + offsets + may_vanish)
    excess = abs(difference).max(axis=1) - noise
    ranges = np.ptp(right, axis=1)
    if loop.kind.physics == "roots":  # the root zero has no range, but the guess has about 1
        ranges[ranges < _ROUND_OFF] = 1
    with np.errstate(all="ignore"):
        shares = np.where(excess <= 0, 0, excess / ranges)
    return float(np.nan_to_num(shares, nan=np.inf).max())


class Outcome(NamedTuple):
    """How one solver did in one step."""

    converged: bool
    steps: int
    error: float
    solution: Any
    """The polished one that is near its answer."""


class Step(NamedTuple):
    """One step of a loop, which both solvers take from AuxFlow's last answer."""

    loop: Loop
    ours: Outcome
    newton: Outcome

    @property
    def fault(self) -> str:
        """What AuxFlow should have done and did not, if anything."""
        (loop, ours, newton), allowed = self, RIGHT
        if not ours.converged:
            return "failure" if newton.converged and newton.error <= RIGHT else ""
        if newton.converged and (loop.tolerance != "default" or loop.kind.law == "none"):
            allowed = max(RIGHT, LESS_ACCURATE * newton.error)
        if ours.error > allowed:
            return "wrong answer"
        is_chosen = newton.converged and newton.error <= RIGHT and newton.steps <= NEAR
        is_apart = ours.error <= RIGHT < _error(loop, ours.solution, newton.solution)
        return "another branch" if is_chosen and is_apart else ""


def begin(loop: Loop) -> Any:
    """Give the unknown its first value, and return it."""
    form = form_for(loop.kind)
    form.assign(loop.units)
    return form.write(form.z, loop.steps[0]["wall"] + np.outer(loop.start, form.bump.dat.data_ro))


def steps_of(loop: Loop) -> Iterator[Step]:
    """Run a loop with solvers that are kept, for as long as AuxFlow converges."""
    form, has_test = form_for(loop.kind), loop.tolerance == "step test"
    solvers = [solver_for(form, loop.options | kind, has_test) for kind in (_AUXFLOW, {})]
    guess = begin(loop).copy(deepcopy=True)
    for numbers in loop.steps:
        outcomes, answers = [], []
        for solver in solvers:
            form.assign(numbers | loop.units)
            form.old.assign(guess), form.z.assign(guess)
            old, converged = form.read(), solve(form, solver)
            answers.append(form.z.copy(deepcopy=True))
            right = _polished(loop, old, found := form.read()) if converged else np.nan * old
            error = _error(loop, found, right) if converged else np.inf
            outcomes.append(Outcome(converged, solver.snes.getIterationNumber(), error, right))
        yield Step(loop, *outcomes)
        if not outcomes[0].converged:
            return
        guess = answers[0]


class Tally(NamedTuple):
    """What was seen in the loops of one kind."""

    counts: Counter[tuple[str, str]]
    """By a group of loops and a column of the report."""
    faults: list[str]


_COLUMNS = (
    "steps",
    "AuxFlow is right",
    "Newton is right",
    "AuxFlow converges, but is off",
    "Newton converges, but is off",
)


def tally_of(seed: int, count: int, kind: int) -> Tally:
    """Run every loop of one kind."""
    tally = Tally(Counter(), [])
    for number in range(kind, count, len(KINDS)):
        loop = draw(seed, number)
        group = "no law" if loop.kind.law == "none" else "a law"
        group += ", default tolerances" if loop.tolerance == "default" else ", the user's tolerance"
        for when, step in enumerate(steps_of(loop)):
            rights = [each.error <= RIGHT for each in step[1:]]
            offs = [each.converged and each.error > RIGHT for each in (step.ours, step.newton)]
            for column, seen in zip(_COLUMNS, [True, *rights, *offs], strict=True):
                tally.counts[group, column] += seen
            if step.fault:
                errors = f"errors {step.ours.error:.1e} and {step.newton.error:.1e}"
                tally.faults.append(f"{step.fault}: loop {number}, step {when}, {errors}")
    print("done:", *KINDS[kind], flush=True)
    return tally


def report(tallies: list[Tally]) -> dict[str, str]:
    """Return the counts of steps, and those of each fault."""
    counts = sum((tally.counts for tally in tallies), Counter[tuple[str, str]]())
    groups = sorted({group for group, _ in counts})
    rows = ([group, *(counts[group, column] for column in _COLUMNS)] for group in groups)
    faults = Counter(fault.partition(":")[0] for tally in tallies for fault in tally.faults)
    summary = (
        f"Wrong answers: {faults['wrong answer']}. Answers on another branch than Newton's: "
        f"{faults['another branch']}. Failures where Newton is right: {faults['failure']}."
    )
    return {"loops": f"{table(['', *_COLUMNS], rows)}\n\n{summary}"}
