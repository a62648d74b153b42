"""The pointwise half of a corrector: from a strain and a flux to a point of the law.

With z = σ + H Dv, it finds the ĝ for which mu(|ĝ|²) ĝ + H ĝ = z. H has one stiffness along Du and
one across it, so this is a scalar equation for |ĝ|. Stresses are divided by m, which keeps their
squares in range.
"""

from typing import NamedTuple

import numpy as np

from ...core.step import PointStep, Step
from ...numerics import FASTEST, NOT_ZERO, SLOWEST, Array, inner
from ...numerics.dual import Value
from ...numerics.invert import strain_rate_for
from ...numerics.pointlaw import LAW_ROUND_OFF, TermLaw
from ...numerics.pointwise import Tree, patched

_TOLERANCE = 0.05
"""The share of its first miss that a root may keep. Every ĝ leaves the flux in equilibrium."""


class Series(NamedTuple):
    """The law and H together, as one law that relates |ĝ| to |z| / m."""

    law: TermLaw
    m: Value
    slope: Value
    """The stiffness along Du, over m."""
    along: Value
    """The share of |z|² in that direction."""

    def of(self, ratio: Value) -> tuple[Value, Value]:
        """Return this law's viscosity where mu = ratio m, and its logarithmic derivative by mu."""
        soft, stiff = 1 / (self.slope + ratio), 1 / (1 + ratio)
        first, second = self.along * soft * soft, (1 - self.along) * stiff * stiff
        total = first + second
        return 1 / np.sqrt(total), ratio * (first * soft + second * stiff) / total

    def mu_and_growth(self, c: Value) -> tuple[Value, Value]:
        """As a `TermLaw` does."""
        mu, growth = self.law.mu_and_growth(c)
        viscosity, share = self.of(mu / self.m)
        return viscosity, viscosity * share * np.where(mu == 0, 0, growth / mu)


def flux_correction(step: Step) -> Array:
    """Return 2 H (Dv - ĝ) at v = u + δu, which changes σ into mu(|ĝ|²) ĝ + H (Dv - ĝ)."""
    return step.origin.points.law.map(_correction, step.at_points)[0]


def _correction(law: TermLaw, step: PointStep) -> Tree:
    m, g, start, e = step.m, step.axis, step.g, step.e
    square = np.maximum(inner(g, g), NOT_ZERO)
    bend, strain = step.k / m, start + e  # H / m = I + bend g⊗g
    slope, z = 1 + bend * square, strain + e
    z = z + (bend * inner(g, z)) * g + (step.m0 / m) * start
    z = z if step.correction is None else z + step.correction / m
    along, total = inner(z, g) / square, inner(z, z) + NOT_ZERO
    series = Series(law, m, slope, np.minimum(along * along * square / total, 1))
    ratio = viscosity_ratio(series, np.sqrt(total), strain)
    # ĝ is z / (1 + ratio) across g, and z / (slope + ratio) along it.
    across = 1 / (1 + ratio)
    weight = bend * inner(g, strain) + along * (across - slope / (slope + ratio))
    result = (2 * m) * (strain - across * z + weight * g)
    # Where the law vanishes or overflows, the flux stays as it is.
    return [np.where(np.isfinite(np.add.reduce(result)), result, 0)]


def viscosity_ratio(series: Series, size: Value, near: Value) -> Value:
    """Return mu(|ĝ|²) / m from the size of z / m, starting at a strain."""
    # One Newton step in logarithms is enough at most points.
    t = np.maximum(np.sqrt(inner(near, near)), SLOWEST)
    viscosity, growth = series.mu_and_growth(t * t)
    miss = np.log(size / (viscosity * t))
    root = np.clip(t * np.exp(miss / (1 + 2 * growth / viscosity)), SLOWEST, FASTEST)
    ratio = series.law.mu(root * root) / series.m
    allowed = _TOLERANCE * np.minimum(abs(miss), 1) + LAW_ROUND_OFF
    is_found = abs(series.of(ratio)[0] * root / size - 1) <= allowed
    return patched(~is_found, [ratio], _exact_ratio, series, size, t)[0]


def _exact_ratio(series: Series, size: Value, t: Value) -> Tree:
    root = strain_rate_for(series, size, t)
    return [series.law.mu(root * root) / series.m]
