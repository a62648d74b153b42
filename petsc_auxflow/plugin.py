"""What AuxFlow and AuxFlowTS have in common: settings, the front end, and the last iterate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .composition import forget_forms, reads_forms
from .errors import AuxFlowError, Diverged
from .frontends import front_end_for
from .frontends.protocol import FrontEnd, Problem
from .iteration.diagnostics import Record, law_fault, record
from .iteration.effort import Held
from .iteration.flow import Flow
from .iteration.linear import LinearSolver, Tally
from .iteration.schemes import check_settings
from .iteration.state import Iterate
from .numerics import Array
from .options import Settings, read_settings, view_lines
from .runtime import check_petsc, explained, print_lines, report


class Plugin:
    """The part of a plug-in that Python can query, through `getPythonContext()`."""

    _default_scheme: str
    _ksp: PETSc.KSP | None = None
    """The linear solver, if it has made operators from the lifted forms."""

    def __init__(self) -> None:
        check_petsc()
        self.history: list[Record] = []
        """One record for each iterate of the last solve, if diagnostics were asked for."""
        self.reference: Any = None
        """A solution (Function, UFL expression or Vec) to measure distances and errors from."""
        self.cause: str | None = None
        """Why the last solve diverged, where the reason alone does not say."""
        self._settings: Settings | None = None
        self._front_end: FrontEnd | None = None
        self._iterate: Iterate | None = None
        self._held: Held | None = None
        self._tally = Tally()

    @property
    def linear_iterations(self) -> int:
        """The Krylov iterations of the last solve, which petsc4py cannot report to the SNES."""
        return self._tally.iterations

    @property
    def matrices(self) -> int:
        """How many matrices the last solve assembled and solved with."""
        return self._tally.solves

    @property
    def back_solves(self) -> int:
        """Its further solves with those: the correctors, and the estimates of the error."""
        return self._tally.back_solves

    def c(self, term: int = 0) -> Any:
        """Return the auxiliary variable at the points of a term, as a Function or a Vec."""
        return self._field("c", term, lambda iterate: iterate.c)

    def viscosity(self, term: int = 0) -> Any:
        """Return mu(|Du|²) at the points of a term, as a Function or a Vec."""
        return self._field("viscosity", term, lambda iterate: iterate.points.law.mu(iterate.q))

    def setFromOptions(self, solver: PETSc.SNES | PETSc.TS) -> None:
        """Read the options -snes_auxflow_*."""
        with explained():
            settings = read_settings(solver.getOptionsPrefix(), solver.comm)
            settings = dataclasses.replace(settings, scheme=settings.scheme or self._default_scheme)
            check_settings(settings)
        self._settings = settings
        self.reset(solver)

    def reset(self, solver: PETSc.SNES | PETSc.TS) -> None:
        """Drop everything that depends on the problem."""
        self._release_ksp()
        self._front_end, self._iterate, self._tally = None, None, Tally()

    def view(self, solver: PETSc.SNES | PETSc.TS, viewer: PETSc.Viewer) -> None:
        """Show the settings, the laws that were found, and what was not lifted."""
        lines = view_lines(self._settings_for(solver))
        if self._front_end is not None:
            lines += self._front_end.describe()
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

    def _begin(self, snes: PETSc.SNES, x: PETSc.Vec, settings: Settings) -> Flow:
        """Forget the last solve, accept the guess of a new one, and return its flow."""
        self.history, self.cause, self._iterate, self._tally = [], None, None, Tally()
        known, self._front_end = self._front_end, front_end_for(snes, settings, self._front_end)
        held, self._held = self._held if known is self._front_end else None, None
        if known is not self._front_end and self._front_end.has_own_forms and reads_forms(snes.ksp):
            forget_forms(snes.ksp)
        problem, guess = self._front_end.pose(snes, x)
        flow = Flow(problem, LinearSolver(problem, snes, x, self._tally, held))
        self._accept(problem, flow.first_iterate(guess), x)
        return flow

    def _release_ksp(self) -> None:
        ksp, self._ksp, self._held = self._ksp, None, None
        if ksp is not None:
            forget_forms(ksp)

    def _note_forms(self, ksp: PETSc.KSP) -> None:
        if self._ksp is None and self._front_end and self._front_end.has_own_forms:
            self._ksp = ksp if reads_forms(ksp) else None

    @property
    def _last(self) -> Iterate:
        """The iterate that was accepted last."""
        assert self._iterate is not None
        return self._iterate

    def _accept(self, problem: Problem, iterate: Iterate, x: PETSc.Vec) -> None:
        """Make an iterate the user's. Nothing else writes to their vector."""
        if iterate.flux and not (self._iterate and self._iterate.flux):
            problem.verify(iterate.x, iterate.f)
        self._iterate, x.array_w[:] = iterate, problem.stage.unknown(iterate.x)

    def _field(self, name: str, term: int, values: Callable[[Iterate], Array]) -> Any:
        if self._front_end is None or self._iterate is None:
            raise AuxFlowError("There is no auxiliary variable before the first solve.")
        terms = self._iterate.points.law.slices
        if not 0 <= term < len(terms):
            raise AuxFlowError(
                f"There is no term {term}: this problem has {len(terms)} lifted terms."
            )
        with np.errstate(all="ignore"):
            return self._front_end.field(values(self._iterate)[terms[term]], term, name)

    def _diagnose(
        self, solver: PETSc.SNES | PETSc.TS, problem: Problem, iteration: int, dt: float | None
    ) -> None:
        assert self._settings and self._front_end
        if self._settings.monitor or self._settings.history or self.reference is not None:
            target = None if self.reference is None else self._front_end.values_of(self.reference)
            self.history.append(record(problem, self._last, iteration, dt, target))
            if self._settings.monitor:
                indent = "  " * solver.getTabLevel()
                PETSc.Sys.Print(f"{indent}{self.history[-1]}", comm=solver.comm)

    def _explain(self, comm: PETSc.Comm, failure: Diverged, at: Iterate) -> None:
        fault = None if "monotone" in str(failure) else law_fault(at)
        self.cause = f"{failure}; {fault}" if fault else str(failure)
        # A smoother or a nonlinear preconditioner is meant to stop at its limit.
        if fault or not (failure.limit and failure.reason == "DIVERGED_MAX_IT"):
            report(comm, f"{type(self).__name__} diverged: {self.cause}.")
