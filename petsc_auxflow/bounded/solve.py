"""The start of a solve within bounds."""

from dataclasses import replace

import numpy as np

from ..errors import AuxFlowError
from ..frontends.protocol import FrontEnd, Posed, Problem, State
from ..iteration.linear.effort import KeptMatrix
from ..iteration.linear.solver import Tally
from ..iteration.state import Iterate
from ..numerics import Array
from .box import Box, refuse_dirichlet_values
from .flow import BoundedFlow
from .given import GivenBounds
from .linear import BoundedSolver

_NEAR = 0.1
"""The last contact set follows a bound that has moved by less than this share of the range."""


def posed_within(
    given: GivenBounds, front_end: FrontEnd, posed: Posed, tally: Tally, kept: KeptMatrix | None
) -> tuple[BoundedFlow, Iterate]:
    """Return the flow and its guess, moved into the bounds. An error keeps the user's guess."""
    problem, state = posed
    snes, x, guess = problem.stage.snes, problem.stage.layout, problem.stage.start
    try:
        box = Box.of(given, problem)
        moved = box.clip(_with_last_contact(problem, box, problem.stage.guess))
        if problem.ranks.any(moved != problem.stage.guess):
            # Outside its bounds a law may have no value, or the wrong sign. So pose it anew.
            x.array_w[:] = problem.stage.unknown(moved)
            problem, state = front_end.pose(snes, x)
            box = Box.of(given, problem)
        with problem.in_use():
            inside = box.clip(state.x)  # in a TS, up to round-off it was so already
            own = problem.residual(inside) if state.own is None else state.own
            refuse_dirichlet_values(given, problem, inside, own)
            at = state if isinstance(state, State) else problem.measure(inside)[0]
            box = box.oriented(problem)
            flow = BoundedFlow(problem, BoundedSolver(problem, tally, kept, box))
            return flow, flow.first_iterate(replace(at, x=inside, own=own))
    except BaseException as error:
        x.array_w[:] = guess
        is_everywhere = isinstance(error, AuxFlowError)
        (problem.show if is_everywhere else problem.abandon)(problem.stage.state(guess))
        raise


def _with_last_contact(problem: Problem, box: Box, x: Array) -> Array:
    """If the guess is the last solution, let the unknowns that a bound held follow that bound."""
    last = problem.loop.past.contact if problem.terms or problem.is_definite else None
    if problem.ranks.any(last is None or last.x.size != x.size) or last is None:
        return x
    if problem.ranks.any((last.x != x) & box.is_bounded):
        return x
    bound = np.where(last.reaction > 0, box.lower, box.upper)
    near = _NEAR * problem.fields.spread(problem.fields.variations(x))
    return np.where((last.reaction != 0) & (abs(bound - x) <= near), bound, x)
