"""Switch a SNES to AuxFlow, time its solves and compare its answers, whichever library made it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from ..core.problem import FrontEnd
from ..errors import AuxFlowError
from ..forms.callers import user_frames
from ..forms.describe import Unlifted
from ..forms.detect import Refusals
from ..numerics import TINY, Array, Index
from ..numerics.fields import Fields
from ..numerics.points import Ranks
from ..options import Settings
from ..petsc.composition import has_left_npc
from ..snes import AuxFlow
from .compilation import Compilation
from .ledger import Entry, Ledger

_COMPOSED = ("fas", "python", "composite", "nasm", "aspin", "patch", "newtonal")
"""These have solvers of their own inside, or another aim, and no one linear solver to keep."""


@contextmanager
def timed(
    ledger: Ledger, compilation: Compilation, prepare: Callable[[], Entry]
) -> Iterator[Entry]:
    """Decide on a solver, and add the time of the block to its entry."""
    start, compiled = time.perf_counter(), compilation.seconds
    entry = prepare()
    if not ledger.switches or entry.obstacle:  # whose form was analysed only for the table
        start, compiled = time.perf_counter(), compilation.seconds
    try:
        yield entry
    finally:
        ledger.compiling += (compiling := compilation.seconds - compiled)
        entry.seconds += time.perf_counter() - start - compiling
        entry.solves += 1
        entry.solution = entry.differences = None


@contextmanager
def counted(entry: Entry, snes: PETSc.SNES) -> Iterator[None]:
    """Add the steps of the solve in the block to an entry."""
    try:
        yield
    finally:
        context = snes.getPythonContext() if snes.getType() == "python" else None
        entry.method = type(context).__name__ if context else snes.getType()
        entry.failures += snes.getConvergedReason() <= 0
        entry.steps += snes.getIterationNumber()


def compare(
    ledger: Ledger, entry: Entry, x: Array, components: list[list[slice | Index]], ranks: Ranks
) -> None:
    """Keep a solver's answer, and measure it against the last one of the earlier run."""
    earlier = ledger.earlier.entries.get(entry.key) if ledger.earlier else None
    entry.solution, other = x, earlier.solution if earlier else None
    if not ranks.any(other is None or other.size != x.size):
        assert other is not None
        fields = Fields(components, x.size, ranks)
        ranges = np.maximum(fields.variations(x), fields.variations(other))
        units = np.where(ranges > 0, ranges, np.maximum(fields.sizes(other), TINY))
        entry.differences = (fields.sizes(x - other) / units).tolist()


def switch(snes: PETSc.SNES) -> None:
    """Make AuxFlow the type of a SNES. Its fall-back gets the line search that Newton had."""
    search = snes.getLineSearch() if snes.getType() == "newtonls" else None
    snes.setType("python")
    if search is not None:
        snes.setLineSearch(search)
    snes.setPythonType("petsc_auxflow.AuxFlow")
    snes.getPythonContext().setFromOptions(snes)
    if snes.getKSP().getType() is None:  # its last type had no use for one
        snes.getKSP().setFromOptions()


def law_of(analyse: Callable[[Settings, Refusals], FrontEnd]) -> tuple[str, str]:
    """Return a solver's viscosity, or else why it has none."""
    try:
        laws = analyse(Settings(fallback=True), {}).laws()
    except AuxFlowError as error:
        return "", str(error)
    return "; ".join(laws), "" if laws else Unlifted.NO_VISCOSITY


def obstacle_of(snes: PETSc.SNES, convergence_test: str | None) -> str:
    """Say why a solver with a viscosity should stay as it is, if it should."""
    kind = snes.getType() or "newtonls"
    if kind == "python" and isinstance(snes.getPythonContext(), AuxFlow):
        return "it is AuxFlow already"
    if kind.startswith("ksp") or convergence_test == "skip" or snes.getTolerances()[3] <= 1:
        return "it takes a fixed number of steps"
    if kind in _COMPOSED or has_left_npc(snes):
        return f"it is a composed solver ({kind})"
    return ""


def caller(is_users: Callable[[str], bool]) -> tuple[str, str]:
    """Return the user's file and line that led here, and the package that it called, if any."""
    library = ""
    for frame in user_frames():
        if is_users(name := frame.f_globals.get("__name__", "")):
            return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}", library
        library = name.partition(".")[0]
    return "", library
