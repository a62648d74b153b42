"""What AuxFlow and AuxFlowTS have in common: settings, the front end, and the last iterate."""

import dataclasses
import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .automatic import Chooser
from .errors import AuxFlowError
from .frontends.choice import front_end_for
from .frontends.past import Contact
from .frontends.protocol import Field, FrontEnd, Posed, Problem
from .iteration.flow import Flow
from .iteration.linear.effort import KeptMatrix
from .iteration.linear.solver import LinearSolver, Tally
from .iteration.schemes import check_settings
from .iteration.start import faults_at
from .iteration.state import Iterate
from .iteration.verdict.diagnostics import Record, record
from .numerics import Array
from .options import Settings, read_settings, view_lines
from .petsc.composition import use_forms
from .petsc.reasons import Diverged
from .petsc.runtime import print_lines, report, with_error_text
from .warm.guess import first_iterate


@dataclasses.dataclass
class Memory:
    """What a plug-in keeps of a problem, from one solve to the next.

    It refers to the user's objects, which may refer to their solver. Python's collector sees the
    attributes of a PETSc object but not its plug-in, so the solver owns this.
    """

    front_end: FrontEnd | None = None
    iterate: Iterate | None = None
    kept: KeptMatrix | None = None
    contact: tuple[Contact, PETSc.Vec] | None = None
    """That of the last solve, if it had bounds, with a Vec like its unknown."""
    has_refusals: bool = False
    """Whether the data have shown that some term is not to be lifted."""
    forms: object = None
    """Stands for the front end's forms, if a preconditioner can derive operators from them."""


class Plugin:
    """The part of a plug-in that Python can query, through `getPythonContext()`."""

    _default_scheme: str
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
        memory.front_end = memory.iterate = memory.kept = memory.contact = None

    def view(self, solver: PETSc.SNES | PETSc.TS, viewer: PETSc.Viewer) -> None:
        """Show the settings, the laws that were found, and what was not lifted."""
        lines = view_lines(self._settings_for(solver))
        if (front_end := self._memory.front_end) is not None:
            lines += front_end.describe()
            if choice := self._chooser.choice:
                lines.append(f"linear solver: {choice.name}, as {choice.reason}")
            lines.append(
                f"PCSchur eliminates c: {self.matrices} matrices, "
                f"{self.back_solves} back-solves, {self.linear_iterations} linear iterations"
            )
        print_lines(viewer, [*lines, *([f"diverged because {self.cause}"] if self.cause else [])])

    def _settings_for(self, solver: PETSc.SNES | PETSc.TS) -> Settings:
        if self._settings is None:
            self.setFromOptions(solver)
        assert self._settings is not None
        return self._settings

    @property
    def _memory(self) -> Memory:
        return self._remembered() or Memory()

    def _read(
        self, solver: PETSc.SNES | PETSc.TS, snes: PETSc.SNES, settings: Settings
    ) -> FrontEnd:
        """Forget the last solve, and return the front end of a new one."""
        self.history, self.cause, self._tally, memory = [], None, Tally(), self._memory
        solver.setAttr("auxflow_memory", memory)
        self._remembered, memory.iterate, memory.contact = weakref.ref(memory), None, None
        front_end = front_end_for(snes, settings, memory.front_end)
        memory.has_refusals &= front_end is memory.front_end
        return self._use(snes, front_end)

    def _use(self, snes: PETSc.SNES, front_end: FrontEnd) -> FrontEnd:
        if front_end is not (memory := self._memory).front_end:
            memory.front_end, memory.kept = front_end, None
            memory.forms = object() if front_end.has_own_forms else None
        return front_end

    def _begin(
        self, front_end: FrontEnd, snes: PETSc.SNES, x: PETSc.Vec, settings: Settings
    ) -> tuple[FrontEnd, Flow]:
        """Accept the guess, and return its flow. If a term is no law, the front end is another."""
        memory = self._memory
        while True:
            kept, memory.kept = memory.kept, None
            flow, guess = self._flow_of(front_end, front_end.pose(snes, x), kept)
            with (problem := flow.problem).in_use():
                try:
                    faults = faults_at(flow, guess)
                except BaseException:
                    problem.abandon(guess.x)
                    raise
            if not faults:
                break
            problem.abandon(problem.stage.guess)
            front_end = self._use(snes, front_end.without(faults, snes, settings))
            memory.has_refusals = True
        self._ksp = problem.ksp if memory.forms else self._ksp
        self._accept(flow, guess, x)
        return front_end, flow

    def _flow_of(
        self, front_end: FrontEnd, posed: Posed, kept: KeptMatrix | None
    ) -> tuple[Flow, Iterate]:
        """Return the flow of a problem that has been posed, and its guess."""
        problem, state = posed
        flow = Flow(problem, LinearSolver(problem, self._tally, kept))
        with problem.in_use():
            return flow, first_iterate(flow, state)

    def _release_ksp(self) -> None:
        ksp, self._ksp = self._ksp, None
        if ksp is not None:
            use_forms(ksp, None)

    @property
    def _last(self) -> Iterate:
        """The iterate that was accepted last."""
        iterate = self._memory.iterate
        assert iterate is not None
        return iterate

    def _accept(self, flow: Flow, iterate: Iterate, x: PETSc.Vec) -> None:
        """Make an iterate the user's."""
        memory, problem = self._memory, flow.problem
        is_first = iterate.flux and not (memory.iterate and memory.iterate.flux)
        if is_first and self._tally.solves:  # or else no step has relied on the model
            problem.verify(iterate.x, lambda: flow.whole_residual(iterate))
        memory.iterate, x.array_w[:] = iterate, self._unknown(problem, iterate.x)

    def _unknown(self, problem: Problem, state: Array) -> Array:
        return problem.stage.unknown(state)

    def _field(self, name: str, term: int, values: Callable[[Iterate], Array]) -> Field:
        front_end, iterate = self._memory.front_end, self._memory.iterate
        if front_end is None or iterate is None:
            raise AuxFlowError("There is no auxiliary variable before a solve that lifts a term.")
        terms = iterate.points.law.slices
        if not 0 <= term < len(terms):
            raise AuxFlowError(
                f"There is no term {term}: this problem has {len(terms)} lifted terms."
            )
        with np.errstate(all="ignore"):
            return front_end.field(values(iterate)[terms[term]], term, name)

    def _diagnose(
        self, solver: PETSc.SNES | PETSc.TS, problem: Problem, iteration: int, dt: float | None
    ) -> None:
        self._keep(solver, lambda target: record(problem, self._last, iteration, dt, target))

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
