"""Find the strain rate that carries a given flux."""

import numpy as np

from . import Array, Index
from .pointlaw import PointLaw

SLOWEST, FASTEST = 1e-140, 1e140
"""The range of strain rates whose squares floats can hold."""


def strain_rate_for(
    law: PointLaw, flux: Array, guess: Array, at: Index | None = None, tolerance: float = 1e-2
) -> Array:
    """Solve mu(t²) t = flux for t, or return the end of the range beyond which the root lies.

    Newton's method runs on log T against log t, where a power law is a straight line.
    A step that leaves the bracket tries that end once, and bisects after that.
    """
    low, high = (np.full_like(flux, np.log(bound)) for bound in (SLOWEST, FASTEST))
    result = np.clip(np.log(guess), low, high)
    x, target, active = result, np.log(flux), np.arange(flux.size)
    low_tried, high_tried = np.zeros((2, flux.size), dtype=bool)
    for _ in range(100):
        mu, growth = law.mu_and_growth(np.exp(2 * x), active if at is None else at[active])
        error = np.log(mu) + x - target
        below = (error < 0) | (mu <= 0)  # an overflow gives inf or NaN, and counts as above
        low, high = np.where(below, x, low), np.where(below, high, x)
        low_tried, high_tried = low_tried | below, high_tried | ~below
        newton = x - error / (1 + 2 * growth / mu)
        inside = (newton >= low) & (newton <= high)
        done = (np.maximum(abs(error), abs(newton - x)) <= tolerance) | (abs(error) < 1e-14)
        done |= high - low <= 1e-2 * tolerance
        bracketed = low_tried & high_tried
        # On an exponential law, Newton's steps down from a vast flux are far too short.
        inside &= ~(bracketed & (abs(error) > 10) & (abs(newton - x) < 0.1 * (high - low)))
        fallback = np.where(bracketed, (low + high) / 2, np.where(below, high, low))
        x = np.where(inside, newton, np.where(done, x, fallback))
        result[active] = x
        keep = np.flatnonzero(~done)
        if not keep.size:
            break
        x, target, active, low, high = x[keep], target[keep], active[keep], low[keep], high[keep]
        low_tried, high_tried = low_tried[keep], high_tried[keep]
    return np.exp(result)
