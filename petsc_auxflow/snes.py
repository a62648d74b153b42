"""AuxFlow, the nonlinear solver."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from .core.box import Box
from .core.history import Contact, Habit
from .core.problem import Field, FrontEnd
from .core.shares import DEFAULT_ERROR
from .core.stage import Stage
from .core.state import Iterate
from .errors import AuxFlowError
from .frontends.choice import note_creation
from .linear.solver import Tally
from .numerics import Array
from .options import Settings
from .petsc import limits, members, native
from .petsc.bounds import GivenBounds, bounds_of
from .petsc.composition import borrowed, has_left_npc
from .petsc.reasons import Diverged, Reason, name_of
from .petsc.runtime import entered
from .plugin import Plugin
from .solve import methods
from .solve.habit import Trial, after_ours, after_petscs, first_habit, most_steps
from .solve.history import extended, outset_of
from .solve.loop import take_turns
from .solve.plan import PAPERS_PLAN, PLAN
from .solve.run import Run
from .solve.unchanged import Attempt, is_petscs, petscs_attempt
from .solve.verdict.boundary import hold_boundary_values
from .solve.verdict.diagnostics import Record

_SMALL_RESIDUAL = Reason.CONVERGED_FNORM_ABS, Reason.CONVERGED_FNORM_RELATIVE


class AuxFlow(Plugin):
    """Solves -div(mu(|Du|²) Du) + other terms = f through the auxiliary variable c = |Du|².

        -snes_type python -snes_python_type petsc_auxflow.AuxFlow

    Each iteration assembles, and solves with the SNES's own KSP, the Schur complement

        S = ∫ m Dφ:Dψ + k (Du:Dφ)(Du:Dψ) + the derivative of the other terms,

    whose coefficients m and k the scheme chooses at every quadrature point.
    """

    _default_scheme = "secant"
    _left: native.Pointer | None = None
    """The SNES, if a loop has left its last solve to PETSc. A reference would keep it for ever."""

    def reaction(self) -> Field:
        """Return the force of the bounds on each unknown, as a Function or a Vec like it."""
        return self._of_contact("reaction", lambda contact: contact.reaction)

    def contact(self) -> Field:
        """Return a Function or a Vec that is 1 on a lower bound, -1 on an upper one, and else 0."""
        return self._of_contact("contact", lambda contact: contact.sides)

    def create(self, snes: PETSc.SNES) -> None:
        """Take the defaults of newtonls, and a limit of steps that leaves room for it."""
        note_creation(snes)
        snes.setUseKSP(True)
        if (search := snes.getLineSearch()).getType() is None:
            search.setType("bt")
        limits.raise_limit(snes)

    def destroy(self, snes: PETSc.SNES) -> None:
        """Leave the linear solver and the limit of steps fit for the SNES's next type."""
        self._release_ksp()
        self._left = None
        limits.restore_limit(snes)

    def setUp(self, snes: PETSc.SNES) -> None:
        """Make the matrices as newtonls would, if the user's functions may count on them."""
        if has_left_npc(snes) or (native.computes_jacobian(snes) and not snes.getJacobian()[1]):
            members.invoke(members.newtonls().setup, snes)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        """Solve F(x) = b. Whatever happens, x is left at the best iterate."""
        with entered(snes.comm), borrowed(snes):
            settings, guess = self._settings_for(snes), x.array_r.copy()
            bounds = bounds_of(snes, x, settings)
            members.of(snes, members.Failures).linear = 0
            while True:  # twice, if the linear solver that `auto` has chosen gives way
                with self._chooser.solving():
                    failure = self._solve(snes, x, settings, bounds)
                if not failure or _is_routine(snes, failure) or not self._chooser.has_reserve:
                    break
                self._chooser.give_way(name_of(failure.reason))
                self._memory.front_end, x.array_w[:] = None, guess
                snes.setConvergedReason(0)
            if failure:
                self._explain(snes.comm, failure, quietly=_is_routine(snes, failure))

    def _solve(
        self, snes: PETSc.SNES, x: PETSc.Vec, settings: Settings, bounds: GivenBounds | None
    ) -> Diverged | None:
        """Let PETSc's solver go first if we do not understand the problem. Then follow the plan."""
        self._read(snes, snes, settings)
        self._left = None
        attempt, habit = None, self._front_end.history.habit
        is_habit = habit is not None and habit.is_petscs
        begun = None if is_habit else self._begin(snes, x, settings, bounds, is_petscs)
        if begun and habit is None:
            self._keep_habit(habit := first_habit(begun[0], settings))
            is_habit, begun = habit.is_petscs, None if habit.is_petscs else begun
        if begun is None:
            guess = x.array_r.copy()
            leave = partial(self._try_petscs, habit) if habit and is_habit else self._leave_to_petsc
            if (attempt := leave(snes, x, bounds)).is_end:
                return attempt.failure
            x.array_w[:] = guess
            snes.setConvergedReason(0)
            begun = self._begin(snes, x, settings, bounds)
        assert begun is not None
        flow, outset = begun[0], outset_of(*begun, settings, self._front_end.history)
        run = Run(flow, outset, partial(self._diagnose, snes, flow.problem))
        with self._running(run):
            return self._follow(run, attempt)

    def _leave_to_petsc(
        self, snes: PETSc.SNES, x: PETSc.Vec, bounds: GivenBounds | None, trial: Trial | None = None
    ) -> Attempt:
        def diagnose(step: int, fnorm: float) -> None:
            if trial:
                trial.judge(step, fnorm)
            self._keep(snes, lambda _: Record(step, fnorm, method="Newton" if step else None))

        problem = self._front_end.as_given(Stage.plain(snes, x))
        before = snes.getLinearSolveIterations()
        attempt = petscs_attempt(Box.of(problem, bounds), diagnose, bool(trial))
        self._tally = Tally(snes.getIterationNumber(), 0, snes.getLinearSolveIterations() - before)
        self._memory.contact = attempt.contact and (attempt.contact, x)
        return attempt

    def _try_petscs(
        self, habit: Habit, snes: PETSc.SNES, x: PETSc.Vec, bounds: GivenBounds | None
    ) -> Attempt:
        """Only a small residual ends the solve. Otherwise the plan starts from the guess."""
        limit = snes.getTolerances()[3]
        snes.setTolerances(max_it=most_steps(habit, snes))
        try:
            attempt = self._leave_to_petsc(snes, x, bounds, Trial(snes))
        finally:
            snes.setTolerances(max_it=limit)
        is_done = attempt.is_end and snes.getConvergedReason() in _SMALL_RESIDUAL
        self._keep_habit(
            after_petscs(habit, attempt.steps if attempt.is_end and not attempt.failure else None)
        )
        self._left = native.Pointer(snes.handle) if is_done else None
        return attempt if is_done else Attempt(attempt.steps, attempt.best)

    def _keep_habit(self, habit: Habit) -> None:
        self._front_end.remember(self._front_end.history._replace(habit=habit))

    def _last(self) -> Iterate:
        """After PETSc's solver, the points are measured only if somebody asks for them."""
        if self._left and self._memory.iterate is None and not self._run:
            snes = native.wrapped(self._left)
            with np.errstate(all="ignore"), self._front_end.between_solves(snes) as x:
                begun = self._begin(snes, x, self._settings_for(snes), None)
                self._memory.iterate = begun and begun[0].measured(begun[1])
        return super()._last()

    def _follow(self, run: Run, attempt: Attempt | None) -> Diverged | None:
        snes, flow, front_end, failure = run.snes, run.flow, self._front_end, None
        plan, history = PAPERS_PLAN if methods.papers(run) else PLAN, front_end.history
        habit = history.habit
        try:
            take_turns(run, plan, attempt, self._chooser.has_reserve)
            run.last = run.measured()
            history = extended(flow, run.outset, run.last)
            habit = habit and after_ours(habit, run, attempt.steps if attempt else 0)
        except Diverged as met:
            failure = met.detached()
            run.move_to(run.best() if plan is PLAN else run.measured())
            snes.setConvergedReason(failure.reason)
            if front_end.has_refusals:  # the next data may tell otherwise
                self._memory.front_end = None
        contact = flow.box.contact(run.last.x, run.last.whole)
        front_end.remember(history._replace(contact=contact, habit=habit))
        self._memory.contact = contact and (contact, snes.getSolution())
        run.show(run.last.whole)  # as after PETSc's own solvers, with any reactions
        flow.problem.finish(run.last.x)
        if not failure and native.type_of_ts(snes) is None:
            hold_boundary_values(flow.box, DEFAULT_ERROR)
        return failure

    def _of_contact(self, name: str, values: Callable[[Contact], Array]) -> Field:
        memory = self._memory
        if memory.contact is None or memory.front_end is None:
            raise AuxFlowError(f"There is no {name} before a solve that has bounds.")
        vector = memory.contact[1].duplicate()
        vector.array_w[:] = values(memory.contact[0])
        return memory.front_end.like_unknown(vector, name)

    def _use(self, snes: PETSc.SNES, front_end: FrontEnd) -> None:
        self._chooser.fit(snes, front_end)
        choice, wanted = self._chooser.choice, self._settings_for(snes).ldlt
        is_ours = choice.name == "mumps" if choice else bool(snes.getAttr("auxflow_hosts_solver"))
        front_end.prefers_ldlt = is_ours if wanted is None else wanted
        super()._use(snes, front_end)


def _is_routine(snes: PETSc.SNES, failure: Diverged) -> bool:
    """A smoother or a nonlinear preconditioner is meant to stop at its limit."""
    is_at_limit = failure.final and failure.reason == Reason.DIVERGED_MAX_IT
    return is_at_limit and snes.getIterationNumber() < limits.SNES_MAX_IT
