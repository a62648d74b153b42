"""When to stop: PETSc's test on the user's residual, kept from passing a wrong answer."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import AuxFlowError, Diverged
from ..numerics import EPS
from .diagnostics import duality_gap, law_fault
from .flow import Flow
from .state import Iterate

Reason = PETSc.SNES.ConvergedReason

_DEFAULT_DIVERGENCE_TOLERANCE, _DEFAULT_ABSOLUTE_TOLERANCE = 1e4, 1e-50
"""PETSc's. They say nothing of the user's problem."""
_PATIENCE = 8
"""Steps without a new least residual before a falling law is blamed."""
_SLACK = 10
"""The forces are an estimate, so the relative test holds against them within this factor."""
_SETTLED = 1e-8
"""PETSc's default stol and rtol. A looser one of the user's does not make a small step proof."""
_LARGEST_ROUND_OFF = 1e-4
"""Round-off above this share of the forces may mean that x has run away."""
_CREEPING, _CLOSED_GAP = 1e-5, 1e-12
"""Near p = 1, steps stall below the first share of x, and the gap below the second of the power."""


class Verdict:
    """Judges the iterates of one solve."""

    def __init__(self, flow: Flow, snes: PETSc.SNES, guess: Iterate, gap_rtol: float) -> None:
        if gap_rtol and guess.points.law.slices and not flow.problem.traits.pure:
            raise AuxFlowError(
                "-snes_auxflow_gap_rtol: the duality gap is no bound for this problem, which has "
                "terms other than viscous ones, a load and linear constraints."
            )
        self._flow, self._snes, self._gap_rtol = flow, snes, gap_rtol
        self._load_norm = None if guess.load is None else guess.fnorm
        self._least, self._least_at, self._crept = math.inf, 0, gap_rtol > 0

    def judge(self, iterate: Iterate, iteration: int) -> int:
        """Return the converged reason of the next iterate."""
        rtol, _, stol, _ = self._snes.getTolerances()
        xnorm = self._flow.ranks.norm(iterate.x)
        reason = self._users_test(iterate, iteration, xnorm)
        if reason in (Reason.ITERATING, Reason.DIVERGED_MAX_IT) and iteration:
            if self._gap_rtol and self._gap_is_below(iterate, self._gap_rtol):
                reason = Reason.CONVERGED_FNORM_RELATIVE
            elif iterate.damping and stol and rtol >= EPS / 4:
                change = iterate.step_norm / (xnorm or math.nan)
                reason = self._settled(iterate, change, rtol, stol) or reason
        if iterate.fnorm < self._least:
            self._least, self._least_at = iterate.fnorm, iteration
        stalled = not reason and iteration >= self._least_at + _PATIENCE
        if (stalled or reason == Reason.DIVERGED_MAX_IT) and (cause := law_fault(iterate)):
            raise Diverged("DIVERGED_LOCAL_MIN" if stalled else "DIVERGED_MAX_IT", cause)
        return reason

    def _users_test(self, iterate: Iterate, iteration: int, xnorm: float) -> int:
        """Run the SNES's test, and overrule what its defaults get wrong."""
        snes = self._snes
        rtol, atol, stol, max_it = snes.getTolerances()
        # A step is never reported as tiny, since a tiny step proves nothing by itself.
        snes.converged(iteration, xnorm, max(iterate.step_norm, stol * xnorm), iterate.fnorm)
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
                iterate.fnorm > _SLACK * rtol * self._forces(iterate, uniform) > 0
                for uniform in (True, False)
            )
        else:
            overruled = False
        if overruled:
            return Reason.DIVERGED_MAX_IT if iteration == max_it else Reason.ITERATING
        return reason

    def _forces(self, iterate: Iterate, uniform: bool = True) -> float:
        """Return the residual of a zero guess under the present viscosity, or under its mean."""
        flow, problem, points = self._flow, self._flow.problem, iterate.points
        if self._load_norm is not None:
            return self._load_norm
        mu = np.where(iterate.q > 0, points.law.mu(iterate.q), 0)
        m = points.spread(points.means(mu, iterate.q)) if uniform else mu
        for kept in (problem.fixed, problem.fixed | ~problem.lifted):
            forces = flow.frozen_residual(iterate, m, np.where(kept, iterate.x, 0))
            if np.isfinite(norm := flow.ranks.norm(forces)):
                return norm
        return 0.0

    def _gap_is_below(self, iterate: Iterate, share: float) -> bool:
        """Compare the gap with the dissipation. It is a bound only after an accurate solve."""
        gap = duality_gap(iterate, self._flow.problem.traits)
        if gap is None or not gap.gap <= share * gap.dissipation:
            return False
        return iterate.imbalance <= math.sqrt(share) * self._forces(iterate)

    def _settled(self, iterate: Iterate, change: float, rtol: float, stol: float) -> int:
        """Judge an iterate that has stopped moving, as one does that starts at the solution."""
        if change < min(stol, _SETTLED):
            forces = self._forces(iterate)
            if iterate.fnorm <= min(rtol, _SETTLED) * forces:
                return Reason.CONVERGED_FNORM_RELATIVE
            if iterate.fnorm <= _LARGEST_ROUND_OFF * forces and self._is_round_off(iterate):
                return Reason.CONVERGED_SNORM_RELATIVE
        # Near p = 1 the residual is all round-off long before it is small: only the gap can tell.
        # It is dear, so it waits for the second step that creeps.
        if change < _CREEPING and iterate.fnorm > self._least / 2:
            again, self._crept = self._crept, True
            if again and self._gap_is_below(iterate, _CLOSED_GAP) and self._is_round_off(iterate):
                return Reason.CONVERGED_SNORM_RELATIVE
        return Reason.ITERATING

    def _is_round_off(self, iterate: Iterate) -> bool:
        """Tell whether the residual is no larger than what rounding x does to it."""
        noise = np.random.default_rng(0).uniform(-1, 1, iterate.x.size)
        shaken = self._flow.problem.residual(iterate.x * (1 + 4 * EPS * noise))
        return iterate.fnorm <= self._flow.ranks.norm(shaken - iterate.f) < math.inf
