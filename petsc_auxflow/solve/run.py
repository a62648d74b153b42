"""One solve as its user sees it: a single sequence of iterates, whichever methods take them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..core.state import Iterate
from ..core.step import NO_STEP
from ..methods.flow import Flow
from ..methods.method import Method
from ..methods.outset import Outset
from ..numerics import Array
from ..petsc import members
from ..petsc.composition import checked, intervene
from ..petsc.members import Counts
from .verdict.best import Best
from .verdict.causes import has_descended
from .verdict.judge import Verdict, failure_for


class Run:
    """Counts the iterates, has them judged, and shows them to the user's callbacks."""

    def __init__(self, flow: Flow, outset: Outset, diagnose: Callable[[int], None]) -> None:
        """`diagnose` takes the number of each iterate."""
        self.flow, self.outset, self.snes = flow, outset, flow.problem.snes
        self.verdict, self._diagnose = Verdict(flow, outset), diagnose
        self.steps, self.last, self.least = -1, outset.guess, Best(outset.guess.x)
        self._earlier = self.snes.getLinearSolveIterations() - flow.linear.tally.iterations
        """What the SNES has counted in other solves, if it does not reset its counters."""

    def go_on(self, steps: int, best: Best) -> None:
        """Count the iterates of PETSc's solver, which knows only the SNES's unknown."""
        stage, self.steps = self.flow.problem.stage, steps
        x = self.flow.box.clip(stage.state(best.x))
        self.least = replace(best, x=x, fnorm=best.fnorm / stage.scale)
        self.verdict.restart(self.last.fnorm)

    def step(self, method: Method, state: Any) -> tuple[bool, Any]:
        """Take a step from the last iterate, and tell whether it has converged."""
        snes, flow, iterate = self.snes, self.flow, self.last
        if intervene(snes):
            iterate = self._moved_by_hand(iterate, snes.getSolution().array_r)
        result, state = method.step(iterate, state)
        is_unchecked = result.evidence.damping and not result.evidence.is_newtons
        end = checked(snes, flow.problem.stage.unknown(result.x)) if is_unchecked else None
        if end is not None:
            result = self._moved_by_hand(result, end).told(error=None, responses=())
            result = result.told(step_norm=flow.ranks.norm(result.x - iterate.x))
        return self.record(result.told(method=result.evidence.method or method.name)), state

    def record(self, iterate: Iterate) -> bool:
        """Take the next iterate, and tell whether it has converged. Raise if a limit is reached."""
        snes, self.steps, stage = self.snes, self.steps + 1, self.flow.problem.stage
        # As PETSc has it, the unknown has fallen by λ times this. So a damped step is no small one.
        share = damping if NO_STEP < (damping := iterate.evidence.damping) < 1 else 1.0
        snes.getSolutionUpdate().array_w[:] = (self.last.x - iterate.x) / (share * stage.weight)
        counts = members.of(snes, Counts)
        self.move_to(iterate := self.verdict.prepared(iterate))
        counts.xnorm, counts.ynorm = snes.getSolution().norm(), snes.getSolutionUpdate().norm()
        self.least = self.least.after(iterate.x, counts.xnorm, iterate.fnorm, iterate.floor)
        snes.logConvergenceHistory(iterate.fnorm, self.flow.linear.tally.last_iterations)
        snes.setConvergedReason(self.verdict.judge(iterate, self.steps))
        self.show(iterate.f)
        snes.monitor(self.steps, iterate.fnorm)
        self._diagnose(self.steps)
        if (reason := snes.getConvergedReason()) < 0:
            snes.setConvergedReason(0)
            raise failure_for(reason, self.steps)
        return bool(reason)

    def move_to(self, iterate: Iterate) -> None:
        """Make an iterate the last, without counting it."""
        before, self.last = self.last, iterate
        self.flow.accept(iterate, before)
        self.snes.setIterationNumber(self.steps)
        self.snes.setFunctionNorm(iterate.fnorm)
        self.show(iterate.f)

    def show(self, f: Array) -> None:
        """Let the user's tests and monitors see the iterate, and not a probe of the residual."""
        self.flow.problem.show(self.last.x)
        self.snes.getFunction()[0].array_w[:] = f * self.flow.problem.stage.scale
        members.of(self.snes, Counts).linear_its = self._earlier + self.flow.linear.tally.iterations

    def measured(self) -> Iterate:
        """Return the last iterate with its points."""
        return self.flow.measured(self.last)

    def best(self) -> Iterate:
        """Return the iterate that had the least residual, or the last if that has less energy.

        Good steps can raise a steep law's residual.
        """
        best, last = self.least, self.measured()
        if best.x is last.x:
            return last
        least = self.flow.evaluate(best.x, last.floored(best.floor))
        is_sober = not best.is_wild(self.flow.ranks.norm(last.x))
        return last if is_sober and has_descended(self.flow, least, last) else least

    def _moved_by_hand(self, iterate: Iterate, x: Array) -> Iterate:
        """Return the iterate at the unknown that a function of the user's has left."""
        flow = self.flow
        return flow.instead_of(iterate, flow.evaluate(flow.problem.stage.state(x), iterate))
