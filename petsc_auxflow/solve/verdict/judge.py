"""When to stop: the SNES's test must pass, and the error be small wherever that test is blind."""

import math
from functools import reduce

import numpy as np

from ...core.shares import DEFAULT_ERROR, contraction_for, error_for
from ...core.state import Iterate
from ...core.step import NO_STEP
from ...errors import AuxFlowError
from ...methods.flow import Flow
from ...methods.outset import Outset
from ...numerics import EPS, TINY, Array
from ...petsc import members
from ...petsc.limits import SNES_RTOL, is_set
from ...petsc.native import forces_iteration
from ...petsc.reasons import Diverged, Reason, name_of
from .accuracy import Accuracy
from .diagnostics import duality_gap

_NO_RTOL = EPS / 4
"""A smaller -snes_rtol cannot be met, and only says that another test is to decide."""


class Verdict:
    """Judges the iterates of one solve, by their evidence."""

    def __init__(self, flow: Flow, outset: Outset) -> None:
        problem, (guess, settings, history, *_) = flow.problem, outset
        if settings.gap_rtol and problem.terms and not problem.traits.has_energy:
            raise AuxFlowError(
                "-snes_auxflow_gap_rtol: the duality gap is no bound for this problem, whose "
                "terms that are not lifted have no quadratic energy."
            )
        snes = self._snes = problem.snes
        self._flow, self._linear, self._guess = flow, flow.linear, guess
        self._gap_rtol = settings.gap_rtol
        is_same = history.tolerances == snes.getTolerances()[:3] and not forces_iteration(snes)
        self._is_repeat = is_same and not flow.ranks.any(history.f is None or history.f != guess.f)
        """Whether the guess and its residual are those at which the last solve was found right."""
        # The paper's schemes converge linearly: their residual is stuck only once it does not fall.
        self._slowest = 1 / 2 if settings.scheme == "secant" else 1
        self._has_own_test, self._has_atol = members.has_own_test(snes), is_set(snes, "snes_atol")
        self._linear.first_fnorm = self._last_fnorm = guess.fnorm
        self._last_change: Array | float = 0.0
        self._peaks = np.zeros(len(problem.fields.components))
        """The largest residual that each field has had."""
        self._has_passed = False
        """Whether the last iterate has passed PETSc's test."""

    def restart(self, fnorm: float) -> None:
        """Measure from this residual, as a solve would that began with it."""
        self._linear.first_fnorm = self._last_fnorm = fnorm
        self._last_change, self._has_passed = 0.0, False
        if np.isfinite(fnorm):
            self._snes.converged(0, 0.0, 0.0, fnorm)
            self._snes.setConvergedReason(Reason.ITERATING)

    def prepared(self, iterate: Iterate) -> Iterate:
        """Return an iterate with the user's own residual, if there is a chance that it passes."""
        if not iterate.is_modelled or not np.isfinite(iterate.fnorm):
            return iterate
        is_near = iterate.fnorm <= self._linear.goal or self._has_own_test
        if is_near or self._gap_rtol or self._has_stalled(self._accuracy(iterate), iterate):
            return self._flow.with_own_residual(iterate)
        return iterate

    def judge(self, iterate: Iterate, iteration: int) -> int:
        """Return the converged reason of the next iterate."""
        if not np.isfinite(iterate.fnorm):  # a guess, which a cold start may not need
            return Reason.DIVERGED_MAX_IT * (iteration >= self._snes.getTolerances()[3])
        if not np.isfinite(self._linear.first_fnorm):
            self.restart(iterate.fnorm)
        self._peaks = np.maximum(self._peaks, self._flow.problem.fields.sizes(iterate.f))
        tested, is_last = self._test(iterate, iteration), iteration >= self._snes.getTolerances()[3]
        is_default = tested == Reason.CONVERGED_FNORM_RELATIVE or (
            tested == Reason.CONVERGED_FNORM_ABS and not self._has_atol
        )
        if tested and (self._has_own_test or not is_default):
            is_firm = tested < 0 or tested == Reason.CONVERGED_ITS or is_last or not iteration
            reason = tested if is_firm or self._may_stop(iterate) else Reason.ITERATING
        else:
            reason = self._reason(iterate, tested)
        if iterate.evidence.damping:
            self._last_fnorm, self._last_change = iterate.fnorm, iterate.evidence.change
            self._has_passed = tested > 0 and iterate.evidence.is_newtons
        return reason or Reason.DIVERGED_MAX_IT * is_last

    def _may_stop(self, iterate: Iterate) -> bool:
        """Judge an iterate that has passed a test or an absolute tolerance of the user's."""
        if self._is_as_good_as_newtons(iterate):
            return True
        accuracy = self._accuracy(iterate)
        return self._is_right(accuracy, iterate, SNES_RTOL) or self._is_stuck(accuracy, iterate)

    def _is_as_good_as_newtons(self, iterate: Iterate) -> bool:
        """Tell whether tolerances that were chosen for Newton's steps mean as much for this one.

        They do after a step with a new matrix, if there is only one field for a norm to speak of.
        """
        problem, evidence = self._flow.problem, iterate.evidence
        if evidence.is_users or evidence.damping <= NO_STEP or self._is_shortcut(iterate):
            return evidence.is_users
        return bool(problem.fields.holding(~problem.multipliers).sum() == 1)

    def _is_shortcut(self, iterate: Iterate) -> bool:
        return bool(iterate.evidence.responses or not self._linear.tally.solves)

    def _reason(self, iterate: Iterate, tested: int) -> int:
        """The verdict. docs/diverged.md has the sentence that each reason stands for."""
        if iterate.is_modelled:
            return Reason.ITERATING
        if self._is_repeat and iterate is self._guess and self._final_share():
            return tested or Reason.CONVERGED_SNORM_RELATIVE
        if not (tested or iterate.evidence.damping):
            return Reason.ITERATING
        accuracy, rtol = self._accuracy(iterate), self._snes.getTolerances()[0] or SNES_RTOL
        if rtol > SNES_RTOL and not self._is_as_good_as_newtons(iterate):
            rtol = SNES_RTOL
        if tested and self._is_right(accuracy, iterate, rtol):
            return tested
        if not tested and self._has_stalled(accuracy, iterate) and self.is_final(iterate):
            return Reason.CONVERGED_SNORM_RELATIVE
        if (tested or self._final_share()) and self._is_stuck(accuracy, iterate):
            return tested or Reason.CONVERGED_SNORM_RELATIVE
        if self._gap_rtol and self._gap_is_closed(accuracy, iterate):
            return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.ITERATING

    def is_final(self, iterate: Iterate) -> bool:
        """Tell whether an iterate is right, though no step makes its residual small."""
        share = 0.0 if iterate.is_modelled else self._final_share()
        return bool(share) and self._accuracy(iterate).is_right(share, is_small=False)

    def _is_stuck(self, accuracy: Accuracy, iterate: Iterate) -> bool:
        """Tell whether a new matrix has brought no gain, as there is none to be had.

        The residual may be round-off. Or Newton's method has converged, and then changed nothing.
        """
        evidence = iterate.evidence
        # In a plug, the round-off is that of our floor, and can be as large as the loads.
        if not evidence.damping or self._is_shortcut(iterate) or iterate.floor is not None:
            return False
        large = evidence.change > accuracy.allowed(DEFAULT_ERROR)
        if self._has_passed and evidence.is_newtons and self._linear.is_exact and not large.any():
            return True
        is_shrinking = np.any(large & (evidence.change < self._last_change / 2))
        is_stagnant = iterate.fnorm > self._slowest * self._last_fnorm
        is_second = np.ndim(self._last_change) > 0  # so that a step has had the chance to shrink
        is_idle = is_stagnant and is_second and not is_shrinking
        return bool(is_idle and accuracy.is_round_off(has_levels=self._linear.is_exact))

    def _test(self, iterate: Iterate, iteration: int) -> int:
        """Return what the SNES's test says, less its limit of steps and its default divergence."""
        snes = self._snes
        _, _, stol, max_it = snes.getTolerances()
        xnorm, snorm = self._flow.ranks.norm(iterate.x), iterate.evidence.step_norm
        # PETSc's test would take a tiny step for convergence.
        snorm = snorm if self._has_own_test and snorm else max(snorm, stol * xnorm)
        snes.converged(iteration, xnorm, snorm, iterate.fnorm)
        reason = snes.getConvergedReason()
        # Good steps can raise a steep law's residual by any factor.
        is_default = not (is_set(snes, "snes_divergence_tolerance") or self._has_own_test)
        is_limit = reason == Reason.DIVERGED_MAX_IT and iteration == max_it
        return 0 if is_limit or (reason == Reason.DIVERGED_DTOL and is_default) else reason

    def _accuracy(self, iterate: Iterate) -> Accuracy:
        flow, evidence, wanted = self._flow, iterate.evidence, None
        if evidence.damping and self._is_shortcut(iterate):
            falls = (flow.problem.fields.sizes(response.fall) for response in evidence.responses)
            share = contraction_for(np.divide(self._linear.goal, self._linear.first_fnorm))
            wanted = share * reduce(np.maximum, falls, self._peaks)
        return Accuracy(flow, iterate, self._guess, wanted)

    def _final_share(self) -> float:
        """Return the error at which a stalled iteration ends, or 0 if the options rule that out."""
        rtol, _, stol, _ = self._snes.getTolerances()
        return 0.0 if self._has_own_test else min(rtol if rtol >= _NO_RTOL else 1, stol, SNES_RTOL)

    def _is_right(self, accuracy: Accuracy, iterate: Iterate, rtol: float) -> bool:
        """Judge an iterate whose residual is small."""
        if iterate.fnorm < TINY:
            _refuse_underflow(iterate)
            return True
        if not iterate.evidence.damping:
            return False
        share, change, error = error_for(rtol), iterate.evidence.change, iterate.evidence.error
        allowed = accuracy.allowed(share)
        if error is not None and not np.all(error <= allowed):
            error = None
        if error is None and not self._linear.is_exact:
            # Small steps that shrink predict the next one, which saves a dear back-solve.
            expected = change * np.fmin(change / self._last_change, 1)
            small = (expected <= allowed) & (change <= allowed * math.sqrt(rtol) / share)
            error = expected if small.all() else None
        return accuracy.is_right(share, is_small=True, error=error)

    def _has_stalled(self, accuracy: Accuracy, iterate: Iterate) -> bool:
        """Tell whether the last step was one that PETSc would call tiny, or left the residual."""
        if not (evidence := iterate.evidence).damping or not (share := self._final_share()):
            return False
        # That is awaited for as long as the residual falls.
        awaits_atol = self._snes.getTolerances()[0] < _NO_RTOL and self._has_atol
        tiny = not awaits_atol and evidence.step_norm < share * self._flow.ranks.norm(iterate.x)
        stagnant = iterate.fnorm > self._slowest * self._last_fnorm
        stuck = (tiny and self._slowest < 1) or (stagnant and accuracy.has_a_settled_field())
        large = evidence.change > accuracy.allowed(error_for(share))
        return stuck and not np.any(large & (evidence.change < self._last_change / 2))

    def _gap_is_closed(self, accuracy: Accuracy, iterate: Iterate) -> bool:
        """Compare the gap with the dissipation. It is a bound only after an accurate solve."""
        gap = duality_gap(iterate, self._flow.problem)
        if gap is None or not gap.gap <= self._gap_rtol * gap.dissipation:
            return False
        share = math.sqrt(self._gap_rtol)
        is_balanced = iterate.evidence.imbalance <= share * self._linear.first_fnorm
        return is_balanced and accuracy.is_right(math.sqrt(share), is_small=True)


def failure_for(reason: int, iteration: int) -> Diverged:
    """Put into words a diverged reason that a test or a monitor gave."""
    causes = {
        Reason.DIVERGED_MAX_IT: f"it had not converged after the {iteration} steps of -snes_max_it",
        Reason.DIVERGED_DTOL: "the residual grew by more than -snes_divergence_tolerance",
        Reason.DIVERGED_FUNCTION_COUNT: "-snes_max_funcs was reached, or a callback said so",
    }
    cause = causes.get(reason, f"the convergence test or a monitor gave {name_of(reason)}")
    return Diverged(reason, cause, final=reason != Reason.DIVERGED_DTOL)


def _refuse_underflow(iterate: Iterate) -> None:
    """Fail if the residual is zero only because no stress of the law is a float."""
    points = iterate.points
    moving = (iterate.q > 0) & (points.law.mu(np.ones_like(iterate.q)) != 0)  # and not switched off
    stress = abs(points.law.mu(iterate.q)) * np.sqrt(iterate.q)
    if points.ranks.any(moving) and not points.ranks.any(moving & (stress >= TINY)):
        raise Diverged(
            Reason.DIVERGED_FUNCTION_DOMAIN,
            "the viscosity vanishes or underflows wherever the guess is strained, so the residual "
            "says nothing; choose units in which the stress is nearer 1, or another guess",
        )
