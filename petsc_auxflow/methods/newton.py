"""The fall-back: PETSc's own newtonls, on the user's callbacks and with their line search.

It runs in a SNES of its own, which passes every call on to the user's. So their callbacks see the
object that they were set on, and its lags, its right-hand side and Eisenstat-Walker apply.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from petsc4py import PETSc

from ..frontends.protocol import Complement, Linearisation
from ..iteration.linear.breakdown import failure_of
from ..iteration.run import Run
from ..iteration.scales import clipped_q
from ..iteration.state import Iterate, Step
from ..iteration.verdict.progress import Progress
from ..numerics import Array
from ..petsc import factors, native
from ..petsc.reasons import Diverged, Reason, name_of
from ..warm.quasi_newton import PROGRESS

_CAUSES = {
    Reason.DIVERGED_MAX_IT: "it did not converge in {steps} steps",
    Reason.DIVERGED_DTOL: "its residual grew by more than -snes_divergence_tolerance",
    Reason.DIVERGED_LINE_SEARCH: "no multiple of its step reduced the residual",
    Reason.DIVERGED_LOCAL_MIN: "it reached a minimum of the residual that is not zero",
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


class Newton:
    """One try of Newton's method."""

    _type = "newtonls"
    _solves_itself = True
    """Whether PETSc's solver can be given the user's Jacobian and KSP."""

    def __init__(
        self,
        run: Run,
        most_steps: int,
        backtracking: bool,
        guarded: bool,
        progress: Progress | None,
        onwards: Callable[[Iterate], Iterate | None] | None = None,
    ) -> None:
        """Replace the user's line search by `backtracking`, or their Jacobian by a `guarded` one.

        That is the derivative of the lifted forms, whose invariants are kept from 0/0.
        With `onwards`, it goes on from the run's last iterate, and that may extend each step.
        """
        self._run, self._snes, self._flow = run, run.snes, run.flow
        self._problem, self._stage = run.flow.problem, run.flow.problem.stage
        self._most_steps, self._backtracking = most_steps, backtracking
        self._is_guarded, self._has_jacobian = guarded, self._solves_itself and not guarded
        self._progress, self._onwards = progress, onwards
        self._failures: list[Diverged] = []
        """What ended the solve inside a callback, to be raised once PETSc has returned."""
        self._first_fnorm, self._is_counted = np.inf, True
        self._met, self._boundary_values = np.empty(0, dtype=int), np.empty(0)
        """The Dirichlet rows whose residual was zero before this step, and their values."""

    def solve(self, start: Array) -> None:
        """Converge from a value of the SNES's unknown, or raise."""
        run, ksp, x = self._run, self._problem.ksp, self._snes.getSolution()
        is_evaluated = run.steps == 0 and run.last.x is start and not run.last.points.law.slices
        x.array_w[:] = start
        with self._inner() as inner:
            if is_evaluated and self._snes.getFunctionEvaluations() == 1:
                native.call("SNESSetInitialFunction", inner, self._snes.getFunction()[0])
            factors.with_workspace(ksp, lambda: inner.solve(None, x))
            reason, steps = inner.getConvergedReason(), inner.getIterationNumber()
        self._snes.setIterationNumber(run.steps)
        if self._snes.getConvergedReason() > 0:
            return
        if self._failures:
            raise self._failures.pop()
        if reason == Reason.DIVERGED_LINEAR_SOLVE:
            cause = failure_of(ksp)
            factors.forget(ksp)
            raise Diverged(reason, cause)
        if not self._is_counted and self._ends_at_round_off():
            return
        if reason >= 0:
            raise Diverged(Reason.DIVERGED_LINE_SEARCH, _UNCONFIRMED)
        cause = _CAUSES.get(reason, f"it ended with {name_of(reason)}")
        raise Diverged(reason, cause.format(steps=steps))

    def _ends_at_round_off(self) -> bool:
        """Judge the last iterate, from which the line search has found no better one."""
        self._count()
        if not self._run.verdict.is_final(self._run.last):
            return False
        self._snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
        self._run.move_to(self._run.last)
        self._problem.finish(self._run.last.x)
        return True

    @contextmanager
    def _inner(self) -> Iterator[PETSc.SNES]:
        """Lend the solver. It is set up before it gets the user's KSP, which that would change."""
        snes, inner = self._snes, PETSc.SNES().create(self._snes.comm)
        inner.setOptionsPrefix("auxflow_newton_")
        inner.setType(self._type)
        self._configure(inner)
        if native.has_objective(snes):
            inner.setObjective(lambda _, x: snes.computeObjective(x))
        inner.setUpdate(self._update)
        inner.setConvergenceTest(self._test)
        inner.setTolerances(stol=snes.getTolerances()[2], max_it=self._most_steps)
        inner.setMaxFunctionEvaluations(snes.getMaxFunctionEvaluations())
        inner.setMaxStepFailures(snes.getMaxStepFailures())
        inner.setMaxKSPFailures(snes.getMaxKSPFailures())
        if self._has_jacobian:
            native.set_up_matrices_once(snes)
            inner.setJacobian(self._jacobian, *snes.getJacobian()[:2])
        else:
            tangent, f = self._tangent(), snes.getFunction()[0]
            matrix = PETSc.Mat().createPython((f.getSizes(), f.getSizes()), tangent, snes.comm)
            inner.setJacobian(lambda *_: None, matrix.setUp())
            inner.getKSP().setType("preonly")
            inner.getKSP().getPC().setType("python")
            inner.getKSP().getPC().setPythonContext(tangent)
        inner.setUp()
        ksp, search = inner.getKSP(), inner.getLineSearch()
        try:
            if self._has_jacobian:
                inner.setKSP(self._problem.ksp)
            if not self._backtracking:
                inner.setLineSearch(snes.getLineSearch())
                native.call("SNESLineSearchSetSNES", snes.getLineSearch(), inner)
            yield inner
        finally:
            native.call("SNESLineSearchSetSNES", snes.getLineSearch(), snes)
            inner.setKSP(ksp)
            inner.setLineSearch(search)
            for each in (ksp, search, inner):
                each.destroy()

    def _configure(self, inner: PETSc.SNES) -> None:
        inner.setFunction(lambda _, x, f: self._function(x, f), self._snes.getFunction()[0])

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._snes.computeFunction(x, f)

    def _tangent(self) -> "Tangent":
        return Tangent(self.step_for)

    def _update(self, inner: PETSc.SNES, iteration: int) -> None:
        self._snes.setIterationNumber(iteration)
        if self._run.intervene(iteration):
            self._function(inner.getSolution(), inner.getFunction()[0])
        self._met = np.flatnonzero(self._problem.fixed & (inner.getFunction()[0].array_r == 0))
        self._boundary_values, self._is_counted = inner.getSolution().array_r[self._met], False

    def _without_leak(self, inner: PETSc.SNES, fnorm: float) -> float:
        """Undo what an inexact solve has leaked into Dirichlet rows, where no residual notices."""
        x, f = inner.getSolution(), inner.getFunction()[0]
        unseen = (x.array_r[self._met] != self._boundary_values) & (f.array_r[self._met] == 0)
        if not self._flow.ranks.any(unseen):
            return fnorm
        x.array_w[self._met] = self._boundary_values
        self._function(x, f)
        return float(f.norm())

    def _jacobian(self, inner: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        # A matrix or a preconditioner of the secant scheme is nothing to lag.
        is_first = inner.getIterationNumber() == 0 and self._problem.can_lag
        with native.without_lags(self._snes) if is_first else nullcontext():
            self._snes.computeJacobian(x, A, P)
        lag = -1 if native.reuses_preconditioner(self._problem.ksp) else 1
        native.call("SNESSetLagPreconditioner", inner, native.Int(lag))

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
        norms = (*norms[:2], self._without_leak(inner, norms[2]))
        iterate = self._iterate(inner, iteration, norms)
        self._problem.note_residual_at(iterate.x)
        if iteration == 0:
            self._first_fnorm = norms[2]
            if not self._onwards and (run.steps or iterate.fnorm != run.last.fnorm):
                run.verdict.restart(iterate.fnorm)
                run.move_to(iterate)
            return int(Reason.ITERATING)
        evaluations = snes.getFunctionEvaluations()
        if self._onwards and iterate.fnorm <= PROGRESS * run.last.fnorm:
            iterate = self._onwards(iterate) or iterate
        try:
            if not (converged := run.record(iterate)) and self._progress:
                self._progress.watch(iterate)
        except Diverged as failure:
            self._failures.append(failure.detached())
            return int(Reason.DIVERGED_INNER)
        # Callbacks may keep the last state. Other methods leave that to `finish`.
        is_ours = not converged or iterate.is_newtons
        if is_ours and snes.getFunctionEvaluations() != evaluations:
            self._function(x, inner.getFunction()[0])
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


class Tangent:
    """Stands for a matrix that only the flow can solve with: as the PC, and as the Mat."""

    def __init__(self, solve: Callable[[Array], Array]) -> None:
        self._solve, self._residual = solve, np.empty(0)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._residual = x.array_r.copy()
        y.array_w[:] = self._solve(self._residual)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply the step, which is all that the line search asks for."""
        y.array_w[:] = self._residual
