"""Check the viscous terms that were read from a form against the user's data and residual."""

import numpy as np

from ...core.problem import Problem
from ...core.step import Linearisation
from ...numerics import Array, inner
from ...numerics.fields import Fields
from ...numerics.pointlaw import falls

_SQUARES = 1e-3
"""The squares add up to q within this share, even where q is multiplied out and so cancels."""
_AGREEMENT = 0.2
"""At a rough state, two quadrature rules for one term may differ by this share of the forces. A
model that is nearer than that makes good steps, and the verdict does not rely on it."""


def faults_of(
    problem: Problem,
    fields: Fields,
    terms: list[tuple[int, float]],
    guess: Array,
    f: Array,
    x: Array,
) -> dict[int, str] | None:
    """Return what is wrong with each term that is no law, or None if the data cannot tell.

    `terms` has the field and the sign of each term, and f is the residual at the guess. The
    state x is strained everywhere, by a rough change of that guess.
    """
    own, (at, _) = problem.residual(x), problem.measure(x)
    points, ranks, mu = at.points, problem.ranks, at.points.law.mu(at.q)
    model = problem.frozen_residual(at.x, Linearisation.frozen(at, np.where(at.q > 0, mu, 0)))
    known = np.isfinite(own) & ~problem.fixed
    if not ranks.any(known):
        return None
    work = fields.totals(np.where(known & np.isfinite(f), (at.x - guess) * (own - f), 0))
    unsquared = points.means(abs(at.q - inner(at.g, at.g))) > _SQUARES * points.means(at.q)
    # A viscosity on facets, or a stress that falls, can make the whole material's work negative.
    if problem.traits.weak or ranks.any(falls(*points.law.mu_and_growth(at.q)) & (mu > 0)):
        work[:] = 0
    faults = {}
    for number, (field, sign) in enumerate(terms):
        if unsquared[number]:
            faults[number] = "its invariant is no sum of squares for these data"
        elif sign * work[field] < 0:
            faults[number] = "its stress falls where that of the whole material rises"
    known &= np.isfinite(model)
    (power,) = points.integral(np.nan_to_num(abs(mu) * at.q, posinf=0))
    forces = max(ranks.norm(own[known]), power / ranks.norm(at.x[problem.lifted]))
    if not faults and ranks.norm((own - model)[known]) > _AGREEMENT * forces:
        return dict.fromkeys(range(len(terms)), "the lifted form's residual is not the user's")
    return faults
