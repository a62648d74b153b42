"""The tangent of the secant scheme: steps 1 to 3 of docs/theory.md, as formulas at the points.

With T(t) = mu(t²) t and t = |Du|, the auxiliary variable is the squared strain rate that
would carry the last equilibrium flux: T(√c) = s. The slope along Du is the chord of T
between t and √c. So S is positive definite, and becomes Newton's Jacobian as c → |Du|².
"""

from typing import NamedTuple

import numpy as np

from ...core.state import State
from ...core.step import Linearisation
from ...numerics import EPS, FASTEST, HALF_DIGITS, NOT_ZERO, NUDGE, SLOWEST, Array, Mask
from ...numerics.dual import Value
from ...numerics.invert import TOLERANCE, strain_rate_for
from ...numerics.pointlaw import LAW_ROUND_OFF, PerTerm, TermLaw, falls
from ...numerics.points import Flux
from ...numerics.pointwise import Sum, Tree, patched

_REACH = 1e3
"""The most that √c may be over a point's own strain rate and the mean, if the law depends on the
unknown. One that needs more has all but vanished, as at an ice margin, and would swamp S."""


class LawValues(NamedTuple):
    """What the law does at the iterate's strain rates."""

    q: Array
    t: Array
    mu: Array
    stress: Array
    """T(t)"""
    steepness: Array
    """t T'(t) / T(t), which is p - 1 for a power law."""
    slope: Array
    """T'(t)"""
    resting: Mask
    thinning: Mask
    absent: Mask
    """Where the law is switched off, as friction is under floating ice."""


class Auxiliary(NamedTuple):
    """The point of the law that carries the flux."""

    t: Array
    """√c, with the sign of s."""
    mu: Array


class Tangent(NamedTuple):
    """The coefficients of the complement."""

    m: Array
    k: Array
    taken_at: Array
    """m = mu(taken_at)"""


class Secants(NamedTuple):
    """All that a step needs."""

    linearisation: Linearisation
    mu: Array
    """mu(q), or zero at rest."""
    c: Array
    floor: Array
    """That of the flux, for each term. It falls as the iteration converges."""
    is_monotone: bool
    """Whether the stress rises at every point of this rank, as the positive tangent assumes."""


def linearise(at: State, flux: Flux | None, has_fixed_laws: bool = True) -> Secants:
    """Do steps 1 to 3. Without a flux, c = q and the tangent is Newton's."""
    points = at.points
    mu, growth, *sums = points.law.map(_survey, points.weights, at.q, flux)
    typical, floor = term_scales(points.ranks.total(*sums))
    reach = np.where(has_fixed_laws | (typical == 0), np.inf, _REACH)
    given = at.q, mu, growth, flux, *map(PerTerm, (typical, floor, reach))
    m, k, taken_at, c, mu, falling = points.law.map(_chord, *given)
    linearisation = Linearisation(at.floored(at.floor), m, k, taken_at)
    return Secants(linearisation, mu, c, floor, not falling.any())


def _chord(
    law: TermLaw,
    q: Value,
    mu: Value,
    growth: Value,
    flux: Flux | None,
    typical: float,
    floor: float,
    reach: float,
) -> Tree:
    here = law_values(law, q, mu, growth, typical)
    s = carried_stress(law, here, flux, floor)
    if flux is None:
        (s,) = patched(here.resting, [s], _least_stress, law, s, typical)
    there, farthest = auxiliary(law, here, s, typical), reach * np.maximum(here.t, typical)
    there = Auxiliary(*patched(~here.thinning & (there.t > farthest), there, _at, law, farthest))
    falling = falls(mu, growth) & (q > EPS * typical * typical)  # near rest, it may be round-off
    return *tangent(here, there), there.t * there.t, np.where(q == 0, 0, mu), Sum(falling)


def _at(law: TermLaw, t: Value) -> Tree:
    return t, law.mu(t * t)


def carried_stress(law: TermLaw, here: LawValues, flux: Flux | None, floor: float) -> Value:
    """Step 1. s = σ:Du / t where the law thins, and s = √(|σ|² + floor²) where it thickens.

    In the first case, σ is capped at T(2t). In plastic flow it may point away from Du, and its
    part along Du would then look like the yield stress, and make the point soft.
    """
    size = here.stress if flux is None else flux.norm
    s = patched(~here.thinning, [size], lambda a: [np.hypot(a, floor)], size)
    return (s if flux is None else patched(here.thinning, s, _along, law, here.q, here.t, flux))[0]


def _along(law: TermLaw, q: Value, t: Value, flux: Flux) -> Tree:
    return [flux.power / t * np.fmin(law.mu(4 * q) * 2 * t / flux.norm, 1)]


def _least_stress(law: TermLaw, s: Value, typical: float) -> Tree:
    """A guess may rest by round-off alone, and a stiffer point would amplify that of the step."""
    t = np.full_like(s, HALF_DIGITS * typical)
    return [np.fmax(s, law.mu(t * t) * t)]


def auxiliary(law: TermLaw, here: LawValues, s: Value, typical: float) -> Auxiliary:
    """Step 2. Solve T(√c) = s."""
    size, t = np.maximum(abs(s), NOT_ZERO), here.t
    # One Newton step in logarithms inverts a power law, and any law near the solution.
    miss = np.log(size / here.stress)
    t_c = np.clip(t * np.exp(miss / here.steepness), SLOWEST, FASTEST)
    mu_c = law.mu(t_c * t_c)
    inverted = abs(mu_c * t_c / size - 1) <= TOLERANCE * np.minimum(abs(miss), 1) + LAW_ROUND_OFF
    found = patched(here.absent, (t_c, mu_c), lambda t, size: (t, size / FASTEST), t, size)
    guess = np.where(here.resting, typical, t)
    t_c, mu_c = patched(~(inverted | here.absent), found, _inverse, law, size, guess, t)
    return Auxiliary(np.copysign(t_c, s), mu_c)


def _inverse(law: TermLaw, size: Value, guess: Value, t: Value) -> Tree:
    t_c = strain_rate_for(law, size, guess)
    # At a kink t_c is only bracketed, and T(t_c) would be far less accurate than s itself.
    return t_c, np.where(abs(t_c - t) > TOLERANCE * t, size / t_c, law.mu(t_c * t_c))


def tangent(here: LawValues, there: Auxiliary) -> Tangent:
    """Step 3. m = mu(q), or mu(c) if that stiffens; m + k q = (T(t) - T(√c)) / (t - √c).

    Over a mere nudge, a chord loses more to cancellation than it differs from T'. The slope is at
    least √ε of m, so that a plastic point leaves S half of its digits.
    """
    t = here.t
    stiffer = here.resting | (~here.thinning & (there.mu > here.mu))
    m = np.where(stiffer, there.mu, here.mu)
    chord = (here.stress - there.mu * there.t) / (t - there.t)
    slope = np.where(abs(t - there.t) > NUDGE * t, chord, here.slope)
    k = np.where(here.resting, 0, (np.fmax(slope, HALF_DIGITS * m) - m) / (t * t))
    return Tangent(m, k, np.where(stiffer, there.t * there.t, here.q))


def law_values(law: TermLaw, q: Value, mu: Value, growth: Value, typical: float) -> LawValues:
    """Tell, from mu and c mu'(c), where the law thins and where the material rests."""
    t, index = np.maximum(np.sqrt(q), SLOWEST), 1 + 2 * growth / mu
    resting = t <= np.maximum(EPS**2 * typical, SLOWEST)
    (absent,) = patched(mu == 0, [mu == 0], _vanishes, law, q)
    is_flat = ~(abs(index - 1) > HALF_DIGITS) & ~absent
    (thinning,) = patched(is_flat, [index < 1], _thins, law, q, typical)
    return LawValues(q, t, mu, mu * t, index, mu + 2 * growth, resting, thinning & ~resting, absent)


def _vanishes(law: TermLaw, q: Value) -> Tree:
    return [law.mu(np.full_like(q, FASTEST)) == 0]


def _thins(law: TermLaw, q: Value, typical: float) -> Tree:
    """Where the law is Newtonian or clipped, its values far to either side tell."""
    c = np.full_like(q, typical * typical)
    return [law.mu(c / EPS) < law.mu(c * EPS)]


class TermScales(NamedTuple):
    """Two means for each term."""

    rate: Array
    floor: Array
    """Half the mean error of the flux.

    A thickening law is very soft where the flux is small. If it is only small by the error left
    in it, the point overshoots and holds back the step of all. Keeping the flux above this floor
    makes the number of steps independent of the mesh. Points whose error is round-off do not
    count, or they would hide a far softer region for ever.
    """


def _survey(law: TermLaw, w: Value, q: Value, flux: Flux | None) -> Tree:
    """Add up t, and the error |σ - mu Du|² / (|σ| + |mu Du|), which vanishes quadratically."""
    (mu, growth), t = law.mu_and_growth(q), np.sqrt(q)
    norm = stress = np.where(t > 0, mu * t, 0)
    error = np.full_like(t, 0)
    if flux is not None:
        norm, along = flux.norm, flux.power / (t + NOT_ZERO)
        total, excess = norm + stress + NOT_ZERO, norm - stress
        error = abs(excess * (excess / total) + 2 * (stress / total) * (norm - along))
    unsettled = w * (error > LAW_ROUND_OFF * norm)
    return mu, growth, *map(Sum, (w, w * t, w * norm, unsettled * error, unsettled * norm))


def term_scales(sums: Array) -> TermScales:
    """Return them from the sums of a survey."""
    rate, size, error, moving = sums[1:] / sums[0]
    round_off = LAW_ROUND_OFF * np.where(moving > 0, moving, size)
    return TermScales(rate, np.fmin(error, size) / 2 + round_off)
