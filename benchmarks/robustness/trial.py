"""Solve one program with every solver, and check each answer."""

import contextlib
import functools
import io
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from .programs import Program, exact, form_for, newtonian, pose, read, set_guess, write

RIGHT = 1e-4
"""The largest error of any field, as a share of its range: the root of the default tolerance."""
PICARD_STEPS = 10
_NEARLY_BARE = 1e-8
_PEER = {"snes_divergence_tolerance": "unlimited", "mat_mumps_icntl_14": 2000}
_OPTIONS: dict[str, dict[str, Any]] = {
    "AuxFlow": {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"},
    "Newton": _PEER | {"snes_linesearch_type": "bt"},
    "Picard": _PEER | {"snes_max_it": PICARD_STEPS},
    "linear": _PEER | {"snes_type": "ksponly"},
    "tight": _PEER | {"snes_linesearch_type": "bt", "snes_rtol": 0, "snes_stol": 1e-11},
    "one more": _PEER | {"snes_type": "ksponly"},
}
SOLVERS = ("AuxFlow", "Newton", "Picard, then Newton")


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
def _problem(kind: tuple[str, str, str], lagged: bool) -> Any:
    form = form_for(*kind)
    J = form.picard if lagged else fd.derivative(form.F, form.z)
    return fd.NonlinearVariationalProblem(form.F - form.load, form.z, form.bcs, J=J)


@functools.cache
def solver_for(kind: tuple[str, str, str], name: str) -> Any:
    """Return a solver, which all programs of a kind share."""
    problem = _problem(kind, name in ("Picard", "linear"))
    return fd.NonlinearVariationalSolver(problem, solver_parameters=_OPTIONS[name])


def _run(program: Program, name: str) -> tuple[bool, int]:
    solver = solver_for(program.kind, name)
    solver.snes.getKSP().getPC().reset()  # MUMPS would keep the pivoting of other units
    with contextlib.suppress(fd.ConvergenceError), contextlib.redirect_stderr(io.StringIO()):
        solver.solve()
    return solver.snes.getConvergedReason() > 0, solver.snes.getIterationNumber()


def attempt(program: Program, name: str) -> Outcome:
    """Solve from the program's guess."""
    pose(program)
    linear, steps = functools.partial(_run, program, "linear"), 0
    set_guess(program, linear)
    if name == "Picard, then Newton":
        if program.guess in ("zero", "constant"):
            newtonian(program, linear)
            steps += 1
        name, steps = "Newton", steps + _run(program, "Picard")[1]
    converged, more = _run(program, name)
    return Outcome(converged, steps + more, _error(program) if converged else np.inf)


def _error(program: Program) -> float:
    """Compare with the manufactured solution, or with Newton's from here in plain units.

    Some of the problems have several solutions, and any of them is right.
    """
    found = read(program.form)
    error = _distance(found, exact(program)) if program.manufactured else np.inf
    if error <= RIGHT:
        return error
    pose(program, plain=True)
    program.form.numbers["eps"].assign(program.numbers["eps"] or _NEARLY_BARE)
    write(program.form, found)
    _run(program, "tight")
    reference = read(program.form)
    _run(program, "one more")
    reached = _distance(reference, read(program.form)) <= RIGHT / 100
    # In a plug, Newton's step is small whatever the error.
    stiff = program.law == "bare" and solver_for(program.kind, "tight").snes.norm > RIGHT / 100
    return _distance(found, reference) if reached and not stiff else error


def _distance(found: list[Any], right: list[Any]) -> float:
    return max(float(abs(a - b).max() / np.ptp(b)) for a, b in zip(found, right, strict=True))
