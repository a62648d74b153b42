"""What AuxFlow and AuxFlowTS have in common: settings, the flow, and its diagnostics."""

import dataclasses
from typing import Any

import numpy as np
from petsc4py import PETSc

from .diagnostics import Record, law_fault, record
from .errors import AuxFlowError, Diverged
from .flow import Flow
from .frontends import problem_for
from .options import Settings, read_settings, view_lines
from .runtime import check_petsc, print_lines, report
from .schemes import check_settings


class Plugin:
    """The part of a plug-in that Python can query, through `getPythonContext()`."""

    _default_scheme: str

    def __init__(self) -> None:
        check_petsc()
        self.history: list[Record] = []
        """One record for each iterate of the last solve, if diagnostics were asked for."""
        self.reference: Any = None
        """A solution (Function, UFL expression or Vec) to measure distances and errors from."""
        self.cause: str | None = None
        """Why the last solve diverged, where the reason alone does not say."""
        self._settings: Settings | None = None
        self._flow: Flow | None = None

    @property
    def linear_iterations(self) -> int:
        """The Krylov iterations of the last solve, which petsc4py cannot report to the SNES."""
        return self._flow.linear_iterations if self._flow else 0

    def c(self, term: int = 0) -> Any:
        """Return the auxiliary variable at the points of a term, as a Function or a Vec."""
        flow = self._solved_flow(term)
        return flow.problem.field(flow.c, term, "c")

    def viscosity(self, term: int = 0) -> Any:
        """Return mu(|Du|²) at the points of a term, as a Function or a Vec."""
        flow = self._solved_flow(term)
        with np.errstate(all="ignore"):
            return flow.problem.field(flow.problem.law.mu(flow.q), term, "viscosity")

    def setFromOptions(self, solver: PETSc.SNES | PETSc.TS) -> None:
        """Read the options -snes_auxflow_*."""
        settings = read_settings(solver.getOptionsPrefix(), solver.comm)
        settings = dataclasses.replace(settings, scheme=settings.scheme or self._default_scheme)
        check_settings(settings)
        self._settings, self._flow = settings, None

    def reset(self, solver: PETSc.SNES | PETSc.TS) -> None:
        """Drop everything that depends on the problem."""
        self._flow = None

    def view(self, solver: PETSc.SNES | PETSc.TS, viewer: PETSc.Viewer) -> None:
        """Show the settings, the laws that were found, and what was not lifted."""
        lines = view_lines(self._settings_for(solver))
        if self._flow is not None:
            lines += self._flow.problem.describe()
            lines.append(
                f"PCSchur eliminates c: {self._flow.linear_solves} solves with the Schur "
                f"complement, {self._flow.linear_iterations} linear iterations"
            )
        print_lines(viewer, [*lines, *([f"diverged because {self.cause}"] if self.cause else [])])

    def _settings_for(self, solver: PETSc.SNES | PETSc.TS) -> Settings:
        if self._settings is None:
            self.setFromOptions(solver)
        assert self._settings is not None
        return self._settings

    def _flow_for(self, snes: PETSc.SNES, x: PETSc.Vec, settings: Settings) -> Flow:
        """Return the flow for a new solve, which is the last one's if the problem is the same."""
        self.history, self.cause = [], None
        problem = problem_for(snes, settings, self._flow.problem if self._flow else None)
        if self._flow is None or self._flow.problem is not problem:
            self._flow = Flow(problem, x)
        return self._flow

    def _solved_flow(self, term: int) -> Flow:
        if self._flow is None or not hasattr(self._flow, "q"):
            raise AuxFlowError("There is no auxiliary variable before the first solve.")
        if not 0 <= term < (count := len(self._flow.problem.law.slices)):
            raise AuxFlowError(f"There is no term {term}: this problem has {count} lifted terms.")
        return self._flow

    def _diagnose(self, flow: Flow, iteration: int, dt: float | None) -> None:
        assert self._settings is not None
        if self._settings.monitor or self._settings.history or self.reference is not None:
            reference = None if self.reference is None else flow.problem.vector(self.reference)
            self.history.append(record(flow, iteration, dt, reference))
            if self._settings.monitor:
                indent = "  " * flow.snes.getTabLevel()
                PETSc.Sys.Print(f"{indent}{self.history[-1]}", comm=flow.snes.comm)

    def _explain(self, flow: Flow, failure: Diverged) -> None:
        fault = None if "monotone" in str(failure) else law_fault(flow)
        self.cause = f"{failure}; {fault}" if fault else str(failure)
        report(flow.snes.comm, f"{type(self).__name__} diverged: {self.cause}.")
