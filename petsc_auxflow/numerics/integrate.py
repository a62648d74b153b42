"""Integrals of a law over an interval of its own at every point."""

from collections.abc import Callable

import numpy as np

from . import NOISE, TINY, Array, Index

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_DECAY = 60.0
"""c f(c) falls at least like √c, so below c e⁻⁶⁰ there is nothing to add."""
_EDGES = np.array([0, 0.05, 0.5, 4, 16, _DECAY])
"""The first panels in log c. A steep law has all its mass near the top, so they are graded."""
_DEEPEST, _MOST_PANELS = 30, 32
"""An integrand that is all round-off never settles, so bisections and panels a point are few."""


def integrate(
    f: Callable[[Array, Index], Array],
    start: Array,
    end: Array,
    rtol: float = NOISE,
    atol: float = 0.0,
) -> Array:
    """Return the integral of f(c, at) dc from `start` to `end`, both non-negative.

    Gauss rules in log c are bisected where they disagree, which copes with kinks, with a
    singularity at zero, and with laws that change over many decades.
    """
    top = np.maximum(np.maximum(start, end), TINY)
    width = np.minimum(-np.log1p(-abs(end - start) / top), _DECAY)
    total = np.zeros_like(top)

    def gauss(at: Index, left: Array, size: Array) -> Array:
        result = np.zeros_like(left)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            c = top[at] * np.exp(-(left + size * (node + 1) / 2))
            result += weight * c * f(c, at)
        return result * size / 2

    edges = np.minimum(_EDGES, width[:, None])
    at, panel = np.nonzero(edges[:, 1:] > edges[:, :-1])
    left, size = edges[at, panel], edges[at, panel + 1] - edges[at, panel]
    whole = gauss(at, left, size)
    tolerance = rtol * np.bincount(at, abs(whole), total.size) + atol
    for depth in range(_DEEPEST, -1, -1):
        size = size / 2
        first, second = gauss(at, left, size), gauss(at, left + size, size)
        crowded = depth == 0 or at.size > _MOST_PANELS * total.size
        rough = (abs(first + second - whole) > tolerance[at]) & (not crowded)
        total += np.bincount(at[~rough], (first + second)[~rough], total.size)
        if not rough.any():
            break
        whole = np.column_stack([first[rough], second[rough]]).ravel()
        left = np.column_stack([left[rough], (left + size)[rough]]).ravel()
        at, size = np.repeat(at[rough], 2), np.repeat(size[rough], 2)
    return np.where(np.isnan(width), np.nan, np.sign(end - start) * total)
