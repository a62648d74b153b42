"""The fall-back: PETSc's newtonls, with the user's Jacobian and line search, and our verdict."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc

from ..frontends.protocol import Complement, Linearisation
from ..iteration.linear.breakdown import NAN_IN_MATRIX, failure_of
from ..iteration.run import Run
from ..iteration.scales import clipped_q
from ..iteration.state import Iterate, Step
from ..iteration.verdict.progress import Progress
from ..numerics import Array
from ..petsc import factors, native
from ..petsc.composition import intervene
from ..petsc.reasons import Diverged, Reason, name_of
from .inner import Inner

_CAUSES = {
    Reason.DIVERGED_MAX_IT: "it had not converged after the {steps} steps of -snes_max_it",
    Reason.DIVERGED_DTOL: "its residual grew by more than -snes_divergence_tolerance",
    Reason.DIVERGED_LINE_SEARCH: "no multiple of its step reduced the residual",
    Reason.DIVERGED_LOCAL_MIN: "it reached a minimum of the residual that is not zero",
    Reason.DIVERGED_FUNCTION_DOMAIN: "your function reported an error of its domain",
    Reason.DIVERGED_FUNCTION_NANORINF: "the residual was NaN or infinite after {steps} steps",
}
_UNCONFIRMED = "its line search stopped at an iterate whose error could not be shown to be small"


def line_search_of(snes: PETSc.SNES) -> str:
    """Return the type of the user's line search, or "none" if it takes every step in full."""
    search = snes.getLineSearch()
    kind, damping = search.getType(), native.get("SNESLineSearchGetDamping", search, native.Real)
    if kind in ("basic", "none"):
        return "none" if damping == 1 else "damped"
    return str(kind)


def failure_of_newton(ksp: PETSc.KSP, reason: int, steps: int) -> Diverged:
    """Say why one of PETSc's solvers has failed, and leave its KSP fit for the next."""
    if reason != Reason.DIVERGED_LINEAR_SOLVE:
        cause = _CAUSES.get(reason, f"it ended with {name_of(reason)}")
        return Diverged(reason, cause.format(steps=steps))
    cause = failure_of(ksp)
    factors.forget(ksp)
    return Diverged(reason, cause)


class Newton(Inner):
    """One try of Newton's method."""

    _solves_itself = True
    """Whether PETSc's solver can be given the user's Jacobian and KSP."""

    def __init__(
        self, run: Run, backtracking: bool, guarded: bool, progress: Progress | None
    ) -> None:
        """Replace the user's line search by `backtracking`, or their Jacobian by a `guarded` one.

        That is the derivative of the lifted forms, whose invariants are kept from 0/0.
        """
        super().__init__(run.snes, run.flow.problem.ksp)
        self._run, self._flow, self._problem = run, run.flow, run.flow.problem
        self._stage, self._backtracking, self._progress = (
            self._problem.stage,
            backtracking,
            progress,
        )
        self._is_guarded, self._has_jacobian = guarded, self._solves_itself and not guarded
        self._failures: list[Diverged] = []
        """What ended the solve inside a callback, to be raised once PETSc has returned."""
        self._first_fnorm, self._is_counted, self._is_from_guess = np.inf, True, False
        self._origin, self._met = np.empty(0), np.empty(0, dtype=int)
        """The unknown before this step, and the Dirichlet rows whose residual was zero there."""

    def solve(self, start: Array) -> None:
        """Converge from a value of the SNES's unknown, or raise."""
        reason, steps = self._iterate_from(start)
        if self._snes.getConvergedReason() > 0:
            return
        if reason != Reason.DIVERGED_LINEAR_SOLVE and self._ends_at_round_off():
            return
        if reason >= 0:
            raise Diverged(Reason.DIVERGED_LINE_SEARCH, _UNCONFIRMED)
        raise failure_of_newton(self._ksp, reason, steps)

    def _iterate_from(self, start: Array) -> tuple[int, int]:
        """Return the reason and the steps of PETSc's solver, unless one of our callbacks failed."""
        x, self._is_from_guess = self._snes.getSolution(), start is self._stage.start
        x.array_w[:] = start
        with self._lent(not self._backtracking, self._has_jacobian) as inner:
            factors.with_workspace(self._ksp, lambda: inner.solve(None, x))
            reason, steps = inner.getConvergedReason(), inner.getIterationNumber()
        self._snes.setIterationNumber(self._run.steps)
        if self._failures:
            raise self._failures.pop()
        return reason, steps

    def _ends_at_round_off(self) -> bool:
        """Judge the last iterate, from which the line search has found no better one."""
        if self._is_counted:  # so no matrix was made at that iterate
            return False
        self._count()
        if not self._run.verdict.is_final(self._run.last):
            return False
        self._snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
        self._run.move_to(self._run.last)
        self._problem.finish(self._run.last.x)
        return True

    def _configure(self, inner: PETSc.SNES) -> None:
        if self._has_jacobian:
            return super()._configure(inner)
        tangent, sizes = self._tangent(), self._snes.getFunction()[0].getSizes()
        matrix = PETSc.Mat().createPython((sizes, sizes), tangent, inner.comm)
        inner.setJacobian(lambda *_: None, matrix.setUp())
        inner.getKSP().setType("preonly")
        inner.getKSP().getPC().setType("python")
        inner.getKSP().getPC().setPythonContext(tangent)

    def _tangent(self) -> "NewtonTangent":
        return NewtonTangent(self.step_for)

    def _update(self, inner: PETSc.SNES, iteration: int) -> None:
        self._snes.setIterationNumber(iteration)
        if intervene(self._snes):
            self._function(inner, inner.getSolution(), inner.getFunction()[0])
        self._met = np.flatnonzero(self._problem.fixed & (inner.getFunction()[0].array_r == 0))
        self._origin, self._is_counted = inner.getSolution().array_r.copy(), False

    def _without_leak(self, inner: PETSc.SNES, fnorm: float) -> float:
        """Undo what an inexact solve has leaked into Dirichlet rows, where no residual notices."""
        x, f, values = inner.getSolution(), inner.getFunction()[0], self._origin[self._met]
        unseen = (x.array_r[self._met] != values) & (f.array_r[self._met] == 0)
        if not self._flow.ranks.any(unseen):
            return fnorm
        x.array_w[self._met] = values
        self._function(inner, x, f)
        return float(f.norm())

    def _with_tiny_step(self, inner: PETSc.SNES, fnorm: float) -> float:
        """Take a step that backtracking has dropped as tiny. For a small field, it may not be."""
        x, f, stage = inner.getSolution(), inner.getFunction()[0], self._stage
        if self._flow.ranks.any(x.array_r != self._origin):
            return fnorm
        end = stage.state(x.array_r - inner.getSolutionUpdate().array_r)
        x.array_w[:] = stage.unknown(self._flow.clipped(end))
        self._function(inner, x, f)
        return float(f.norm())

    def _jacobian(self, inner: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        # A matrix or a preconditioner of the secant scheme is nothing to lag.
        is_first = inner.getIterationNumber() == 0 and self._problem.can_lag
        with native.without_lags(self._snes) if is_first else nullcontext():
            super()._jacobian(inner, x, A, P)
        if factors.holds_nan(self._snes.getJacobian()[1]):
            self._failures.append(Diverged(Reason.DIVERGED_LINEAR_SOLVE, NAN_IN_MATRIX))
            native.call("SNESSetCheckJacobianDomainError", inner, True)
            native.call("SNESSetJacobianDomainError", inner)

    def _count(self) -> None:
        if self._has_jacobian and not self._is_counted:
            scale = self._stage.scale * self._stage.weight
            A, P, _ = self._snes.getJacobian()
            self._flow.linear.adopt(Complement(A, P, scale))
        self._is_counted = True

    def _test(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Hand each iterate to the run, whose verdict replaces Newton's own test."""
        run, snes, x = self._run, self._snes, inner.getSolution()
        self._count()
        if iteration:
            norms = (*norms[:2], self._without_leak(inner, self._with_tiny_step(inner, norms[2])))
        iterate = self._iterate(inner, iteration, norms)
        self._problem.note_residual_at(iterate.x)
        if iteration == 0:
            self._first_fnorm = norms[2]
            is_measure = self._is_from_guess or not np.isfinite(run.guess.fnorm)
            first = iterate.fnorm if is_measure else run.guess.fnorm
            run.verdict.restart(first, self._is_from_guess and not self._backtracking)
            run.move_to(iterate)
            return int(Reason.ITERATING)
        evaluations = snes.getFunctionEvaluations()
        inner.getSolutionUpdate().copy(snes.getSolutionUpdate())
        try:
            if not (converged := run.record(iterate)) and self._progress:
                self._progress.watch(iterate)
        except Diverged as failure:
            self._failures.append(failure.detached())
            return int(Reason.DIVERGED_INNER)
        if snes.getFunctionEvaluations() != evaluations:  # callbacks may keep the last state
            self._function(inner, x, inner.getFunction()[0])
        if converged:
            return int(snes.getConvergedReason())
        grown = 0 < snes.getDivergenceTolerance() < norms[2] / self._first_fnorm
        return int(Reason.DIVERGED_DTOL if grown else Reason.ITERATING)

    def _iterate(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> Iterate:
        problem, stage = self._problem, self._stage
        f = inner.getFunction()[0].array_r / stage.scale
        at = problem.measure(stage.state(inner.getSolution().array_r))[0]
        known = (at.x, at.points, at.g, at.q, f, norms[2] / stage.scale, at.q)
        if iteration == 0:
            return Iterate(*known, defect=self._run.last.defect)
        step = stage.weight * inner.getSolutionUpdate().array_r
        damping = abs(native.get("SNESLineSearchGetLambda", inner.getLineSearch(), native.Real))
        return Iterate(
            *known,
            damping=damping or 1.0,
            step_norm=stage.weight * norms[1],
            change=max(damping, 1) * problem.fields.sizes(step),
            method="Newton",
            is_newtons=True,
            defect=self._run.last.defect,
        )

    def step_for(self, f: Array) -> Array:
        """Solve for the step that the SNES subtracts."""
        stage = self._stage
        try:
            step = self._step(self._run.last, f / stage.scale)
        except Diverged as failure:
            self._failures.append(failure.detached())
            return np.full_like(f, np.nan)
        return -step.d / stage.weight

    def _step(self, at: Iterate, f: Array) -> Step:
        """Solve with the lifted forms' derivative, where the user has given none."""
        tangent = guarded_tangent(at)
        return self._flow.solve(tangent, tangent.m, f)


def guarded_tangent(at: Iterate) -> Linearisation:
    """Return Newton's linearisation, with the invariants kept from 0/0."""
    c = clipped_q(at)
    m, growth = at.points.law.mu_and_growth(c)
    return Linearisation(at, m, 2 * growth / c, c)


class NewtonTangent:
    """Stands for a matrix that only the flow can solve with: as the PC, and as the Mat."""

    def __init__(self, solve: Callable[[Array], Array]) -> None:
        self._solve, self._residual = solve, np.empty(0)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._residual = x.array_r.copy()
        y.array_w[:] = self._solve(self._residual)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply the step, which is all that the line search asks for."""
        y.array_w[:] = self._residual
