"""The fall-back: Newton's method, with the user's Jacobian and one of PETSc's line searches."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.state import Evidence, Iterate
from ..core.step import Linearisation, Step
from ..linear.breakdown import failure_of_newton
from ..petsc import members, native
from ..petsc.inner import Inner, pass_on_domain
from ..petsc.reasons import Reason
from ..petsc.runtime import as_vec
from .flow import Flow
from .method import Stuck
from .scales import clipped_q


class NewtonState(NamedTuple):
    """What newtonls would remember."""

    steps: int = 0
    failures: int = 0
    """Those of the line search."""
    first_fnorm: float = 0.0
    evaluations: int = -1
    """The residuals that the SNES had counted when the last iterate got its own."""
    is_users: bool = False


class Newton:
    """The steps of newtonls. Within bounds, they are those of vinewtonrsls."""

    first = NewtonState()

    def __init__(self, flow: Flow, guess: Iterate, backtracking: bool, guarded: bool) -> None:
        """Replace the user's line search by `backtracking`, or their Jacobian by a `guarded` one.

        That is the derivative of the lifted forms, whose invariants are kept from 0/0.
        """
        self._flow, self._guess, self._backtracking = flow, guess, backtracking
        self._is_guarded = guarded or not flow.problem.has_jacobian()
        self.name = "Newton's method" + " with backtracking" * backtracking + ", guarded" * guarded

    def step(self, iterate: Iterate, state: NewtonState) -> tuple[Iterate, NewtonState]:
        """Solve for the step, and let PETSc search along it."""
        flow, snes, at = self._flow, self._flow.problem.snes, iterate
        if snes.getFunctionEvaluations() != state.evaluations:  # callbacks may keep the last state
            at = flow.with_residual(iterate.floored(None), flow.problem.residual(iterate.x))
            snes.getFunction()[0].array_w[:] = at.whole * flow.problem.stage.scale
        if not state.steps:
            is_users = iterate.x is self._guess.x and not self._backtracking
            state = NewtonState(first_fnorm=at.fnorm, is_users=is_users)
        if reason := _breakdown(flow, at.fnorm, state.first_fnorm):
            raise failure_of_newton(flow.problem.ksp, reason, state.steps)
        snes.setIterationNumber(state.steps)  # for the lags, and for Eisenstat-Walker
        step = self._guarded_step(at) if self._is_guarded else flow.linear.solve_jacobian(at, at.f)
        result, failures = _Search(flow, at, step, state).run(self._backtracking)
        result = replace(flow.measured(result), defect=iterate.defect)
        evaluations = snes.getFunctionEvaluations()
        state = state._replace(steps=state.steps + 1, failures=failures, evaluations=evaluations)
        return result.told(method="Newton", is_newtons=True, is_users=state.is_users), state

    def _guarded_step(self, at: Iterate) -> Step:
        m, growth = at.points.law.mu_and_growth(c := clipped_q(at))
        return self._flow.solve(Linearisation(at, m, 2 * growth / c, c), m, at.f)


def _breakdown(flow: Flow, fnorm: float, first: float) -> int:
    """Return the reason with which newtonls would end at this residual, or 0."""
    snes = flow.problem.snes
    if not np.isfinite(fnorm):
        is_outside = flow.ranks.any(members.of(snes, members.Failures).function_domain)
        return Reason.DIVERGED_FUNCTION_DOMAIN if is_outside else Reason.DIVERGED_FUNCTION_NANORINF
    return Reason.DIVERGED_DTOL * (0 < snes.getDivergenceTolerance() * first < fnorm)


class _Search:
    """One iteration of newtonls along a known step. It stands for the Mat and the PC of that."""

    def __init__(self, flow: Flow, at: Iterate, step: Step, state: NewtonState) -> None:
        self._flow, self._last, self._step, self._state = flow, at, step, state
        self._stage, self._is_solved = flow.problem.stage, False
        self._scale = self._stage.scale * flow.box.signs
        self._image = self._scale * (at.f - step.unsolved)

    def run(self, backtracking: bool) -> tuple[Iterate, int]:
        """Return the iterate that the search finds, and how often it has failed by then."""
        flow, snes, state, origin = self._flow, self._stage.snes, self._state, self._last
        kind = "vinewtonrsls" if flow.box else "newtonls"
        inner = Inner(snes, kind, lambda _, steps, norms: Reason.CONVERGED_ITS * steps)
        if flow.box:  # whose search expects bounds, though `_move` keeps to the real ones
            inner.bound((-np.inf, np.inf), {})
            if native.has_objective(snes):
                inner.own.setObjective(self._objective)
        own, x, sizes = inner.own, self._stage.layout, self._stage.layout.getSizes()
        matrix = PETSc.Mat().createPython((sizes, sizes), self, x.comm).setUp()
        own.setJacobian(lambda *_: None, matrix)
        own.setUpdate(lambda solver, _: solver.setIterationNumber(state.steps))
        own.setMaxStepFailures(snes.getMaxStepFailures() - state.failures)
        own.getKSP().setType("preonly")
        (pc := own.getKSP().getPC()).setType("python")
        pc.setPythonContext(self)
        with as_vec(x, 0.0) as f, ExitStack() as stack:
            for holder in (matrix, pc):  # in parallel they live on, and would keep the SNES
                stack.callback(holder.setPythonContext, None)
            own.setFunction(self._function, f)
            with inner.lent(not backtracking, has_users_ksp=False):
                own.solve(None, x)
                reason, failures = own.getConvergedReason(), own.getStepFailures()
                damping = native.get("SNESLineSearchGetLambda", own.getLineSearch(), native.Real)
        if reason < 0:
            raise Stuck(reason, str(failure_of_newton(flow.problem.ksp, reason, state.steps)))
        if not flow.ranks.any(self._move(x).x != origin.x):
            # Backtracking has dropped the step as tiny. For a small field, it may not be.
            self._last, damping = flow.point(flow.box.clip(origin.x + self._step.d)), 1.0
        change = max(abs(damping), 1) * flow.problem.fields.sizes(self._step.d)
        evidence = Evidence(abs(damping) or 1.0, self._step.norm, change)
        return replace(self._last, evidence=evidence), state.failures + failures

    def _move(self, x: PETSc.Vec) -> Iterate:
        state = self._flow.box.clip(self._stage.state(x.array_r))
        if self._flow.ranks.any(state != self._last.x):
            self._last = self._flow.point(state)
        return self._last

    def _function(self, own: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._scale * self._move(x).f
        pass_on_domain(self._stage.snes, own)

    def _objective(self, own: PETSc.SNES, x: PETSc.Vec) -> float:
        box = self._flow.box
        with as_vec(x, box.unknown(box.clip(self._stage.state(x.array_r)))) as within:
            return float(self._stage.snes.computeObjective(within))

    def apply(self, pc: PETSc.PC, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """Return the step that the SNES subtracts. A search may ask for corrections after that."""
        linear, step = self._flow.linear, self._step
        d = linear.back_solve(f.array_r / self._scale).d if self._is_solved else step.d
        y.array_w[:], self._is_solved = -d / self._stage.weight, True

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply the step, which is all that a search asks for."""
        y.array_w[:] = self._image

    multTranspose = mult  # after a failed search, PETSc asks only whether this is small
