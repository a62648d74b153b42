"""AuxFlow, the nonlinear solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

from .bounded.box import unknown_within
from .bounded.fallback import BoundedPolyalgorithm
from .bounded.flow import BoundedFlow
from .bounded.given import GivenBounds, bounds_of, refuse_settings
from .bounded.solve import posed_within
from .bounded.unchanged import Vinewtonrsls, suits_petscs_solvers
from .errors import AuxFlowError
from .frontends.choice import note_creation
from .frontends.opaque import RateProblem
from .frontends.past import Contact
from .frontends.protocol import Field, FrontEnd, Posed, Problem
from .frontends.stage import Stage
from .iteration.flow import Flow
from .iteration.linear.effort import KeptMatrix
from .iteration.linear.solver import Tally
from .iteration.run import Run
from .iteration.schemes import papers_scheme
from .iteration.state import Iterate
from .iteration.verdict.boundary import hold_boundary_values
from .iteration.verdict.causes import with_cause
from .iteration.verdict.diagnostics import Record
from .iteration.verdict.judge import DEFAULT_ERROR
from .methods.polyalgorithm import Polyalgorithm
from .methods.unchanged import Attempt, Newtonls
from .numerics import Array
from .options import Settings
from .petsc import limits, members, native
from .petsc.composition import borrowed, has_left_npc, refuse_unsupported, use_forms
from .petsc.reasons import Diverged, Reason, name_of
from .petsc.runtime import entered
from .plugin import Plugin
from .warm.guess import Deferred
from .warm.past import extended, is_repeat, past_for
from .warm.reuse import Reuse


class AuxFlow(Plugin):
    """Solves -div(mu(|Du|²) Du) + other terms = f through the auxiliary variable c = |Du|².

        -snes_type python -snes_python_type petsc_auxflow.AuxFlow

    Each iteration assembles, and solves with the SNES's own KSP, the Schur complement

        S = ∫ m Dφ:Dψ + k (Du:Dφ)(Du:Dψ) + the derivative of the other terms,

    whose coefficients m and k the scheme chooses at every quadrature point.
    """

    _default_scheme = "secant"
    _bounds: GivenBounds | None = None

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
        limits.restore_limit(snes)

    def setUp(self, snes: PETSc.SNES) -> None:
        """Make the matrices as newtonls would, if the user's functions may count on them."""
        if has_left_npc(snes) or (native.computes_jacobian(snes) and not snes.getJacobian()[1]):
            members.invoke(members.newtonls().setup, snes)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        """Solve F(x) = b. Whatever happens, x is left at the best iterate."""
        with entered(snes.comm), borrowed(snes):
            settings = self._settings_for(snes)
            members.of(snes, members.Failures).linear = 0
            self._bounds, guess = bounds_of(snes, x), x.array_r.copy()
            if self._bounds:
                refuse_settings(settings)
            while not self._solve(snes, x, settings):
                x.array_w[:] = guess
                snes.setConvergedReason(0)

    def _flow_of(
        self, front_end: FrontEnd, posed: Posed, kept: KeptMatrix | None
    ) -> tuple[Flow, Iterate]:
        if isinstance(posed[0], RateProblem):  # whose unknown is a time derivative
            self._bounds = None
        if self._bounds is None:
            return super()._flow_of(front_end, posed, kept)
        return posed_within(self._bounds, front_end, posed, self._tally, kept)

    def _of_contact(self, name: str, values: Callable[[Contact], Array]) -> Field:
        memory = self._memory
        if memory.contact is None or memory.front_end is None:
            raise AuxFlowError(f"There is no {name} before a solve that has bounds.")
        vector = memory.contact[1].duplicate()
        vector.array_w[:] = values(memory.contact[0])
        return memory.front_end.like_unknown(vector, name)

    def _unknown(self, problem: Problem, state: Array) -> Array:
        if self._bounds is None:
            return super()._unknown(problem, state)
        return unknown_within(self._bounds, problem, state)

    def _use(self, snes: PETSc.SNES, front_end: FrontEnd) -> FrontEnd:
        self._chooser.fit(snes, front_end)
        return super()._use(snes, front_end)

    def _solve(self, snes: PETSc.SNES, x: PETSc.Vec, settings: Settings) -> bool:
        """Solve with one linear solver, and tell whether that is the end."""
        with self._chooser.solving():
            front_end, guess, attempt = self._read(snes, snes, settings), x.array_r.copy(), None
            evaluations = (counts := members.of(snes, members.Counts)).nfuncs
            if not (is_petscs := self._is_petscs(snes, front_end)):
                refuse_unsupported(snes)
                front_end, flow = self._begin(read := front_end, snes, x, settings)
                is_petscs = front_end is not read and self._is_petscs(snes, front_end)
                if is_petscs:
                    x.array_w[:] = guess
            if is_petscs:
                counts.nfuncs = evaluations  # less those that have checked the form
                if (attempt := self._leave_to_petsc(snes, front_end)).is_end:
                    return True
                x.array_w[:] = guess
                snes.setConvergedReason(0)
                flow = self._begin(front_end, snes, x, settings)[1]
            try:
                with flow.problem.in_use():
                    return self._run(snes, flow, settings, attempt)
            except BaseException:
                flow.problem.abandon(self._last.x)
                if isinstance(self._last, Deferred) and self._last.is_pending:
                    self._memory.iterate = None
                raise

    def _is_petscs(self, snes: PETSc.SNES, front_end: FrontEnd) -> bool:
        """Tell whether the first turn is that of PETSc's solver, as it is."""
        if front_end.has_own_steps(snes, self._bounds is not None):
            return False
        return self._bounds is None or suits_petscs_solvers(snes)

    def _leave_to_petsc(self, snes: PETSc.SNES, front_end: FrontEnd) -> Attempt:
        x, memory, earlier = snes.getSolution(), self._memory, snes.getLinearSolveIterations()
        problem, memory.iterate, memory.kept = front_end.as_given(Stage.plain(snes, x)), None, None
        solver = Vinewtonrsls(problem, self._bounds) if self._bounds else Newtonls(problem)

        def diagnose(step: int, fnorm: float) -> None:
            self._keep(snes, lambda _: Record(step, fnorm, method="Newton" if step else None))

        use_forms(problem.ksp, None)
        attempt = solver.attempt(diagnose)
        self._tally = Tally(snes.getIterationNumber(), 0, snes.getLinearSolveIterations() - earlier)
        if attempt.is_end and (contact := solver.contact()):
            memory.contact = contact, x
        if attempt.is_end and attempt.failure:
            self._explain(
                snes.comm, attempt.failure, quietly=_is_routine(attempt.failure, attempt.steps)
            )
        return attempt

    def _run(
        self, snes: PETSc.SNES, flow: Flow, settings: Settings, attempt: Attempt | None
    ) -> bool:
        problem, guess, memory = flow.problem, self._last, self._memory
        accept = partial(self._accept, flow, x=snes.getSolution())
        run = Run(snes, flow, guess, settings, accept, partial(self._diagnose, snes, problem))
        kind = BoundedPolyalgorithm if isinstance(flow, BoundedFlow) else Polyalgorithm
        methods = kind(run, memory.forms, past := past_for(problem, guess), attempt)
        scheme = papers_scheme(flow, settings, guess)
        run.verdict.is_repeat = is_repeat(past, problem, guess)
        try:
            if attempt and attempt.steps >= 0:
                run.go_on(attempt.steps, attempt.best)
                methods.solve(self._chooser.has_reserve)
            elif not run.record(guess, scheme.first.dt if scheme else None):
                if scheme:
                    use_forms(problem.ksp, memory.forms)
                    converged, state = False, scheme.first
                    while not converged:
                        converged, state = run.step(scheme, state)
                else:
                    methods.solve(self._chooser.has_reserve)
            memory.kept = Reuse(flow).left_over(is_cold=past.x is None)
            problem.loop.past = extended(past, run)
        except Diverged as failure:
            failure = with_cause(flow, failure, run.last) if scheme else failure
            run.move_to(run.last if scheme else run.best())
            snes.setConvergedReason(failure.reason)
            if memory.has_refusals:  # the next data may tell otherwise
                memory.front_end = None
            if not _is_routine(failure, run.steps) and self._chooser.has_reserve:
                self._chooser.give_way(name_of(failure.reason))
                memory.front_end = None
                return False
            self._explain(snes.comm, failure, quietly=_is_routine(failure, run.steps))
        run.last.points  # noqa: B018 (a guess that is the answer is measured while its data stand)
        if isinstance(flow, BoundedFlow):
            contact = flow.box.contact(run.last.x, flow.whole_residual(run.last))
            memory.contact = contact, snes.getSolution()
            problem.loop.past = replace(problem.loop.past, contact=contact)
            # As after PETSc's own solvers, the function holds the reactions and its norm does not.
            run.last = replace(run.last, f=run.last.f + flow.box.signs * contact.reaction)
        if self._bounds or not run.last.is_newtons or snes.getConvergedReason() < 0:
            run.show()  # PETSc's Newton has seen to it
            problem.finish(run.last.x)
        if snes.getConvergedReason() > 0 and native.type_of_ts(snes) is None:
            hold_boundary_values(problem, self._bounds, DEFAULT_ERROR)
        return True


def _is_routine(failure: Diverged, steps: int) -> bool:
    """A smoother or a nonlinear preconditioner is meant to stop at its limit."""
    return failure.final and failure.reason == Reason.DIVERGED_MAX_IT and steps < limits.SNES_MAX_IT
