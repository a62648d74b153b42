"""The pointwise half of a corrector, on arrays: from a strain and a flux to a point of the law.

With z = σ + H Dv, it finds the ĝ for which mu(|ĝ|²) ĝ + H ĝ = z. H has one stiffness along Du and
one across it, so this is a scalar equation for |ĝ|. Stresses are divided by m, which keeps their
squares in range.
"""

from typing import NamedTuple

import numpy as np

from ...core.step import Step
from ...numerics import FASTEST, NOT_ZERO, SLOWEST, Array, Index, inner
from ...numerics.invert import strain_rate_for
from ...numerics.pointlaw import LAW_ROUND_OFF, PointLaw

_TOLERANCE = 0.05
"""The share of its first miss that a root may keep. Every ĝ leaves the flux in equilibrium."""


class Series(NamedTuple):
    """The law and H together, as one law that relates |ĝ| to |z| / m."""

    law: PointLaw
    m: Array
    slope: Array
    """The stiffness along Du, over m."""
    along: Array
    across: Array
    """The shares of |z|² in the two directions."""

    def of(self, ratio: Array, at: Index | slice = slice(None)) -> tuple[Array, Array]:
        """Return this law's viscosity where mu = ratio m, and its logarithmic derivative by mu."""
        soft, stiff = 1 / (self.slope[at] + ratio), 1 / (1 + ratio)
        first, second = self.along[at] * soft * soft, self.across[at] * stiff * stiff
        total = first + second
        return 1 / np.sqrt(total), ratio * (first * soft + second * stiff) / total

    def mu_and_growth(self, c: Array, at: Index | None = None) -> tuple[Array, Array]:
        """As a `PointLaw` does."""
        where = slice(None) if at is None else at
        mu, growth = self.law.mu_and_growth(c, at)
        viscosity, share = self.of(mu / self.m[where], where)
        return viscosity, viscosity * share * np.where(mu == 0, 0, growth / mu)


def flux_correction(step: Step) -> Array:
    """Return 2 H (Dv - ĝ) at v = u + δu, which changes σ into mu(|ĝ|²) ĝ + H (Dv - ĝ)."""
    given, result = step.linearisation, np.empty_like(step.origin.g)
    for _, part, law in step.origin.points.law.pieces():
        m, g, start, e = (a[..., part] for a in (given.m, given.at.g, step.origin.g, step.strain.e))
        square = np.maximum(inner(g, g), NOT_ZERO)
        bend, strain = given.k[part] / m, start + e  # H / m = I + bend g⊗g
        slope, z = 1 + bend * square, strain + e
        z += (bend * inner(g, z)) * g
        z += (step.m0[part] / m) * start
        if step.correction is not None:
            z += step.correction[:, part] / m
        along = inner(z, g) / square
        ratio = viscosity_ratio(law, m, slope, along * along * square, inner(z, z), strain)
        # ĝ is z / (1 + ratio) across g, and z / (slope + ratio) along it.
        across = 1 / (1 + ratio)
        weight = bend * inner(g, strain) + along * (across - slope / (slope + ratio))
        result[:, part] = (2 * m) * (strain - across * z + weight * g)
    # Where the law vanishes or overflows, the flux stays as it is.
    result[:, ~np.isfinite(result.sum(0))] = 0
    return result


def viscosity_ratio(
    law: PointLaw, m: Array, slope: Array, along: Array, total: Array, near: Array
) -> Array:
    """Return mu(|ĝ|²) / m from the squares of z / m along g and in all, starting at a strain."""
    share, size = np.minimum(along / (total + NOT_ZERO), 1), np.sqrt(total + NOT_ZERO)
    series = Series(law, m, slope, share, 1 - share)
    # One Newton step in logarithms is enough at most points.
    t = np.maximum(np.sqrt(inner(near, near)), SLOWEST)
    viscosity, growth = series.mu_and_growth(t * t)
    miss = np.log(size / (viscosity * t))
    root = np.clip(t * np.exp(miss / (1 + 2 * growth / viscosity)), SLOWEST, FASTEST)
    ratio = law.mu(root * root) / m
    allowed = _TOLERANCE * np.minimum(abs(miss), 1) + LAW_ROUND_OFF
    if (hard := np.flatnonzero(~(abs(series.of(ratio)[0] * root / size - 1) <= allowed))).size:
        root = strain_rate_for(series, size[hard], t[hard], hard)
        ratio[hard] = law.mu(root * root, hard) / m[hard]
    return ratio
