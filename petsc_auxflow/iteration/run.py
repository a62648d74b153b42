"""One solve as its user sees it: a single sequence of iterates, whichever methods take them."""

from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

from ..options import Settings
from ..petsc import members
from ..petsc.composition import checked, intervene
from ..petsc.members import Counts
from .flow import Flow
from .schemes.base import S, Scheme
from .state import Iterate
from .verdict.best import Best
from .verdict.causes import has_descended
from .verdict.judge import Verdict, failure_for


class Run:
    """Counts the iterates, has them judged, and shows them to the user's callbacks."""

    def __init__(
        self,
        snes: PETSc.SNES,
        flow: Flow,
        guess: Iterate,
        settings: Settings,
        accept: Callable[[Iterate], None],
        diagnose: Callable[[int, float | None], None],
    ) -> None:
        """`accept` makes an iterate the user's, and `diagnose` takes its number and time step."""
        self.snes, self.flow, self.guess, self.settings = snes, flow, guess, settings
        self.verdict, self._accept = Verdict(flow, snes, guess, settings), accept
        self._diagnose, self.steps, self.last = diagnose, -1, guess
        self._best = Best(guess.x, floor=guess.floor)
        self._earlier = snes.getLinearSolveIterations() - flow.linear.tally.iterations
        """What the SNES has counted in other solves, if it does not reset its counters."""

    @property
    def steps_left(self) -> int:
        """Those that -snes_max_it still allows."""
        return int(self.snes.getTolerances()[3] - self.steps)

    def go_on(self, steps: int, best: Best) -> None:
        """Count the iterates of PETSc's solver, which knows only the SNES's unknown."""
        stage, self.steps = self.flow.problem.stage, steps
        x = self.flow.clipped(stage.state(best.x))
        self._best = replace(best, x=x, fnorm=best.fnorm / stage.scale)
        self.verdict.restart(self.guess.fnorm)

    def record(self, iterate: Iterate, dt: float | None = None) -> bool:
        """Take the next iterate, and tell whether it has converged. Raise if a limit is reached."""
        snes, self.steps, stage = self.snes, self.steps + 1, self.flow.problem.stage
        snes.setIterationNumber(self.steps)
        if not iterate.is_newtons:  # as PETSc has it: the old unknown less the new one
            snes.getSolutionUpdate().array_w[:] = (self.last.x - iterate.x) / stage.weight
        counts = members.of(snes, Counts)
        self.move_to(iterate := self.verdict.prepared(iterate))
        counts.xnorm, counts.ynorm = snes.getSolution().norm(), snes.getSolutionUpdate().norm()
        self._best = self._best.after(iterate.x, counts.xnorm, iterate.fnorm, iterate.floor)
        snes.logConvergenceHistory(iterate.fnorm, self.flow.linear.tally.last_iterations)
        snes.setConvergedReason(self.verdict.judge(iterate, self.steps))
        self.show()
        snes.monitor(self.steps, iterate.fnorm)
        self._diagnose(self.steps, dt)
        if (reason := snes.getConvergedReason()) < 0:
            snes.setConvergedReason(0)
            raise failure_for(reason, self.steps)
        return bool(reason)

    def step(self, scheme: Scheme[S], state: S) -> tuple[bool, S]:
        """Take a step from the last iterate, and tell whether it has converged."""
        snes, flow, stage, iterate = self.snes, self.flow, self.flow.problem.stage, self.last
        if intervene(snes):
            iterate = flow.moved_by_hand(iterate, stage.state(snes.getSolution().array_r))
        iterate = replace(iterate, method=None, is_newtons=False) if iterate.method else iterate
        result, state = scheme.step(iterate, state)
        if result.damping and (end := checked(snes, stage.unknown(result.x))) is not None:
            moved = flow.moved_by_hand(result, stage.state(end))
            result = replace(moved, damping=result.damping, change=result.change)
            result = replace(result, step_norm=flow.ranks.norm(result.x - iterate.x))
        return self.record(replace(result, method=result.method or scheme.name), state.dt), state

    def move_to(self, iterate: Iterate) -> None:
        """Make an iterate the last, without counting it."""
        self.last = iterate
        self._accept(iterate)
        self.snes.setFunctionNorm(iterate.fnorm)
        self.show()

    def show(self) -> None:
        """Let the user's tests and monitors see the iterate, and not a probe of the residual."""
        self.flow.problem.show(self.last.x)
        self.snes.getFunction()[0].array_w[:] = self.last.f * self.flow.problem.stage.scale
        members.of(self.snes, Counts).linear_its = self._earlier + self.flow.linear.tally.iterations

    def best(self) -> Iterate:
        """Return the iterate that had the least residual, or the last if that has less energy.

        Good steps can raise a steep law's residual.
        """
        best, last = self._best, self.last
        if best.x is last.x:
            return last
        least = self.flow.evaluate(best.x, last.floored(best.floor))
        is_sober = not best.is_wild(self.flow.ranks.norm(last.x))
        return last if is_sober and has_descended(self.flow, least, last) else least
