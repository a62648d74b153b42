"""Dirichlet values hold exactly in an answer.

An inexact linear solve leaks into their rows, and Firedrake's residual is zero there whatever they
hold. Under other libraries they are only met within the tolerance.
"""

import numpy as np

from ...frontends.protocol import Problem
from ...numerics import Array
from .accuracy import ROUND_OFF
from .judge import DEFAULT_ERROR


def with_exact_values(problem: Problem, x: Array, f: Array) -> tuple[Array, bool]:
    """Return an answer with those values, and whether the change is within the allowed error.

    Where the residual f is zero, the conditions may only name rows whose values the guess has.
    """
    fixed, guess, fields = problem.fixed, problem.stage.guess, problem.fields
    if not problem.ranks.any(fixed & ((x != guess) | (f != 0))):
        return x, True
    x = x.copy()
    given = problem.with_dirichlet_values(x)
    is_guess = (f == 0) & (abs(guess - x) < abs(given - x))
    exact = np.where(fixed, np.where(is_guess, guess, given), x)
    allowed = np.maximum(DEFAULT_ERROR * fields.variations(exact), ROUND_OFF * fields.sizes(exact))
    return exact, bool(np.all(fields.sizes(exact - x) <= allowed))
