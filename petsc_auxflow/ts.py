"""AuxFlowTS, the gradient flow itself."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from petsc4py import PETSc

from .core.state import Iterate
from .errors import AuxFlowError
from .frontends.matrices.inputs import NAMES
from .methods.paper import papers_scheme
from .methods.paper.transient import StepperState, Transient
from .numerics import ACCUMULATED
from .options import STEM
from .petsc import native
from .petsc.bounds import has_bounds
from .petsc.reasons import Diverged
from .petsc.runtime import as_vec, attached, entered
from .plugin import Plugin
from .solve.verdict.causes import with_cause


class AuxFlowTS(Plugin):
    """Integrates dc/dt = |Du[c]|² - c, where u[c] solves the problem with the viscosity mu(c).

        -ts_type python -ts_python_type petsc_auxflow.AuxFlowTS

    The TS's vector is u. Its problem comes from `attach`: a Firedrake solver, a DOLFINx
    NonlinearProblem, or else a strain matrix or a DOLFINx form beside an IFunction or
    RHSFunction, which is evaluated with no time derivative.
    """

    _default_scheme = "beuler"
    _scheme: Transient | None = None
    _iterate: Iterate
    _state: StepperState
    _wanted = _announced = 0.0
    """The next step as the scheme would have it, and as it was shortened for the TS."""

    def step(self, ts: PETSc.TS) -> None:
        """Advance c and u by one step. The first also solves for u at the initial c."""
        if self._scheme is None or self._memory.iterate is None or ts.getStepNumber() == 0:
            self._scheme, self._x = None, ts.getSolution().copy()  # that may be a Function's memory
        with entered(ts.comm), _solving_snes(ts, self._x) as snes:
            try:
                self._scheme = self._scheme or self._start(ts, snes)
                self._advance(ts, self._scheme)
            except Diverged as failure:
                ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
                flow = self._scheme and self._scheme.flow
                self._explain(
                    ts.comm, with_cause(flow, failure, self._iterate) if flow else failure
                )
            if self._scheme:
                self._scheme.flow.problem.show(self._iterate.x)
        self._x.copy(ts.getSolution())

    def formSNESFunction(self, *given: PETSc.Object) -> None:
        """Evaluate the steady residual. petsc4py 3.25 passes its four arguments as one."""
        _, x, f, ts = given[0] if len(given) == 1 else given
        with as_vec(x, 0.0) as rest:
            ts.computeIFunction(ts.getTime(), x, rest, f)

    def _advance(self, ts: PETSc.TS, scheme: Transient) -> None:
        problem, (left, end) = scheme.flow.problem, self._next_stop(ts)
        wanted = self._wanted if ts.getTimeStep() == self._announced else ts.getTimeStep()
        taken = min(wanted, left)
        while True:
            iterate, self._state = scheme.step(self._iterate, replace(self._state, dt=taken))
            self._accept(scheme, iterate)
            assert self._state.dt is not None
            if iterate.evidence.damping:
                break
            taken = wanted = self._state.dt
        self._wanted = wanted if taken < wanted else self._state.dt
        ts.setTimeStep(taken)
        _announce(ts, self._wanted)
        ts.setTime(end if left - taken <= ACCUMULATED * taken else ts.getTime() + taken)
        self._announced = min(self._wanted, self._next_stop(ts)[0])
        ts.setTimeStep(self._announced)
        self._memory.iterate = self._iterate.told(dt=self._announced)
        self._diagnose(ts, problem, ts.getStepNumber() + 1)

    def _next_stop(self, ts: PETSc.TS) -> tuple[float, float]:
        """Return how far the next time is that a step must not cross, and that time."""
        final = native.get("TSGetExactFinalTime", ts, ctypes.c_int)
        stops = [] if final == PETSc.TS.ExactFinalTime.STEPOVER else [ts.getMaxTime()]
        stops += list(ts.getEvaluationTimes())
        end = min((stop for stop in stops if stop > ts.getTime()), default=math.inf)
        return end - ts.getTime(), end

    def _start(self, ts: PETSc.TS, snes: PETSc.SNES) -> Transient:
        settings = self._settings_for(ts)
        if has_bounds(ts.getSNES()) or has_bounds(snes):
            raise AuxFlowError("AuxFlowTS cannot honour bounds; use AuxFlow as the SNES of a TS.")
        if settings.dt:
            ts.setTimeStep(settings.dt)
        self._read(ts, snes, settings)
        begun = self._begin(snes, self._x, settings, None)
        assert begun is not None
        flow, self._iterate = begun[0], begun[0].measured(begun[1])
        settings = replace(settings, dt=ts.getTimeStep(), adapt=bool(settings.adapt))
        scheme = papers_scheme(flow, settings)
        if scheme is None or settings.scheme == "kacanov":
            raise AuxFlowError(
                f"AuxFlowTS needs a viscosity to lift and -{STEM}scheme beuler, pseudo or split."
            )
        self._wanted = self._announced = ts.getTimeStep()
        iterate, self._state = scheme.start(self._iterate, scheme.first)
        self._accept(scheme, iterate.told(dt=self._state.dt))
        self._diagnose(ts, flow.problem, 0)
        return scheme

    def _accept(self, scheme: Transient, iterate: Iterate) -> None:
        scheme.flow.accept(iterate, self._iterate)
        self._memory.iterate = self._iterate = iterate


def _announce(ts: PETSc.TS, dt: float) -> None:
    """Tell PETSc's adaptor of a step, as it must know for -ts_eval_times. Its advice is unused."""
    if len(ts.getEvaluationTimes()):
        adapt = native.Pointer(native.get("TSGetAdapt", ts))
        outputs = ctypes.byref(native.Real()), ctypes.byref(ctypes.c_int())
        native.call("TSAdaptSetType", adapt, b"none")
        native.call("TSAdaptChoose", adapt, ts, native.Real(dt), None, *outputs)


@contextmanager
def _solving_snes(ts: PETSc.TS, x: PETSc.Vec) -> Iterator[PETSc.SNES]:
    """Lend the SNES of an attached problem, with its linear solver, or else the TS's."""
    snes = ts.getSNES()
    for name in NAMES:  # a C program may compose them on the TS
        if value := ts.query(f"auxflow_{name}"):
            snes.compose(f"auxflow_{name}", value)
    if (solver := attached(snes, "problem")) is None:
        yield snes
        return
    if not hasattr(solver, "snes"):  # but a NonlinearProblem
        from .frontends.dolfinx.timestep import lent_solver

        yield lent_solver(solver, snes)
        return
    from .frontends.firedrake.context import UserContext, activated

    with activated(solver) as lent:
        user = UserContext.of(lent.getDM())
        assert user is not None
        x.array_w[:] = user.with_dirichlet_values(x.array_r)
        yield lent
