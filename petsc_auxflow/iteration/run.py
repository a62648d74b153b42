"""One solve as its user sees it: a single sequence of iterates, whichever methods take them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..options import Settings
from ..petsc.composition import precondition
from .flow import Flow
from .schemes.base import S, Scheme
from .state import Iterate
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
        self._least = np.inf, guess.x, guess.floor

    def record(self, iterate: Iterate, dt: float | None = None) -> bool:
        """Take the next iterate, and tell whether it has converged. Raise if a limit is reached."""
        snes, self.steps = self.snes, self.steps + 1
        snes.setIterationNumber(self.steps)
        self.move_to(iterate := self.verdict.prepared(iterate))
        if iterate.fnorm < self._least[0]:
            self._least = iterate.fnorm, iterate.x, iterate.floor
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
        iterate = self.last
        if self.intervene(self.steps):
            x = self.flow.problem.stage.state(self.snes.getSolution().array_r)
            iterate = self.flow.moved_by_hand(iterate, x)
        iterate = replace(iterate, method=None, is_newtons=False) if iterate.method else iterate
        result, state = scheme.step(iterate, state)
        return self.record(replace(result, method=result.method or scheme.name), state.dt), state

    def intervene(self, iteration: int) -> bool:
        """Run the user's update function and nonlinear preconditioner. Tell whether x moved."""
        snes, x, update = self.snes, self.snes.getSolution(), self.snes.getUpdate()
        if not (update or snes.hasNPC()):
            return False
        before = x.array_r.copy()
        if update:
            function, args, kwargs = update
            function(snes, iteration, *args, **kwargs)
        if snes.hasNPC():
            precondition(snes, snes.getRhs() or None, x)
        return self.flow.ranks.any(x.array_r != before)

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

    def best(self) -> Iterate:
        """Return the iterate that had the least residual."""
        _, x, floor = self._least
        return self.last if x is self.last.x else self.flow.evaluate(x, self.last.floored(floor))
