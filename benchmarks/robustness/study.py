"""Run the programs of one kind, and tabulate the outcomes."""

from typing import NamedTuple

from ..results import table
from . import bounds
from .forms import KINDS
from .programs import draw
from .trial import SOLVERS, Outcome, attempt, broken_invariances

MORE_STEPS, MOST_SLOWER = 2, 0.02
"""Of the programs that a peer solves, this share may take more steps than that beyond Newton's."""


class Trial(NamedTuple):
    """One program, and how each solver did."""

    number: int
    kind: tuple[str, str, str]
    law: str
    outcomes: list[Outcome]
    changed_by: list[str]
    """What has changed AuxFlow's answer, and should not have."""

    @property
    def is_slower(self) -> bool:
        """Whether Newton solved it in clearly fewer steps."""
        ours, newton, _ = self.outcomes
        return newton.solved and not (ours.solved and ours.steps <= newton.steps + MORE_STEPS)

    @property
    def is_lost(self) -> bool:
        """Whether only a peer solved it."""
        return not self.outcomes[0].solved and any(peer.solved for peer in self.outcomes)


def trials_of(seed: int, count: int, kind: int, has_bounds: bool) -> list[Trial]:
    """Try every program of one kind."""
    trials = []
    for number in range(kind, count, len(KINDS)):
        program = draw(seed, number)
        if has_bounds:
            drawn = bounds.bounds_for(program, seed, number)
            outcomes = [bounds.attempt(program, drawn, name) for name in bounds.SOLVERS]
        else:
            outcomes = [attempt(program, name) for name in SOLVERS]
        changed_by = broken_invariances(program) if outcomes[0].converged and not has_bounds else []
        trials.append(Trial(number, program.kind, program.law, outcomes, changed_by))
    print("done:", *KINDS[kind], flush=True)
    return trials


def _totals(trials: list[Trial]) -> list[list[object]]:
    columns = range(len(SOLVERS))
    by_all = [trial for trial in trials if all(outcome.solved for outcome in trial.outcomes)]
    return [
        [
            f"solved, of {len(trials)}",
            *(sum(t.outcomes[i].solved for t in trials) for i in columns),
        ],
        ["converged, but wrong", *(sum(_is_false(t.outcomes[i]) for t in trials) for i in columns)],
        [
            f"steps on the {len(by_all)} that all solve",
            *(sum(t.outcomes[i].steps for t in by_all) for i in columns),
        ],
    ]


def report(trials: list[Trial]) -> dict[str, str]:
    """Return the totals, and the programs solved by kind and by law."""
    columns, totals = range(len(SOLVERS)), _totals(trials)
    by_newton = sum(trial.outcomes[1].solved for trial in trials)
    summary = (
        f"Programs that a peer solves and AuxFlow does not: {sum(t.is_lost for t in trials)}. "
        f"Of the {by_newton} that Newton solves, AuxFlow takes more than {MORE_STEPS} steps more "
        f"on {sum(t.is_slower for t in trials)}. "
        f"Answers that a restart, a time loop, a gradient in the load or another solver changes: "
        f"{sum(bool(t.changed_by) for t in trials)}."
    )
    groups: dict[str, list[Trial]] = {}
    for name in (lambda t: f"{t.kind[0]}, {t.kind[1]}", lambda t: f"law: {t.law}"):
        for trial in trials:
            groups.setdefault(name(trial), []).append(trial)
    rows = (
        [name, len(group), *(sum(t.outcomes[i].solved for t in group) for i in columns)]
        for name, group in groups.items()
    )
    return {
        "totals": f"{table(['', *SOLVERS], totals)}\n\n{summary}",
        "groups": table(["solved", "programs", *SOLVERS], rows),
    }


def report_on_bounds(trials: list[Trial]) -> dict[str, str]:
    """Return the totals of the programs that have bounds."""
    lost = f"Programs that a peer solves and AuxFlow does not: {sum(t.is_lost for t in trials)}."
    return {"bounds": f"{table(['', *bounds.SOLVERS], _totals(trials))}\n\n{lost}"}


def broken_promises(trials: list[Trial], has_bounds: bool) -> list[str]:
    """Name what AuxFlow should have done and did not."""
    broken = [f"false convergence: {t}" for t in trials if _is_false(t.outcomes[0])]
    broken += [f"solved by a peer only: {t}" for t in trials if t.is_lost]
    broken += [f"not invariant: {t}" for t in trials if t.changed_by]
    slower = [trial.number for trial in trials if trial.is_slower]
    if not has_bounds and len(slower) > MOST_SLOWER * sum(
        trial.outcomes[1].solved for trial in trials
    ):
        broken.append(f"too many are slower than Newton: {slower}")
    return broken


def _is_false(outcome: Outcome) -> bool:
    return outcome.converged and not outcome.solved
