"""AuxFlow, the nonlinear solver."""

import itertools
import math
from dataclasses import replace

from petsc4py import PETSc

from .composition import precondition, refuse_unsupported
from .errors import Diverged
from .iteration.flow import Flow, require_finite_guess
from .iteration.schemes import Scheme, make_scheme
from .iteration.state import Iterate
from .iteration.verdict import Reason, Verdict, failure_for
from .plugin import Plugin
from .runtime import entered

_DEFAULT_MAX_IT = 50
"""PETSc's."""


class AuxFlow(Plugin):
    """Solves -div(mu(|Du|²) Du) + other terms = f through the auxiliary variable c = |Du|².

        -snes_type python -snes_python_type petsc_auxflow.AuxFlow

    Each iteration assembles, and solves with the SNES's own KSP, the Schur complement

        S = ∫ m Dφ:Dψ + k (Du:Dφ)(Du:Dψ) + the derivative of the other terms,

    whose coefficients m and k the scheme chooses at every quadrature point.
    """

    _default_scheme = "secant"

    def create(self, snes: PETSc.SNES) -> None:
        """Claim a linear solver, which the SNES's last type may not have had."""
        snes.setUseKSP(True)

    def destroy(self, snes: PETSc.SNES) -> None:
        """Leave the linear solver fit for the SNES's next type."""
        self._release_ksp()

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        """Solve F(x) = b. Whatever happens, x is left at the best iterate."""
        with entered(snes.comm):
            settings = self._settings_for(snes)
            refuse_unsupported(snes)
            flow = self._begin(snes, x, settings)
            scheme = make_scheme(flow, settings, self._last, _steps_for_each_method(snes))
            try:
                require_finite_guess(self._last)
                self._run(snes, b, x, scheme)
                self._held = flow.linear.bequest()
                flow.bequeath(self._last)
            except Diverged as failure:
                snes.setConvergedReason(getattr(Reason, failure.reason))
                self._explain(snes.comm, failure, self._last)
                self._accept(flow.problem, scheme.best(self._last, failure), x)
                snes.setFunctionNorm(self._last.fnorm)
            except BaseException:
                flow.problem.abandon(self._last.x)
                raise
            _show(snes, flow, self._last)
            flow.problem.finish(self._last.x)
            self._note_forms(snes.getKSP())

    def _run(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec, scheme: Scheme) -> None:
        flow = scheme.flow
        verdict = Verdict(flow, snes, self._last, scheme.settings)
        for iteration in itertools.count():
            iterate = self._last
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(iterate.fnorm)
            snes.logConvergenceHistory(iterate.fnorm, self._tally.last_iterations)
            _show(snes, flow, iterate)
            snes.setConvergedReason(verdict.judge(iterate, iteration, scheme.limits_itself))
            _show(snes, flow, iterate)
            snes.monitor(iteration, iterate.fnorm)
            self._diagnose(snes, flow.problem, iteration, scheme.dt)
            if (reason := snes.getConvergedReason()) > 0:
                return
            if reason < 0:
                raise failure_for(reason, iteration)
            if update := snes.getUpdate():
                function, args, kwargs = update
                function(snes, iteration, *args, **kwargs)
            if snes.hasNPC():
                precondition(snes, b, x)
            stage = flow.problem.stage
            if (update or snes.hasNPC()) and flow.ranks.any(x.array_r != stage.unknown(iterate.x)):
                iterate = flow.moved_by_hand(iterate, stage.state(x.array_r))
            iterate = scheme.step(iterate)
            self._accept(flow.problem, replace(iterate, method=iterate.method or scheme.name), x)


def _steps_for_each_method(snes: PETSc.SNES) -> float:
    """Newton would have had PETSc's default limit to itself. One that the user set is for all."""
    given = PETSc.Options(snes.getOptionsPrefix()).hasName("snes_max_it")
    return _DEFAULT_MAX_IT if snes.getTolerances()[3] == _DEFAULT_MAX_IT and not given else math.inf


def _show(snes: PETSc.SNES, flow: Flow, iterate: Iterate) -> None:
    """Let the user's tests and monitors see the iterate, and not the last probe of a residual."""
    flow.problem.show(iterate.x)
    snes.getFunction()[0].array_w[:] = iterate.f
