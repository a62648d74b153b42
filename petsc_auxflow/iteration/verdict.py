"""When to stop. A test that the user set decides alone; PETSc's default needs a small error too."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import AuxFlowError, Diverged
from ..numerics import EPS, TINY, Array
from ..options import Settings
from .accuracy import Accuracy
from .diagnostics import duality_gap
from .flow import Flow
from .state import Iterate

Reason = PETSc.SNES.ConvergedReason

_DEFAULT_DTOL, _DEFAULT_ATOL, _DEFAULT_RTOL = 1e4, 1e-50, 1e-8
"""PETSc's. They say nothing of the user's problem."""
_CONDITION = 100
"""An error this many times -snes_rtol is ordinary. A larger one shows a misleading residual."""


def error_tolerance(rtol: float) -> float:
    """Return the error that a relative residual should mean: 1e-6 by default, and at most √rtol."""
    return min(math.sqrt(rtol), _CONDITION * max(rtol, _DEFAULT_RTOL))


class Verdict:
    """Judges the iterates of one solve."""

    def __init__(self, flow: Flow, snes: PETSc.SNES, guess: Iterate, settings: Settings) -> None:
        traits = flow.problem.traits
        if settings.gap_rtol and guess.points.law.slices and not traits.has_energy:
            raise AuxFlowError(
                "-snes_auxflow_gap_rtol: the duality gap is no bound for this problem, whose "
                "terms that are not lifted have no quadratic energy."
            )
        self._flow, self._snes, self._gap_rtol = flow, snes, settings.gap_rtol
        # The paper's schemes converge linearly: their residual is stuck only once it does not fall.
        self._slowest = 1 / 2 if settings.scheme == "secant" else 1
        self._accuracy = Accuracy(flow, guess)
        named = PETSc.Options(snes.getOptionsPrefix()).getString("snes_convergence_test", "default")
        self._own_test = snes.getConvergenceTest() is not None or named == "skip"
        self._first_fnorm = self._last_fnorm = guess.fnorm
        self._last_change: Array | float = 0.0

    def judge(self, iterate: Iterate, iteration: int, unlimited: bool) -> int:
        """Return the converged reason of the next iterate. -snes_max_it may be left to others."""
        snes = self._snes
        _, _, stol, max_it = snes.getTolerances()
        xnorm, snorm = self._flow.ranks.norm(iterate.x), iterate.step_norm
        # PETSc's test would take a tiny step for convergence.
        snorm = snorm if self._own_test and snorm else max(snorm, stol * xnorm)
        snes.converged(iteration, xnorm, snorm, iterate.fnorm)
        reason = snes.getConvergedReason()
        if reason == Reason.DIVERGED_MAX_IT and iteration == max_it:
            reason = Reason.ITERATING
        if not self._own_test:
            reason = self._check(reason, iterate)
        if not reason and self._gap_rtol and self._gap_is_closed(iterate):
            reason = Reason.CONVERGED_FNORM_RELATIVE
        if iterate.damping:
            self._last_fnorm, self._last_change = iterate.fnorm, iterate.change
        return reason or (Reason.DIVERGED_MAX_IT if iteration >= max_it and not unlimited else 0)

    def _check(self, reason: int, iterate: Iterate) -> int:
        """Overrule what the defaults of PETSc's test get wrong, both ways."""
        rtol, atol, stol, _ = self._snes.getTolerances()
        if reason == Reason.DIVERGED_DTOL and self._snes.getDivergenceTolerance() == _DEFAULT_DTOL:
            return Reason.ITERATING  # good steps can raise a steep law's residual by any factor
        if reason == Reason.CONVERGED_FNORM_RELATIVE or (
            reason == Reason.CONVERGED_FNORM_ABS and atol == _DEFAULT_ATOL
        ):
            if self._is_right(iterate, rtol or _DEFAULT_RTOL):
                return reason
        elif not reason and stol and rtol >= EPS / 4 and self._is_final(iterate, rtol, stol):
            return Reason.CONVERGED_SNORM_RELATIVE
        else:
            return reason
        return Reason.ITERATING

    def _is_right(self, iterate: Iterate, rtol: float) -> bool:
        """Judge an iterate whose residual is small."""
        if iterate.fnorm < TINY:
            _refuse_underflow(iterate)
            return True
        if not iterate.damping:
            return False
        # Small steps that shrink predict the next one, which saves the back-solve.
        share = error_tolerance(rtol)
        expected = iterate.change * np.fmin(iterate.change / self._last_change, 1)
        allowed = self._accuracy.allowed(iterate, share)
        if iterate.error is not None and np.all(iterate.error <= allowed):
            return self._accuracy.is_right(iterate, share, iterate.error)
        small = (expected <= allowed) & (iterate.change <= allowed * math.sqrt(rtol) / share)
        return self._accuracy.is_right(iterate, share, expected if small.all() else None)

    def _is_final(self, iterate: Iterate, rtol: float, stol: float) -> bool:
        """Judge an iterate after a step that PETSc would call tiny, or that left the residual."""
        share, accuracy = min(rtol, stol, _DEFAULT_RTOL), self._accuracy
        if not iterate.damping:
            return False
        tiny = iterate.step_norm < share * self._flow.ranks.norm(iterate.x)
        stagnant = iterate.fnorm > self._slowest * self._last_fnorm
        stuck = (tiny and self._slowest < 1) or (stagnant and accuracy.has_a_settled_field(iterate))
        large = iterate.change > accuracy.allowed(iterate, error_tolerance(share))
        if np.any(large & (iterate.change < self._last_change / 2)):
            return False  # its steps still shrink
        return stuck and accuracy.is_final(iterate, share, _DEFAULT_RTOL)

    def _gap_is_closed(self, iterate: Iterate) -> bool:
        """Compare the gap with the dissipation. It is a bound only after an accurate solve."""
        gap = duality_gap(iterate, self._flow.problem)
        if gap is None or not gap.gap <= self._gap_rtol * gap.dissipation:
            return False
        share = math.sqrt(self._gap_rtol)
        return iterate.imbalance <= share * self._first_fnorm and self._accuracy.is_right(
            iterate, math.sqrt(share)
        )


def failure_for(reason: int, iteration: int) -> Diverged:
    """Put into words a diverged reason that a test or a monitor gave."""
    name = next(k for k, v in vars(Reason).items() if v == reason and k.startswith("DIVERGED"))
    causes = {
        "DIVERGED_MAX_IT": f"it had not converged after the {iteration} steps of -snes_max_it",
        "DIVERGED_DTOL": "the residual grew by more than -snes_divergence_tolerance",
        "DIVERGED_FUNCTION_COUNT": "-snes_max_funcs was reached, or a callback said so",
    }
    cause = causes.get(name, f"the convergence test or a monitor gave {name}")
    return Diverged(name, cause, limit=name != "DIVERGED_DTOL")


def _refuse_underflow(iterate: Iterate) -> None:
    """Fail if the residual is zero only because no stress of the law is a float."""
    points = iterate.points
    moving = (iterate.q > 0) & (points.law.mu(np.ones_like(iterate.q)) != 0)  # and not switched off
    stress = abs(points.law.mu(iterate.q)) * np.sqrt(iterate.q)
    if points.ranks.any(moving) and not points.ranks.any(moving & (stress >= TINY)):
        raise Diverged(
            "DIVERGED_FUNCTION_DOMAIN",
            "the viscosity vanishes or underflows wherever the guess is strained, so the residual "
            "says nothing; choose units in which the stress is nearer 1, or another guess",
        )
