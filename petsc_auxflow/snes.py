"""AuxFlow, the nonlinear solver."""

import itertools

from petsc4py import PETSc

from .convergence import Convergence, Reason
from .errors import AuxFlowError, Diverged
from .flow import Flow
from .options import Settings
from .plugin import Plugin
from .schemes import make_scheme


class AuxFlow(Plugin):
    """Solves -div(mu(|Du|²) Du) + other terms = f through the auxiliary variable c = |Du|².

        -snes_type python -snes_python_type petsc_auxflow.AuxFlow

    Each iteration is one linear solve, by the SNES's own KSP, with the Schur complement

        S = ∫ m Dφ:Dψ + k (Du:Dφ)(Du:Dψ) + the derivative of the other terms,

    whose coefficients m and k the scheme chooses at every quadrature point.
    """

    _default_scheme = "secant"

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        """Solve F(x) = b. Whatever happens, x is left at the last good iterate."""
        settings = self._settings_for(snes)
        _refuse_bounds(snes)
        flow = self._flow_for(snes, x, settings)
        with flow.working_on(snes, x):
            try:
                self._iterate(flow, settings)
            except Diverged as failure:
                snes.setConvergedReason(getattr(Reason, failure.reason))
                self._explain(flow, failure)
            flow.f.copy(snes.getFunction()[0])

    def _iterate(self, flow: Flow, settings: Settings) -> None:
        snes = flow.snes
        flow.begin()
        scheme = make_scheme(flow, settings)
        convergence = Convergence(flow, settings.gap_rtol)
        for iteration in itertools.count():
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(flow.fnorm)
            krylov = snes.getKSP().getIterationNumber() if iteration else 0
            snes.logConvergenceHistory(flow.fnorm, krylov)
            _show(flow)
            convergence.test(iteration)
            _show(flow)
            snes.monitor(iteration, flow.fnorm)
            self._diagnose(flow, iteration, scheme.dt)
            if snes.getConvergedReason():
                return
            if update := snes.getUpdate():
                function, args, kwargs = update
                function(snes, iteration, *args, **kwargs)
            scheme.step()


def _show(flow: Flow) -> None:
    """Let the user's tests and monitors see the iterate, and not the last probe of a residual."""
    flow.problem.restore(flow.x)
    flow.f.copy(flow.snes.getFunction()[0])


def _refuse_bounds(snes: PETSc.SNES) -> None:
    PETSc.Sys.pushErrorHandler("return")
    try:
        bounded = any(snes.getVariableBounds())
    except PETSc.Error:
        bounded = False
    finally:
        PETSc.Sys.popErrorHandler()
    if bounded:
        raise AuxFlowError(
            "AuxFlow cannot honour bounds on the unknown; use -snes_type vinewtonrsls."
        )
