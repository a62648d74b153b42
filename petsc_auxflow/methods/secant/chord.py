"""The tangent of the secant scheme: steps 1 to 3 of docs/theory.md, on arrays of point values.

With T(t) = mu(t²) t and t = |Du|, the auxiliary variable is the squared strain rate that
would carry the last equilibrium flux: T(√c) = s. The slope along Du is the chord of T
between t and √c. So S is positive definite, and becomes Newton's Jacobian as c → |Du|².
"""

from typing import NamedTuple

import numpy as np

from ...core.state import State
from ...core.step import Linearisation
from ...numerics import EPS, FASTEST, HALF_DIGITS, NOT_ZERO, NUDGE, SLOWEST, Array, Mask
from ...numerics.invert import TOLERANCE, strain_rate_for
from ...numerics.pointlaw import LAW_ROUND_OFF, PointLaw, falls
from ...numerics.points import Flux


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


def linearise(at: State, flux: Flux | None) -> Secants:
    """Do steps 1 to 3, piece by piece. Without a flux, c = q and the tangent is Newton's."""
    mu, growth = at.points.law.mu_and_growth(at.q)
    typical, floor = term_scales(at, mu, flux)
    m, k, taken_at, c = (np.empty_like(mu) for _ in range(4))
    is_monotone = True
    for term, part, law in at.points.law.pieces():
        if (falling := falls(mu[part], growth[part])).any():  # near rest, that may be round-off
            is_monotone &= not np.any(at.q[part][falling] > EPS * typical[term] ** 2)
        here = law_values(law, at.q[part], mu[part], growth[part], typical[term])
        local = flux and Flux(flux.norm[part], flux.power[part])
        s = carried_stress(law, here, local, floor[term])
        there = auxiliary(law, here, s, typical[term])
        m[part], k[part], taken_at[part] = tangent(here, there)
        c[part] = there.t * there.t
    mu[at.q == 0] = 0
    linearisation = Linearisation(at.floored(at.floor), m, k, taken_at)
    return Secants(linearisation, mu, c, floor, is_monotone)


def carried_stress(law: PointLaw, here: LawValues, flux: Flux | None, floor: float) -> Array:
    """Step 1. s = σ:Du / t where the law thins, and s = √(|σ|² + floor²) where it thickens.

    In the first case, σ is capped at T(2t). In plastic flow it may point away from Du, and its
    part along Du would then look like the yield stress, and make the point soft.
    """
    if flux is None:
        return np.where(here.thinning, here.stress, np.hypot(here.stress, floor))
    if not here.thinning.any():
        return np.hypot(flux.norm, floor)
    along = flux.power / here.t * np.fmin(law.mu(4 * here.q) * 2 * here.t / flux.norm, 1)
    if here.thinning.all():
        return along
    return np.where(here.thinning, along, np.hypot(flux.norm, floor))


def auxiliary(law: PointLaw, here: LawValues, s: Array, typical: float) -> Auxiliary:
    """Step 2. Solve T(√c) = s."""
    size, t = np.maximum(abs(s), NOT_ZERO), here.t
    # One Newton step in logarithms inverts a power law, and any law near the solution.
    miss = np.log(size / here.stress)
    t_c = np.clip(t * np.exp(miss / here.steepness), SLOWEST, FASTEST)
    mu_c = law.mu(t_c * t_c)
    inverted = abs(mu_c * t_c / size - 1) <= TOLERANCE * np.minimum(abs(miss), 1) + LAW_ROUND_OFF
    t_c[here.absent], mu_c[here.absent] = t[here.absent], size[here.absent] / FASTEST
    if (hard := np.flatnonzero(~(inverted | here.absent))).size:
        guess = np.where(here.resting[hard], typical, t[hard])
        t_c[hard] = strain_rate_for(law, size[hard], guess, hard)
        # At a kink t_c is only bracketed, and T(t_c) would be far less accurate than s itself.
        far = abs(t_c[hard] - t[hard]) > TOLERANCE * t[hard]
        mu_c[hard] = np.where(far, size[hard] / t_c[hard], law.mu(t_c[hard] ** 2, hard))
    return Auxiliary(np.copysign(t_c, s), mu_c)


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


def law_values(law: PointLaw, q: Array, mu: Array, growth: Array, typical: float) -> LawValues:
    """Tell, from mu and c mu'(c), where the law thins and where the material rests."""
    t, index = np.maximum(np.sqrt(q), SLOWEST), 1 + 2 * growth / mu
    resting, thinning = t <= max(EPS**2 * typical, SLOWEST), index < 1
    if (zero := np.flatnonzero(absent := mu == 0)).size:
        absent[zero] = law.mu(np.full(zero.size, FASTEST), zero) == 0
    # Where the law is Newtonian or clipped, its values far to either side tell.
    if (flat := np.flatnonzero(~(abs(index - 1) > HALF_DIGITS) & ~absent)).size:
        c = np.full(flat.size, typical**2)
        thinning[flat] = law.mu(c / EPS, flat) < law.mu(c * EPS, flat)
    return LawValues(q, t, mu, mu * t, index, mu + 2 * growth, resting, thinning & ~resting, absent)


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


def term_scales(at: State, mu: Array, flux: Flux | None) -> TermScales:
    """Average t, and the error |σ - mu Du|² / (|σ| + |mu Du|), which vanishes quadratically."""
    sums = np.zeros((len(at.points.law.slices), 5))
    for term, part, _ in at.points.law.pieces():
        t, w = np.sqrt(at.q[part]), at.points.weights[part]
        norm = stress = np.where(t > 0, mu[part] * t, 0)
        error = np.zeros_like(t)
        if flux is not None:
            norm, along = flux.norm[part], flux.power[part] / (t + NOT_ZERO)
            total, excess = norm + stress + NOT_ZERO, norm - stress
            error = abs(excess * (excess / total) + 2 * (stress / total) * (norm - along))
        unsettled = error > LAW_ROUND_OFF * norm
        sums[term] += w.sum(), w @ t, w @ norm, w @ (error * unsettled), w @ (norm * unsettled)
    volume, *totals = at.points.ranks.total(*sums.ravel()).reshape(sums.shape).T
    rate, size, error, moving = (total / volume for total in totals)
    round_off = LAW_ROUND_OFF * np.where(moving > 0, moving, size)
    return TermScales(rate, np.fmin(error, size) / 2 + round_off)
