"""What a form needs inside a TS, whose callbacks the user has written."""

from collections.abc import Callable

import numpy as np

from ...core.problem import Problem
from ...core.stage import Stage, nudged
from ...errors import AuxFlowError
from ...numerics import Array, Mask

NO_UDOT = "This TS solves for the time derivative: name it with udot=."


def read_rate(stage: Stage, guess: Array, udot: Callable[[], Array]) -> tuple[float, Array]:
    """Return the numbers with which the user's callback sets udot = shift u + offset."""
    comm, rates = stage.layout.comm.tompi4py(), []
    size = comm.allreduce(abs(guess).max(initial=0), op=max) or 1.0
    for value in (0.0, size):
        stage.residual(np.full_like(guess, value))
        rates.append(udot())
    shift = comm.allreduce(np.sum(rates[1] - rates[0])) / stage.layout.getSize() / size
    if not shift > 0:
        raise AuxFlowError("The IFunction must copy its time derivative into udot.")
    return shift, rates[0]


def beyond_form(problem: Problem, x: Array, fixed: Mask, form: Callable[[Array], Array]) -> Array:
    """Return what the user's residual holds beyond that of the form.

    That is an RHSFunction, the old half of a step, or whatever else the callback does with udot.
    """
    for near in (x, nudged(x, problem.layout, fixed)):  # the law may be 0/0 at x
        beyond = np.where(fixed, 0, problem.residual(near) - form(near))
        if not problem.ranks.any(~np.isfinite(beyond)):
            break
    return np.nan_to_num(beyond)
