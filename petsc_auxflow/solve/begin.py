"""Pose a problem, move its guess into the bounds, and check its laws against its data."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.box import Box
from ..core.history import Contact
from ..core.problem import FrontEnd
from ..core.shares import NEAR
from ..core.state import Iterate, State
from ..errors import AuxFlowError
from ..linear.solver import LinearSolver, Tally
from ..methods.flow import Flow
from ..methods.scales import drive_of, starting_c
from ..numerics import SUMMED, Array
from ..petsc.bounds import GivenBounds
from ..petsc.runtime import event


def begin(
    front_end: FrontEnd, snes: PETSc.SNES, x: PETSc.Vec, bounds: GivenBounds | None, tally: Tally
) -> tuple[Flow, Iterate, dict[int, str]]:
    """Return the flow, its guess, and what is wrong with each term. The user's guess is kept."""
    guess, history = x.array_r.copy(), front_end.history
    problem, state = front_end.pose(snes, x)
    front_end.history = history._replace(kept=None)  # so that a new matrix frees its point values
    try:
        if box := Box.of(problem, bounds):
            last = history.contact if problem.terms or problem.is_definite else None
            moved = box.clip(_following(box, last, problem.stage.guess))
            if problem.ranks.any(moved != problem.stage.guess):
                # Outside its bounds a law may have no value, or the wrong sign. So pose it anew.
                x.array_w[:] = problem.stage.unknown(moved)
                problem, state = front_end.pose(snes, x)
                box = Box.of(problem, bounds)
        with problem.in_use():
            flow = Flow(box, LinearSolver(box, front_end, tally, history.kept))
            first, faults = _first_iterate(flow, state), {}
            if not problem.is_checked and (faults := _faults_at(flow, flow.measured(first))):
                problem.abandon(problem.stage.state(guess))
        x.array_w[:] = guess
        return flow, first, faults
    except BaseException as error:
        x.array_w[:] = guess
        is_everywhere = isinstance(error, AuxFlowError)
        (problem.show if is_everywhere else problem.abandon)(problem.stage.state(guess))
        raise


def _first_iterate(flow: Flow, state: State) -> Iterate:
    """A guess near the solution needs its residual alone. Any other is measured at once."""
    problem, box = flow.problem, flow.box
    x = box.clip(state.x)  # in a TS, up to round-off it was so already
    own = problem.residual(x) if state.own is None else state.own
    if box:
        _refuse_dirichlet_values(box, x, own)
    elif not state.is_measured and flow.ranks.any(x):
        point = flow.with_residual(state, own)
        if problem.snes.getTolerances()[1] < point.fnorm < np.inf:
            return point
    first = flow.iterate(replace(state, x=x) if state.is_measured else problem.measure(x)[0], own)
    unmet, touched = problem.boundary_defect(first.f), box.touched(x)
    is_zero = problem.traits.linear and not flow.ranks.any(x, first.q, unmet, touched)
    return replace(first, load=first.f) if is_zero else first


def _following(box: Box, last: Contact | None, x: Array) -> Array:
    """If the guess is the last solution, let the unknowns that a bound held follow that bound."""
    ranks, fields = box.problem.ranks, box.problem.fields
    if ranks.any(last is None or last.x.size != x.size) or last is None:
        return x
    if ranks.any((last.x != x) & box.is_bounded):
        return x
    bound = np.where(last.reaction > 0, box.lower, box.upper)
    near = NEAR * fields.spread(fields.variations(x))
    return np.where((last.reaction != 0) & (abs(bound - x) <= near), bound, x)


def _refuse_dirichlet_values(box: Box, x: Array, f: Array) -> None:
    """Raise if one is outside its bounds, by more than one formula can differ from itself."""
    problem = box.problem
    x = problem.with_boundary_values(x, np.nan_to_num(f))
    lower, upper = map(problem.stage.state, box.given or ())
    excess = np.where(problem.fixed, np.fmax(lower - x, x - upper), 0)
    sizes = problem.fields.sizes(np.clip(np.nan_to_num(x), lower, upper))
    if count := problem.ranks.total(np.sum(excess > SUMMED * problem.fields.spread(sizes)))[0]:
        raise AuxFlowError(
            f"{count:.0f} Dirichlet values lie outside the bounds, by up to "
            f"{problem.ranks.largest(excess.max(initial=0))[0]:.3g}."
        )


def _faults_at(flow: Flow, guess: Iterate) -> dict[int, str]:
    """Return what is wrong with each viscous term, at a state beside the guess that is strained."""
    problem = flow.problem
    with event("AuxFlowCheck"):
        change = flow.nudge(guess.x)
        if not flow.ranks.any(guess.x[problem.lifted]):  # so the data must give the scale
            points, rough = guess.points, problem.measure(guess.x, change)[1]
            ratios = points.means(starting_c(points, drive_of(flow, guess)))
            change = change * np.sqrt(np.min(ratios / points.means((rough * rough).sum(0))))
        return problem.check(guess.x, guess.f, flow.box.reflected(guess.x + change))
