"""When to stop: PETSc's test on the user's residual, kept from passing a wrong answer."""

import math

import numpy as np
from petsc4py import PETSc

from .diagnostics import duality_gap, law_fault
from .errors import AuxFlowError, Diverged
from .flow import Flow
from .runtime import robust_norm

Reason = PETSc.SNES.ConvergedReason
_EPS = float(np.finfo(float).eps)
_DEFAULT_DIVERGENCE_TOLERANCE, _DEFAULT_ABSOLUTE_TOLERANCE = 1e4, 1e-50
_PATIENCE = 8  # steps without a new least residual before a falling law is blamed


class Convergence:
    """Sets the converged reason of one solve."""

    def __init__(self, flow: Flow, gap_rtol: float) -> None:
        if gap_rtol and flow.problem.law.slices and not flow.problem.traits.pure:
            raise AuxFlowError(
                "-snes_auxflow_gap_rtol: the duality gap is no bound for this problem, which has "
                "terms other than viscous ones, a load and linear constraints."
            )
        self._flow, self._gap_rtol = flow, gap_rtol
        flow.track_linear_residual, flow.linear_residual = gap_rtol > 0, math.inf
        self._least, self._least_at = math.inf, 0

    def test(self, iteration: int) -> None:
        """Judge the present iterate."""
        flow, snes = self._flow, self._flow.snes
        rtol, atol, stol, max_it = snes.getTolerances()
        xnorm = robust_norm(flow.x)
        # A step is never reported as tiny, since a tiny step proves nothing by itself.
        snes.converged(iteration, xnorm, max(flow.step_norm, stol * xnorm), flow.fnorm)
        reason = snes.getConvergedReason()
        if reason == Reason.DIVERGED_DTOL:
            # Good steps can raise a steep law's residual by any factor, for a while.
            overruled = snes.getDivergenceTolerance() == _DEFAULT_DIVERGENCE_TOLERANCE
        elif reason == Reason.CONVERGED_FNORM_RELATIVE or (
            reason == Reason.CONVERGED_FNORM_ABS and atol == _DEFAULT_ABSOLUTE_TOLERANCE
        ):
            # The first residual can be astronomical, as where the guess jumps at a boundary,
            # and in some units all residuals are tiny.
            overruled = all(
                flow.fnorm > 10 * rtol * self._forces(uniform) > 0 for uniform in (True, False)
            )
        else:
            overruled = False
        if overruled:
            reason = Reason.DIVERGED_MAX_IT if iteration == max_it else Reason.ITERATING
        if reason in (Reason.ITERATING, Reason.DIVERGED_MAX_IT) and iteration:
            if self._gap_rtol and self._gap_is_below(self._gap_rtol):
                reason = Reason.CONVERGED_FNORM_RELATIVE
            elif flow.damping and stol and rtol >= _EPS / 4:
                reason = self._settled(flow.step_norm / (xnorm or math.nan), rtol, stol) or reason
        snes.setConvergedReason(reason)
        if flow.fnorm < self._least:
            self._least, self._least_at = flow.fnorm, iteration
        stalled = not reason and iteration >= self._least_at + _PATIENCE
        if (stalled or reason == Reason.DIVERGED_MAX_IT) and (cause := law_fault(flow)):
            raise Diverged("DIVERGED_LOCAL_MIN" if stalled else "DIVERGED_MAX_IT", cause)

    def _forces(self, uniform: bool = True) -> float:
        """Return the residual of a zero guess under the present viscosity, or under its mean."""
        flow, problem = self._flow, self._flow.problem
        if flow.load_norm is not None:
            return flow.load_norm
        mu = np.where(flow.q > 0, problem.law.mu(flow.q), 0)
        m = flow.spread(flow.means(mu, flow.q)) if uniform else mu
        for kept in (problem.fixed, problem.fixed | ~problem.lifted):
            flow.trial.array_w[:] = np.where(kept, flow.x.array_r, 0)
            flow.frozen_residual(flow.trial, m, flow.work)
            if np.isfinite(norm := robust_norm(flow.work)):
                return norm
        return 0.0

    def _gap_is_below(self, share: float) -> bool:
        """Compare the gap with the dissipation. It is a bound only after an accurate solve."""
        gap, power = duality_gap(self._flow) or (math.inf, 0.0)
        if not gap <= share * power:
            return False
        return self._flow.linear_residual <= math.sqrt(share) * self._forces()

    def _settled(self, change: float, rtol: float, stol: float) -> int:
        """Judge an iterate that has stopped moving, as one does that starts at the solution."""
        flow = self._flow
        if change < min(stol, 1e-8):
            forces = self._forces()
            if flow.fnorm <= min(rtol, 1e-8) * forces:
                return Reason.CONVERGED_FNORM_RELATIVE
            # Round-off above this share of the forces may mean that x has run away.
            if flow.fnorm <= 1e-4 * forces and self._is_round_off():
                return Reason.CONVERGED_SNORM_RELATIVE
        # Near p = 1 the residual is all round-off long before it is small: only the gap can tell.
        if change < 1e-5 and flow.fnorm > self._least / 2 and flow.problem.traits.pure:
            flow.track_linear_residual = True
            if self._is_round_off() and self._gap_is_below(1e-12):
                return Reason.CONVERGED_SNORM_RELATIVE
        return Reason.ITERATING

    def _is_round_off(self) -> bool:
        """Tell whether the residual is no larger than what rounding x does to it."""
        flow = self._flow
        noise = np.random.default_rng(0).uniform(-1, 1, flow.x.getLocalSize())
        flow.trial.array_w[:] = flow.x.array_r * (1 + 4 * _EPS * noise)
        flow.snes.computeFunction(flow.trial, flow.work)
        flow.work.axpy(-1, flow.f)
        return flow.fnorm <= robust_norm(flow.work) < math.inf
