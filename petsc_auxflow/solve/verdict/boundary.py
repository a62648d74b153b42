"""Dirichlet values hold exactly in an answer.

An inexact linear solve leaks into their rows, and Firedrake's residual is zero there whatever they
hold. Under other libraries they are only met within the tolerance.
"""

import numpy as np

from ...core.box import Box
from ...numerics import ROUND_OFF, Array
from ...petsc.limits import SNES_RTOL


def hold_boundary_values(box: Box, share: float = SNES_RTOL) -> Array | None:
    """Put them into the SNES's answer. If that is more than a share of its range, only return it.

    Where the residual is zero, the conditions may only name rows whose values the guess has.
    """
    problem, bounds = box.problem, box.given
    fixed, guess, fields = problem.fixed, problem.stage.guess, problem.fields
    x, is_met = problem.layout.array_r.copy(), problem.snes.getFunction()[0].array_r == 0
    if not problem.ranks.any(fixed & ~(is_met & (x == guess))):
        return None
    given = problem.with_dirichlet_values(x)
    exact = np.where(fixed, np.where(is_met & (abs(guess - x) < abs(given - x)), guess, given), x)
    allowed = np.maximum(share * fields.variations(exact), ROUND_OFF * fields.sizes(exact))
    is_near = np.all(fields.sizes(exact - x) <= allowed)
    inside = np.clip(exact, *bounds) if bounds else exact
    if is_near and problem.ranks.any(inside != x):
        problem.layout.array_w[:] = inside
        problem.show(inside)
    return None if is_near else exact
