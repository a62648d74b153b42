"""AuxFlowTS, the gradient flow itself."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .errors import AuxFlowError, Diverged
from .flow import Flow
from .frontends import attached
from .frontends.matrices.inputs import NAMES
from .options import STEM
from .plugin import Plugin
from .schemes import make_scheme
from .schemes.transient import Transient


class AuxFlowTS(Plugin):
    """Integrates dc/dt = |Du[c]|² - c, where u[c] solves the problem with the viscosity mu(c).

        -ts_type python -ts_python_type petsc_auxflow.AuxFlowTS

    The TS's vector is u. Its problem comes from `attach`: a Firedrake solver, or a strain
    matrix beside an IFunction or RHSFunction, which is evaluated with no time derivative.
    """

    _default_scheme = "beuler"
    _scheme: Transient | None = None

    def step(self, ts: PETSc.TS) -> None:
        """Advance c and u by one step. The first also solves for u at the initial c."""
        if self._scheme is None or self._flow is None or ts.getStepNumber() == 0:
            self._scheme, self._x = None, ts.getSolution().copy()  # that may be a Function's memory
        with self._working_on(ts) as flow:
            try:
                self._advance(ts, flow)
            except Diverged as failure:
                ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
                self._explain(flow, failure)
        self._x.copy(ts.getSolution())

    def formSNESFunction(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec, ts: PETSc.TS) -> None:
        """Evaluate the steady residual."""
        rest = x.duplicate()
        rest.zeroEntries()
        ts.computeIFunction(ts.getTime(), x, rest, f)

    def _advance(self, ts: PETSc.TS, flow: Flow) -> None:
        scheme = self._scheme = self._scheme or self._start(ts, flow)
        scheme.dt = ts.getTimeStep()
        while True:
            dt = scheme.dt
            scheme.step()
            if flow.damping:
                break
        ts.setTime(ts.getTime() + dt)
        # PETSc shortens the last step only for its own integrators' adaptors.
        left = ts.getMaxTime() - ts.getTime()
        if abs(left) <= 1e-9 * dt:
            ts.setTime(ts.getMaxTime())
        elif self._match_final_time and left > 0:
            scheme.dt = min(scheme.dt, left)
        ts.setTimeStep(scheme.dt)
        self._diagnose(flow, ts.getStepNumber() + 1, scheme.dt)

    def _start(self, ts: PETSc.TS, flow: Flow) -> Transient:
        settings = self._settings_for(ts)
        if settings.dt:
            ts.setTimeStep(settings.dt)
        flow.begin()
        settings = dataclasses.replace(settings, dt=ts.getTimeStep(), adapt=bool(settings.adapt))
        scheme = make_scheme(flow, settings)
        if not isinstance(scheme, Transient) or settings.scheme == "kacanov":
            raise AuxFlowError(
                f"AuxFlowTS needs a viscosity to lift and -{STEM}scheme beuler, pseudo or split."
            )
        final = PETSc.Options(ts.getOptionsPrefix()).getString("ts_exact_final_time", "matchstep")
        self._match_final_time = final.lower() != "stepover"
        scheme.start()
        self._diagnose(flow, 0, scheme.dt)
        return scheme

    @contextmanager
    def _working_on(self, ts: PETSc.TS) -> Iterator[Flow]:
        snes = ts.getSNES()
        for name in NAMES:  # a C program may compose them on the TS
            if value := ts.query(f"auxflow_{name}"):
                snes.compose(f"auxflow_{name}", value)
        with _solving_snes(snes, self._x) as snes:
            flow = self._flow if self._scheme else None
            flow = flow or self._flow_for(snes, self._x, self._settings_for(ts))
            with flow.working_on(snes, self._x):
                yield flow


@contextmanager
def _solving_snes(snes: PETSc.SNES, x: PETSc.Vec) -> Iterator[PETSc.SNES]:
    """Lend the SNES of an attached Firedrake solver, with its linear solver, or else the TS's."""
    if (solver := attached(snes, "problem")) is None:
        yield snes
        return
    from .frontends.firedrake.context import UserContext, activated
    from .frontends.firedrake.vectors import apply_dirichlet_values

    with activated(solver) as lent:
        user = UserContext.of(lent.getDM())
        assert user is not None
        apply_dirichlet_values(user.problem, x)
        yield lent
