"""Switch Firedrake's nonlinear solvers to AuxFlow as they come to solve, and time them."""

import functools
import time
from pathlib import Path
from typing import Any

import firedrake
from petsc4py import PETSc

from ..callers import user_frames
from ..composition import has_bounds
from ..errors import AuxFlowError
from ..frontends.firedrake.analysis import analyse
from ..frontends.firedrake.context import UserContext, activated, problem_of
from ..frontends.firedrake.frontend import FiredrakeFrontEnd
from ..options import Settings
from ..snes import AuxFlow
from .ledger import Entry, Ledger

_COMPOSED = ("fas", "python", "composite", "nasm", "aspin", "patch", "newtonal")
"""These have solvers of their own inside, or another aim, and no one linear solver to keep."""


def watch(switch: bool) -> Ledger:
    """Wrap the methods of Firedrake's solver class, and return the ledger that they will fill."""
    kind, ledger = firedrake.NonlinearVariationalSolver, Ledger(switch)
    create, solve = kind.__init__, kind.solve

    @functools.wraps(create)
    def created(solver: Any, *arguments: Any, **keywords: Any) -> None:
        create(solver, *arguments, **keywords)
        solver._auxflow_origin = _caller(), keywords.get("options_prefix") is not None

    @functools.wraps(solve)
    def solved(solver: Any, *arguments: Any, **keywords: Any) -> Any:
        if problem_of(solver).is_linear:
            return solve(solver, *arguments, **keywords)
        start = time.perf_counter()
        entry = _prepare(solver, ledger, any(arguments) or keywords.get("bounds") is not None)
        try:
            return solve(solver, *arguments, **keywords)
        finally:
            entry.count(solver.snes, time.perf_counter() - start)

    kind.__init__, kind.solve = created, solved
    return ledger


def _prepare(solver: Any, ledger: Ledger, bounded: bool) -> Entry:
    """Decide on a solver before its first solve, and return its entry."""
    if not hasattr(solver, "_auxflow_entry"):
        snes, (law, obstacle) = solver.snes, _law_of(solver)
        obstacle = obstacle or _obstacle(solver, bounded)
        if ledger.switches and not obstacle:
            with activated(solver):
                snes.setType("python")
                snes.setPythonType("petsc_auxflow.AuxFlow")
                snes.getPythonContext().setFromOptions(snes)
                if snes.getKSP().getType() is None:  # its last type had no use for one
                    snes.getKSP().setFromOptions()
        place, named = getattr(solver, "_auxflow_origin", ("", True))
        prefix = snes.getOptionsPrefix() or ""
        solver._auxflow_entry = ledger.entry(prefix, named, place, law, obstacle)
    return solver._auxflow_entry


def _law_of(solver: Any) -> tuple[str, str]:
    """Return a solver's viscosity, or else why it has none."""
    with activated(solver) as snes:
        user = UserContext.of(snes.getDM())
        assert user is not None
        try:
            found = analyse(user, Settings(fallback=True), {})
        except AuxFlowError as error:
            return "", str(error)
    if not isinstance(found, FiredrakeFrontEnd) or not found.lifting.sites:
        return "", "no viscosity was found"
    return "; ".join(found.laws()), ""


def _obstacle(solver: Any, bounded: bool) -> str:
    """Say why a solver with a viscosity should stay as it is, if it should."""
    snes, kind = solver.snes, solver.snes.getType()
    if kind == "python" and isinstance(snes.getPythonContext(), AuxFlow):
        return "it is AuxFlow already"
    if bounded or kind.startswith("vi") or has_bounds(snes):
        return "it has bounds"
    unjudged = solver.parameters.get("snes_convergence_test") == "skip"
    if kind.startswith("ksp") or unjudged or snes.getTolerances()[3] <= 1:
        return "it takes a fixed number of steps"
    if kind in _COMPOSED or (snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT):
        return f"it is a composed solver ({kind})"
    return ""


def _caller() -> str:
    """Return the file and line, outside Firedrake, that led here."""
    frame = next(user_frames(), None)
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else ""
