"""What AuxFlow and AuxFlowTS have in common: settings, the front end, and the last iterate."""

import dataclasses
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from .automatic import Chooser
from .core.history import Contact
from .core.problem import Field, FrontEnd, Problem
from .core.state import Iterate
from .errors import AuxFlowError
from .frontends.choice import front_end_for, lodge
from .linear.solver import Tally
from .methods.flow import Flow
from .numerics import Array
from .options import Settings, check_settings, read_settings, view_lines
from .petsc import ldlt, members
from .petsc.bounds import GivenBounds
from .petsc.composition import refuse_unsupported, use_forms
from .petsc.reasons import Diverged
from .petsc.runtime import print_lines, report, with_error_text
from .solve.begin import begin
from .solve.run import Run
from .solve.verdict.diagnostics import Record, record


@dataclasses.dataclass
class Memory:
    """What a plug-in keeps: the front end with its history, and the results of the last solve.

    It refers to the user's objects, which may refer to their solver. Python's collector does not
    see a solver's plug-in, so `lodge` finds this another owner.
    """

    front_end: FrontEnd | None = None
    iterate: Iterate | None = None
    contact: tuple[Contact, PETSc.Vec] | None = None
    """That of the last solve, if it had bounds, with a Vec like its unknown."""


class Plugin:
    """The part of a plug-in that Python can query, through `getPythonContext()`."""

    _default_scheme: str
    _run: Run | None = None
    _ksp: PETSc.KSP | None = None
    """The linear solver, if it may have made operators from the lifted forms."""

    def __init__(self) -> None:
        self.history: list[Record] = []
        """A record of each iterate of the last solve, if you have asked for diagnostics."""
        self.reference: Field = None
        """A solution (Function, UFL expression or Vec) to measure distances and errors from."""
        self.cause: str | None = None
        """Why the last solve diverged, where the reason alone does not say."""
        self._settings: Settings | None = None
        self._remembered: Callable[[], Memory | None] = lambda: None
        self._tally, self._chooser = Tally(), Chooser()

    @property
    def linear_iterations(self) -> int:
        """The Krylov iterations of the last solve."""
        return self._tally.iterations

    @property
    def matrices(self) -> int:
        """How many matrices the last solve assembled and solved with."""
        return self._tally.solves

    @property
    def back_solves(self) -> int:
        """How many further solves it made with them, for correctors and estimates of the error."""
        return self._tally.back_solves

    def c(self, term: int = 0) -> Field:
        """Return c at the points of a term that -snes_view lists, as a Function or a Vec."""
        return self._field("c", term, lambda iterate: iterate.c)

    def viscosity(self, term: int = 0) -> Field:
        """Return mu(|Du|²) at the points of a term, as a Function or a Vec."""
        return self._field("viscosity", term, lambda iterate: iterate.points.law.mu(iterate.q))

    def setFromOptions(self, solver: PETSc.SNES | PETSc.TS) -> None:
        """Read the options -snes_auxflow_*."""
        with with_error_text():
            settings = read_settings(solver.getOptionsPrefix(), solver.comm)
            settings = dataclasses.replace(settings, scheme=settings.scheme or self._default_scheme)
            check_settings(settings)
        self._settings = settings
        self.reset(solver)

    def reset(self, solver: PETSc.SNES | PETSc.TS) -> None:
        """Drop everything that depends on the problem."""
        self._release_ksp()
        memory, self._tally = self._memory, Tally()
        memory.front_end = memory.iterate = memory.contact = None

    def view(self, solver: PETSc.SNES | PETSc.TS, viewer: PETSc.Viewer) -> None:
        """Show the settings, the laws that were found, and what was not lifted."""
        lines = view_lines(self._settings_for(solver))
        if (front_end := self._memory.front_end) is not None:
            lines += front_end.describe()
            if choice := self._chooser.choice:
                lines.append(f"linear solver: {choice.name}, as {choice.reason}")
            if (habit := front_end.history.habit) and habit.is_petscs:
                lines.append("PETSc's own solver goes first, for as long as it is the cheaper one")
            if count := self._tally.symmetric:
                lines.append(f"{count} matrices were factorised as LDLᵀ, in place of the LU")
            lines.append(
                f"PCSchur eliminates c: {self.matrices} matrices, "
                f"{self.back_solves} back-solves, {self.linear_iterations} linear iterations"
            )
        print_lines(viewer, [*lines, *([f"diverged because {self.cause}"] if self.cause else [])])
        if self._tally.symmetric:
            ldlt.view(solver.getKSP(), viewer)

    def _settings_for(self, solver: PETSc.SNES | PETSc.TS) -> Settings:
        if self._settings is None:
            self.setFromOptions(solver)
        assert self._settings is not None
        return self._settings

    @property
    def _memory(self) -> Memory:
        return self._remembered() or Memory()

    @property
    def _front_end(self) -> FrontEnd:
        assert self._memory.front_end is not None
        return self._memory.front_end

    def _read(self, solver: PETSc.SNES | PETSc.TS, snes: PETSc.SNES, settings: Settings) -> None:
        """Forget the results of the last solve, and find the front end of a new one."""
        self.history, self.cause, self._tally, memory = [], None, Tally(), self._memory
        lodge(memory, self, solver, snes)
        self._remembered, memory.iterate, memory.contact = weakref.ref(memory), None, None
        self._use(snes, front_end_for(snes, settings, memory.front_end))

    def _use(self, snes: PETSc.SNES, front_end: FrontEnd) -> None:
        self._memory.front_end = front_end

    def _begin(
        self,
        snes: PETSc.SNES,
        x: PETSc.Vec,
        settings: Settings,
        bounds: GivenBounds | None,
        is_petscs: Callable[[FrontEnd, PETSc.SNES, GivenBounds | None], bool] = lambda *_: False,
    ) -> tuple[Flow, Iterate] | None:
        """Return the flow and its guess, with no term that the data show to be no law.

        None says that what is left is for PETSc's solver.
        """
        evaluations = (counts := members.of(snes, members.Counts)).nfuncs
        while not is_petscs(self._front_end, snes, bounds):
            refuse_unsupported(snes)
            flow, guess, faults = begin(self._front_end, snes, x, bounds, self._tally)
            if not faults:
                self._ksp = flow.problem.ksp
                return flow, guess
            self._use(snes, self._front_end.without(faults, snes, settings))
            self._front_end.has_refusals = True
        counts.nfuncs = evaluations  # less those that have checked the form
        return None

    @contextmanager
    def _running(self, run: Run) -> Iterator[None]:
        """Answer questions from a run, and afterwards from its last iterate."""
        self._run = run
        try:
            with run.flow.problem.in_use():
                yield
        except BaseException:
            run.flow.problem.abandon(run.last.x)
            raise
        finally:
            self._run = None
            self._memory.iterate = run.last if run.last.is_measured else None

    def _release_ksp(self) -> None:
        ksp, self._ksp = self._ksp, None
        if ksp is not None:
            use_forms(ksp, None)
            ldlt.release(ksp)

    def _last(self) -> Iterate:
        iterate = self._run.measured() if self._run else self._memory.iterate
        if iterate is None or self._memory.front_end is None:
            raise AuxFlowError("There is no auxiliary variable before a solve that lifts a term.")
        return iterate

    def _field(self, name: str, term: int, values: Callable[[Iterate], Array]) -> Field:
        iterate, front_end = self._last(), self._front_end
        terms = iterate.points.law.slices
        if not 0 <= term < len(terms):
            raise AuxFlowError(
                f"There is no term {term}: this problem has {len(terms)} lifted terms."
            )
        with np.errstate(all="ignore"):
            return front_end.field(values(iterate)[terms[term]], term, name)

    def _diagnose(self, solver: PETSc.SNES | PETSc.TS, problem: Problem, iteration: int) -> None:
        self._keep(solver, lambda target: record(problem, self._last(), iteration, target))

    def _keep(self, solver: PETSc.SNES | PETSc.TS, make: Callable[[Array | None], Record]) -> None:
        """If diagnostics are wanted, make a record from the reference, and keep or print it."""
        front_end = self._memory.front_end
        assert self._settings and front_end
        if self._settings.monitor or self._settings.history or self.reference is not None:
            target = None if self.reference is None else front_end.values_of(self.reference)
            self.history.append(make(target))
            if self._settings.monitor:
                indent = "  " * solver.getTabLevel()
                PETSc.Sys.Print(f"{indent}{self.history[-1]}", comm=solver.comm)

    def _explain(self, comm: PETSc.Comm, failure: Diverged, *, quietly: bool = False) -> None:
        self.cause = str(failure)
        if not quietly:
            report(comm, f"{type(self).__name__} diverged: {self.cause}.")
