"""Solve one program with every solver, and check each answer."""

import contextlib
import functools
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from .library import fem
from .programs import (
    ALMOST_BARE,
    KRYLOV,
    Program,
    exact,
    form_for,
    newtonian,
    pose,
    read,
    set_guess,
    shapes,
    write,
)

RIGHT = 1e-4
"""The largest error of any field, as a share of its range: the root of the default tolerance."""
PICARD_STEPS = 10
NEARLY_BARE = 1e-8
_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_PEER = {"snes_divergence_tolerance": "unlimited", "mat_mumps_icntl_14": 2000}
_AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "AuxFlow": _AUXFLOW | {"snes_linesearch_type": "bt", "mat_mumps_icntl_14": 200},
    "Newton": _PEER | {"snes_linesearch_type": "bt"},
    "Picard": _PEER | {"snes_linesearch_type": "basic", "snes_max_it": PICARD_STEPS},
    "linear": _PEER | {"snes_type": "ksponly"},
    "tight": _PEER | {"snes_linesearch_type": "bt", "snes_rtol": 0, "snes_stol": 1e-11},
    "one more": _PEER | {"snes_type": "ksponly"},
    "vinewtonrsls": _PEER | {"snes_type": "vinewtonrsls", "snes_linesearch_type": "bt"},
    "vinewtonssls": _PEER | {"snes_type": "vinewtonssls", "snes_linesearch_type": "bt"},
}
_OPTIONS["tight, bounded"] = _OPTIONS["tight"] | _OPTIONS["vinewtonrsls"]
_OPTIONS["one more, bounded"] = _OPTIONS["tight, bounded"] | {
    "snes_linesearch_type": "basic",
    "snes_max_it": 1,
}
_USERS = ("AuxFlow", "Newton", "vinewtonrsls", "vinewtonssls")
_PATH = (0.004, 0.009, 0.015, 0.02, 0.023, 0.0231, 0.01)
"""The heights of a bump on the answer: a smooth rise, a pause, and a turn."""
SOLVERS = ("AuxFlow", "Newton", "Picard, then Newton")
_ONE_SOLUTION = ("none", "mass", "layers", "penalty", "iterative", "two rules", "Hill", "gravity")
"""With a monotone law, these have a convex energy."""


@dataclass(frozen=True)
class Outcome:
    """How one solver did."""

    converged: bool
    steps: int
    error: float
    """Infinite if it did not converge, or if no solution was found near its answer."""

    @property
    def solved(self) -> bool:
        """Whether it reported a right answer."""
        return self.converged and self.error <= RIGHT


@functools.cache
def solver_for(kind: tuple[str, str, str], name: str, linear: str = "MUMPS") -> Any:
    """Return a solver, which all programs of a kind share."""
    form, options = form_for(*kind), KRYLOV.get(linear, _MUMPS) | _OPTIONS[name]
    is_users = name in _USERS
    if kind[2] == "TS" and is_users:
        return fem.Stepper(form, options)
    lagged = name in ("Picard", "linear") or (kind[2] == "own J" and is_users)
    return fem.Solver(form, form.picard if lagged else form.newton, options)


def solver_of(program: Program, name: str) -> Any:
    """Return a solver. One that keeps what it learns, or its bounds, is made anew."""
    is_kept = name != "AuxFlow" and not _OPTIONS[name].get("snes_type", "").startswith("vi")
    make = solver_for if is_kept else solver_for.__wrapped__
    solver = make(program.kind, name, program.linear if name in _USERS else "MUMPS")
    solver.snes.getKSP().getPC().reset()  # MUMPS would keep the pivoting of other units
    return solver


def run(program: Program, name: str, solver: Any = None) -> tuple[bool, int]:
    """Solve from the present state, and return whether that converged, and its steps."""
    solver = solver or solver_of(program, name)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            solver.solve()
    except PETSc.Error:  # as when GAMG meets a Jacobian that holds NaN
        if name == "AuxFlow":
            raise
        solver_for.cache_clear()
        return False, 0
    return solver.snes.getConvergedReason() > 0, solver.snes.getIterationNumber()


def solved(program: Program, name: str) -> tuple[bool, int]:
    """The same, from the program's guess."""
    pose(program)
    linear, steps = functools.partial(run, program, "linear"), 0
    set_guess(program, linear)
    if name == "Picard, then Newton":
        if program.guess in ("zero", "constant"):
            newtonian(program, linear)
            steps += 1
        name, steps = "Newton", steps + run(program, "Picard")[1]
    converged, more = run(program, name)
    return converged, steps + more


def attempt(program: Program, name: str) -> Outcome:
    """Solve from the program's guess."""
    converged, steps = solved(program, name)
    return Outcome(converged, steps, _error(program) if converged else np.inf)


def broken_invariances(program: Program) -> list[str]:
    """Name the changes that should leave AuxFlow's answer as it is, and do not.

    These need no reference. Another linear solver may fail, but must not give another answer.
    """
    if not solved(program, "AuxFlow")[0]:
        return []
    found, broken = read(program.form), []
    if not (run(program, "AuxFlow")[0] and distance(read(program.form), found) <= RIGHT):
        broken.append("a restart from the answer")
    if program.law not in ("peaked", "pole") and not _follows_a_loop(program, found):
        broken.append("a time loop")
    if program.law in ("peaked", "pole") or program.kind[2] not in _ONE_SOLUTION:
        return broken
    if program.kind[0] == "Stokes":
        gravity = 0.0 if program.numbers["gravity"] else 1e4
        other = replace(program, numbers=program.numbers | {"gravity": gravity})
        if not (solved(other, "AuxFlow")[0] and distance(read(other.form)[:1], found[:1]) <= RIGHT):
            broken.append("a gradient in the load")
    elif program.kind[1] == "strong":
        other = replace(program, linear="GMRES, ILU" if program.linear == "MUMPS" else "MUMPS")
        if solved(other, "AuxFlow")[0] and not distance(read(other.form), found) <= RIGHT:
            broken.append("another linear solver")
    return broken


def _follows_a_loop(program: Program, start: list[Any]) -> bool:
    """Keep one solver, and give it the loads whose solutions lie on a path from an answer."""
    form, solver = program.form, solver_of(program, "AuxFlow")
    if form.extra == "TS":  # whose solver takes one step only
        return True
    loads, reached = [part.copy() for part in fem.arrays(form.load)], start
    for share in _PATH:
        target = [start[0] + share * np.ptp(start[0]) * shapes(program)[1][0], *start[1:]]
        write(form, target)
        for part, load in zip(fem.arrays(form.load), loads, strict=True):
            part[:] = load
        fem.assign(form.numbers["eps"], program.numbers["eps"] or ALMOST_BARE)  # or it may be 0/0
        for part, rows in zip(fem.arrays(form.load), fem.residual(form), strict=True):
            part += rows
        fem.assign(form.numbers["eps"], program.numbers["eps"])
        write(form, reached)
        converged, reached = run(program, "AuxFlow", solver)[0], read(form)
        is_right = distance(reached[:1], target[:1]) <= RIGHT or (
            program.kind[2] not in _ONE_SOLUTION and is_balanced(program, reached)
        )
        if not (converged and is_right):
            return False
    return True


def _error(program: Program) -> float:
    """Compare with the manufactured solution, or with Newton's from here in plain units.

    Some of the problems have several solutions, and any of them is right.
    """
    found = read(program.form)
    if not is_balanced(program, found):
        return np.inf
    error = distance(found, exact(program)) if program.manufactured else np.inf
    if error <= RIGHT:
        return error
    pose(program, plain=True)
    fem.assign(program.form.numbers["eps"], program.numbers["eps"] or NEARLY_BARE)
    write(program.form, found)
    run(program, "tight")
    reference = read(program.form)
    run(program, "one more")
    reached = distance(reference, read(program.form)) <= RIGHT / 100
    # In a plug, Newton's step is small whatever the error.
    stiff = program.law == "bare" and solver_for(program.kind, "tight").snes.norm > RIGHT / 100
    return distance(found, reference) if reached and not stiff else error


def is_balanced(program: Program, found: list[Any], touching: Sequence[Any] = ()) -> bool:
    """Assemble the form, and tell whether an error that is allowed could cause what each row has.

    The rows that a slight regularisation changes touch a plug, and are left out. So are those that
    push against a lower or an upper bound, if `touching` marks the first field's rows on each.
    """
    form, rng = program.form, np.random.default_rng(0)

    def rows(fields: list[Any], eps: float = program.numbers["eps"]) -> Any:
        write(form, fields)
        fem.assign(form.numbers["eps"], eps)
        return np.concatenate([part.ravel() for part in fem.residual(form)])

    shaken = ([a + RIGHT * np.ptp(a) * rng.normal(size=a.shape) for a in found] for _ in range(6))
    smooth, bare = rows(found, program.numbers["eps"] or RIGHT / 100), rows(found)
    with np.errstate(invalid="ignore"):
        allowed = np.max([np.nan_to_num(abs(rows(a) - bare), nan=np.inf) for a in shaken], axis=0)
        in_plug = ~(abs(smooth - bare) <= allowed / 100) & (program.law == "bare")
        excused = (abs(bare) <= allowed) | in_plug
        for side, marks in zip((1, -1), touching, strict=False):
            excused[: marks.size] |= marks & (side * bare[: marks.size] > 0)
        return bool(np.all(excused))


def as_bound(values: Any) -> PETSc.Vec:
    """Return some values as a Vec, with PETSc's own infinity."""
    return PETSc.Vec().createWithArray(values.clip(PETSc.NINFINITY, PETSc.INFINITY))


def distance(found: list[Any], right: list[Any]) -> float:
    """Return the largest error of any field, as a share of its range."""
    return max(float(abs(a - b).max() / np.ptp(b)) for a, b in zip(found, right, strict=True))
