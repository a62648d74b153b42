"""When to stop: PETSc's test on the user's residual, kept from passing a wrong answer."""

import math

import numpy as np
from petsc4py import PETSc

from .errors import Diverged
from .flow import Flow, robust_norm

Reason = PETSc.SNES.ConvergedReason
_EPS = float(np.finfo(float).eps)
_DEFAULT_DIVERGENCE_TOLERANCE, _DEFAULT_ABSOLUTE_TOLERANCE = 1e4, 1e-50
_PATIENCE = 8  # steps without a new least residual before a falling law is blamed


class Convergence:
    """Sets the converged reason of one solve."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._least, self._least_at = math.inf, 0

    def test(self, iteration: int, gap: float | None, gap_rtol: float) -> None:
        """Judge the present iterate. `gap` is the duality gap over the dissipation."""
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
            if gap is not None and gap <= gap_rtol and self._in_equilibrium(gap_rtol):
                reason = Reason.CONVERGED_FNORM_RELATIVE
            elif flow.damping and flow.step_norm < min(stol, 1e-8) * xnorm and rtol >= _EPS / 4:
                reason = self._settled(rtol) or reason
        snes.setConvergedReason(reason)
        if flow.fnorm < self._least:
            self._least, self._least_at = flow.fnorm, iteration
        stalled = not reason and iteration >= self._least_at + _PATIENCE
        if (stalled or reason == Reason.DIVERGED_MAX_IT) and (cause := law_fault(flow)):
            raise Diverged("DIVERGED_LOCAL_MIN" if stalled else "DIVERGED_MAX_IT", cause)

    def _forces(self, uniform: bool = True) -> float:
        """Return the residual of a zero guess under the present viscosity, or under its mean."""
        flow, problem = self._flow, self._flow.problem
        mu = np.where(flow.q > 0, problem.law.mu(flow.q), 0)
        m = flow.spread(flow.means(mu, flow.q)) if uniform else mu
        for kept in (problem.fixed, problem.fixed | ~problem.lifted):
            flow.trial.array_w[:] = np.where(kept, flow.x.array_r, 0)
            flow.frozen_residual(flow.trial, m, flow.work)
            if np.isfinite(norm := robust_norm(flow.work)):
                return norm
        return 0.0

    def _in_equilibrium(self, gap_rtol: float) -> bool:
        """Tell whether the last linear solve was accurate enough for the gap to be a bound."""
        return self._flow.linear_residual <= math.sqrt(gap_rtol) * self._forces()

    def _settled(self, rtol: float) -> int:
        """Judge an iterate that has stopped moving, as one does that starts at the solution."""
        flow = self._flow
        if flow.fnorm <= min(rtol, 1e-8) * self._forces():
            return Reason.CONVERGED_FNORM_RELATIVE
        noise = np.random.default_rng(0).uniform(-1, 1, flow.x.getLocalSize())
        flow.trial.array_w[:] = flow.x.array_r * (1 + 4 * _EPS * noise)
        flow.snes.computeFunction(flow.trial, flow.work)
        flow.work.axpy(-1, flow.f)
        at_round_off = flow.fnorm <= robust_norm(flow.work) < math.inf
        return Reason.CONVERGED_SNORM_RELATIVE if at_round_off else Reason.ITERATING


def law_fault(flow: Flow) -> str | None:
    """Name what is wrong with the law at the present strain rates, if anything is."""
    mu, growth = flow.problem.law.mu_and_growth(flow.q)
    moving = flow.q > 1e-20 * flow.spread(flow.means(flow.q))
    negative, falling = flow.total(
        np.count_nonzero(moving & (mu < 0)),
        np.count_nonzero(moving & (mu + 2 * growth < -1e-4 * mu)),
    )
    if negative:
        return f"the law is not monotone: the viscosity is negative at {negative:.0f} points"
    if falling:
        return (
            "the law is not monotone: the stress falls as the strain rate grows "
            f"at {falling:.0f} points"
        )
    return None
