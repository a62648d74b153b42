"""AuxFlow, the nonlinear solver."""

import itertools

import numpy as np
from petsc4py import PETSc

from .errors import AuxFlowError, Diverged
from .iteration.flow import Flow, require_finite_guess
from .iteration.schemes import make_scheme
from .iteration.state import Iterate
from .iteration.verdict import Reason, Verdict
from .options import Settings
from .plugin import Plugin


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
        with np.errstate(all="ignore"):
            flow = self._begin(snes, x, settings)
            try:
                self._run(snes, x, flow, settings)
            except Diverged as failure:
                snes.setConvergedReason(getattr(Reason, failure.reason))
                self._explain(snes.comm, failure)
            finally:
                _show(snes, flow, self._last)

    def _run(self, snes: PETSc.SNES, x: PETSc.Vec, flow: Flow, settings: Settings) -> None:
        require_finite_guess(self._last)
        scheme = make_scheme(flow, settings)
        verdict = Verdict(flow, snes, self._last, settings.gap_rtol)
        for iteration in itertools.count():
            iterate = self._last
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(iterate.fnorm)
            krylov = snes.getKSP().getIterationNumber() if iteration else 0
            snes.logConvergenceHistory(iterate.fnorm, krylov)
            _show(snes, flow, iterate)
            snes.setConvergedReason(verdict.judge(iterate, iteration))
            flow.problem.show(iterate.x)
            snes.monitor(iteration, iterate.fnorm)
            self._diagnose(snes, flow.problem, iteration, scheme.dt)
            if snes.getConvergedReason():
                return
            if update := snes.getUpdate():
                function, args, kwargs = update
                function(snes, iteration, *args, **kwargs)
                if flow.ranks.any(x.array_r != iterate.x):
                    iterate = flow.moved_by_hand(iterate, x.array_r.copy())
            self._accept(flow.problem, scheme.step(iterate), x)


def _show(snes: PETSc.SNES, flow: Flow, iterate: Iterate) -> None:
    """Let the user's tests and monitors see the iterate, and not the last probe of a residual."""
    flow.problem.show(iterate.x)
    snes.getFunction()[0].array_w[:] = iterate.f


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
