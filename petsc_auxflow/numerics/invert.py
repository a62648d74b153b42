"""Find the strain rate that carries a given flux."""

from typing import Protocol

import numpy as np

from . import FASTEST, LAST_DIGITS, SLOWEST
from .dual import Value
from .pointwise import Tree, repeated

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
    """A law at points, such as a `TermLaw`."""

    def mu_and_growth(self, c: Value) -> tuple[Value, Value]:
        """Return mu(c) and c mu'(c)."""


def strain_rate_for(
    law: Monotone, flux: Value, guess: Value, tolerance: float = TOLERANCE
) -> Value:
    """Solve mu(t²) t = flux for t, or return the end of the range beyond which the root lies.

    Newton's method runs on log T against log t, where a power law is a straight line.
    A step that leaves the bracket tries that end once, and bisects after that.
    """
    low, high = (np.full_like(flux, np.log(bound)) for bound in (SLOWEST, FASTEST))
    start = np.clip(np.log(guess), low, high), low, high, low > high, low > high
    return np.exp(repeated(_step, _MOST_STEPS, start, law, np.log(flux), tolerance))


def _step(state: Tree, law: Monotone, target: Value, tolerance: float) -> Tree:
    x, low, high, low_tried, high_tried = state
    mu, growth = law.mu_and_growth(np.exp(2 * x))
    error = np.log(mu) + x - target
    below = error < 0  # NaN counts as above: it is overflow, or lies beyond a pole
    low, high = np.where(below, x, low), np.where(below, high, x)
    low_tried, high_tried = low_tried | below, high_tried | ~below
    newton, width = x - error / (1 + 2 * growth / mu), high - low
    length, bracketed = abs(newton - x), low_tried & high_tried
    is_met = (np.maximum(abs(error), length) <= tolerance) | (abs(error) < LAST_DIGITS)
    done = is_met | (width <= _KINK * tolerance)
    crawls = (abs(error) > _VAST) & (length < _CRAWL * width)
    cycles = ~done & (length > _CYCLE * width)
    inside = (newton >= low) & (newton <= high) & ~(bracketed & (crawls | cycles))
    fallback = np.where(bracketed, (low + high) / 2, np.where(below, high, low))
    x = np.where(inside, newton, np.where(done, x, fallback))
    return (x, low, high, low_tried, high_tried), done
