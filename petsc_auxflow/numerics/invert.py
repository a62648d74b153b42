"""Find the strain rate that carries a given flux."""

from typing import Protocol

import numpy as np

from . import FASTEST, LAST_DIGITS, SLOWEST, Array, Index

TOLERANCE = 1e-2
"""The relative error of a root that only chooses a chord or a starting value."""
_MOST_STEPS = 100
"""More than bisection needs to narrow the whole range to round-off."""
_KINK = 1e-2
"""A bracket of this share of the tolerance, in which Newton's method still fails, holds a kink."""
_CYCLE = 0.999
"""A step across the whole bracket cycles, as between the two straight ends of a clipped law."""
_VAST, _CRAWL = 10, 0.1
"""On an exponential law, Newton's steps down from a flux e¹⁰ too large cross less than a tenth
of the bracket, and bisection is faster."""


class Monotone(Protocol):
    """A law at points, such as a `PointLaw`."""

    def mu_and_growth(self, c: Array, at: Index | None = None) -> tuple[Array, Array]:
        """Return mu(c) and c mu'(c)."""


def strain_rate_for(
    law: Monotone, flux: Array, guess: Array, at: Index | None = None, tolerance: float = TOLERANCE
) -> Array:
    """Solve mu(t²) t = flux for t, or return the end of the range beyond which the root lies.

    Newton's method runs on log T against log t, where a power law is a straight line.
    A step that leaves the bracket tries that end once, and bisects after that.
    """
    low, high = (np.full_like(flux, np.log(bound)) for bound in (SLOWEST, FASTEST))
    result = np.clip(np.log(guess), low, high)
    x, target, active = result, np.log(flux), np.arange(flux.size)
    low_tried, high_tried = np.zeros((2, flux.size), dtype=bool)
    for _ in range(_MOST_STEPS):
        mu, growth = law.mu_and_growth(np.exp(2 * x), active if at is None else at[active])
        error = np.log(mu) + x - target
        below = error < 0  # NaN counts as above: it is overflow, or lies beyond a pole
        low, high = np.where(below, x, low), np.where(below, high, x)
        low_tried, high_tried = low_tried | below, high_tried | ~below
        newton = x - error / (1 + 2 * growth / mu)
        inside = (newton >= low) & (newton <= high)
        done = (np.maximum(abs(error), abs(newton - x)) <= tolerance) | (abs(error) < LAST_DIGITS)
        done |= high - low <= _KINK * tolerance
        bracketed = low_tried & high_tried
        inside &= ~(bracketed & (abs(error) > _VAST) & (abs(newton - x) < _CRAWL * (high - low)))
        inside &= ~(bracketed & ~done & (abs(newton - x) > _CYCLE * (high - low)))
        fallback = np.where(bracketed, (low + high) / 2, np.where(below, high, low))
        x = np.where(inside, newton, np.where(done, x, fallback))
        result[active] = x
        keep = np.flatnonzero(~done)
        if not keep.size:
            break
        x, target, active, low, high = x[keep], target[keep], active[keep], low[keep], high[keep]
        low_tried, high_tried = low_tried[keep], high_tried[keep]
    return np.exp(result)
