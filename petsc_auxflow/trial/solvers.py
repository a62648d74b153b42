"""Switch Firedrake's nonlinear solvers to AuxFlow as they come to solve, and time them."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake
import numpy as np
from petsc4py import PETSc

from ..callers import user_frames
from ..errors import AuxFlowError
from ..frontends.firedrake.analysis import analyse
from ..frontends.firedrake.context import activated, problem_of, user_of
from ..frontends.firedrake.frontend import FiredrakeFrontEnd
from ..frontends.firedrake.vectors import values_of
from ..numerics import TINY
from ..numerics.fields import Fields
from ..numerics.points import Ranks
from ..options import Settings
from ..snes import AuxFlow
from .compilation import Compilation
from .ledger import Entry, Ledger, Origin

_COMPOSED = ("fas", "python", "composite", "nasm", "aspin", "patch", "newtonal")
"""These have solvers of their own inside, or another aim, and no one linear solver to keep."""


def watch(current: Callable[[], Ledger], is_users: Callable[[str], bool]) -> None:
    """Make Firedrake's solvers fill the current ledger. `is_users` takes a module's name."""
    kind, compilation = firedrake.NonlinearVariationalSolver, Compilation()
    create, solve = kind.__init__, kind.solve

    @functools.wraps(create)
    def created(solver: Any, *arguments: Any, **keywords: Any) -> None:
        create(solver, *arguments, **keywords)
        is_named = keywords.get("options_prefix") is not None
        solver._auxflow_origin = Origin(*_caller(is_users), is_named)

    @functools.wraps(solve)
    def solved(solver: Any, *arguments: Any, **keywords: Any) -> Any:
        if problem_of(solver).is_linear:
            return solve(solver, *arguments, **keywords)
        ledger = current()
        start, compiled = time.perf_counter(), compilation.seconds
        entry = _prepare(solver, ledger)
        if not ledger.switches or entry.obstacle:  # whose form was analysed only for the table
            start, compiled = time.perf_counter(), compilation.seconds
        try:
            result = solve(solver, *arguments, **keywords)
        finally:
            ledger.compiling += (compiling := compilation.seconds - compiled)
            _count(entry, solver.snes, time.perf_counter() - start - compiling)
        if ledger.earlier:
            _compare(solver, entry, ledger.earlier.entries.get(entry.key))
        return result

    kind.__init__, kind.solve = created, solved


def _count(entry: Entry, snes: PETSc.SNES, seconds: float) -> None:
    context = snes.getPythonContext() if snes.getType() == "python" else None
    entry.method = type(context).__name__ if context else snes.getType()
    entry.solves += 1
    entry.failures += snes.getConvergedReason() <= 0
    entry.steps += snes.getIterationNumber()
    entry.seconds += seconds
    entry.solution = entry.differences = None


def _compare(solver: Any, entry: Entry, earlier: Entry | None) -> None:
    """Keep a solver's answer, and measure it against the last one of the earlier run."""
    user, ranks = user_of(solver), Ranks(solver.snes.comm.tompi4py())
    entry.solution, other = (x := values_of(user.u)), earlier.solution if earlier else None
    if not ranks.any(other is None or other.size != x.size):
        assert other is not None
        fields = Fields(user.components, x.size, ranks)
        ranges = np.maximum(fields.variations(x), fields.variations(other))
        units = np.where(ranges > 0, ranges, np.maximum(fields.sizes(other), TINY))
        entry.differences = (fields.sizes(x - other) / units).tolist()


def _prepare(solver: Any, ledger: Ledger) -> Entry:
    """Decide on a solver before its first solve, and return its entry."""
    if not hasattr(solver, "_auxflow_entry"):
        snes, (law, obstacle) = solver.snes, _law_of(solver)
        obstacle = obstacle or _obstacle(solver)
        if ledger.switches and not obstacle:
            with activated(solver):
                snes.setType("python")
                snes.setPythonType("petsc_auxflow.AuxFlow")
                snes.getPythonContext().setFromOptions(snes)
                if snes.getKSP().getType() is None:  # its last type had no use for one
                    snes.getKSP().setFromOptions()
        origin = getattr(solver, "_auxflow_origin", Origin("", "", True))
        entry = Entry(snes.getOptionsPrefix() or "", origin, law, obstacle)
        solver._auxflow_entry = ledger.enter(entry)
    return solver._auxflow_entry


def _law_of(solver: Any) -> tuple[str, str]:
    """Return a solver's viscosity, or else why it has none."""
    with activated(solver):
        try:
            found = analyse(user_of(solver), Settings(fallback=True), {})
        except AuxFlowError as error:
            return "", str(error)
    if not isinstance(found, FiredrakeFrontEnd) or not found.lifting.sites:
        return "", "no viscosity was found"
    return "; ".join(found.laws()), ""


def _obstacle(solver: Any) -> str:
    """Say why a solver with a viscosity should stay as it is, if it should."""
    snes, kind = solver.snes, solver.snes.getType()
    if kind == "python" and isinstance(snes.getPythonContext(), AuxFlow):
        return "it is AuxFlow already"
    unjudged = solver.parameters.get("snes_convergence_test") == "skip"
    if kind.startswith("ksp") or unjudged or snes.getTolerances()[3] <= 1:
        return "it takes a fixed number of steps"
    if kind in _COMPOSED or (snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT):
        return f"it is a composed solver ({kind})"
    return ""


def _caller(is_users: Callable[[str], bool]) -> tuple[str, str]:
    """Return the user's file and line that led here, and the package that it called, if any."""
    library = ""
    for frame in user_frames():
        if is_users(name := frame.f_globals.get("__name__", "")):
            return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}", library
        library = name.partition(".")[0]
    return "", library
