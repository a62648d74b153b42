"""Fit a rising curve to measurements, with no more freedom than they call for.

The stress is a yield stress plus a spline on logarithmic axes, whose coefficients rise. The
simplest such curve is Herschel and Bulkley's law, so data that scatter about one give it back.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from ..numerics import Array

_SIZES = (2, 3, 4, 5, 6, 7, 9, 13, 19, 29)
"""The numbers of coefficients that are tried."""
_MARGIN = 1.5
"""A curve fits worse than another, and not by chance, if its misfit is so many times as great."""
_DESCRIBES = 1e-4, 0.03
"""A law with a misfit below the first describes any data. One above the second describes none."""
_EXACT = 1e-7
"""A smaller misfit is that of the optimiser, and speaks for no curve."""
_MOST_POINTS = 2000
"""More points than these add to the time, and little to the fit."""
_INDICES = 0.1, 2.0
"""The range of Herschel and Bulkley's n in which the first points show a yield stress."""
_LEAST_YIELD = 0.02
"""A yield stress below this share of the first stress may be no more than scatter."""
_LEAST_RISE = 1e-6
"""Of the logarithm, from one coefficient to the next."""


class Fit(NamedTuple):
    """A curve, and its distance from the data."""

    yield_stress: float
    spline: BSpline
    misfit: float
    """The root mean square of the relative errors."""

    def __call__(self, rates: Array) -> Array:
        """Return the stresses."""
        return np.array(self.yield_stress + np.exp(self.spline(np.log(rates))))

    @property
    def exponent(self) -> float | None:
        """The index of a curve that is one power law."""
        return self.slope if len(self.spline.c) == 2 else None

    @property
    def slope(self) -> float:
        """The index at the first point."""
        return float(self.spline(self.spline.t[0], 1))


def fitted(rates: Array, stresses: Array, yields: tuple[float, float]) -> Fit:
    """Return the best curve through positive, sorted points, with a yield stress in a range.

    The yield stress is that of the one law which describes most of the first points within their
    scatter. A spline would trade it for a bend.
    """
    kept = np.unique(np.linspace(0, len(rates) - 1, _MOST_POINTS).round().astype(int))
    x, y, count = np.log(rates[kept]), stresses[kept], kept.size
    size = len((free := _spline(x, y, yields[0])).spline.c)
    scatter = free.misfit * (count / max(count - size, 1)) ** 0.5
    allowed = np.clip(_MARGIN * scatter, *_DESCRIBES)
    while (law := _one_law(x[:count], y[:count], yields)).misfit > allowed:
        if count <= 3 or np.unique(x[: (count := max(3, 3 * count // 4))]).size < 3:
            break
    if count == kept.size:
        return law
    return free if law.yield_stress == free.yield_stress else _spline(x, y, law.yield_stress)


def _one_law(x: Array, y: Array, yields: tuple[float, float]) -> Fit:
    """Return a power law, with a yield stress if the points show one."""
    power = _least_squares(x, y, 2, yields[0], yields[0])
    if np.unique(x).size < 3 or yields[0] == yields[1]:
        return power
    law = _least_squares(x, y, 2, *yields)
    is_shown = law.yield_stress > _LEAST_YIELD * y[0] and _INDICES[0] < law.slope < _INDICES[1]
    return law if is_shown and _MARGIN * law.misfit < power.misfit else power


def _spline(x: Array, y: Array, yield_stress: float) -> Fit:
    """Return the spline with the number of coefficients that Schwarz's criterion chooses."""
    sizes = (size for size in _SIZES if size <= max(2, np.unique(x).size / 2))
    return min(
        (_least_squares(x, y, size, yield_stress, yield_stress) for size in sizes),
        key=lambda fit: (
            2 * x.size * np.log(fit.misfit + _EXACT) + np.log(x.size) * len(fit.spline.c)
        ),
    )


def _least_squares(x: Array, y: Array, size: int, least: float, most: float) -> Fit:
    """The unknowns are the first coefficient, the rises of the others, and any yield stress."""
    degree, distinct = min(size - 1, 3), np.unique(x)
    inner = np.linspace(0, 1, size - degree + 1)
    inner = (np.quantile(distinct, inner) + x[0] + inner * np.ptp(x)) / 2
    knots = np.r_[[x[0]] * (degree + 1), inner[1:-1], [x[-1]] * (degree + 1)]
    basis = BSpline.design_matrix(x, knots, degree).toarray() @ np.tri(size)
    is_free, unit = bool(most > least), y.min()

    def parts(z: Array) -> tuple[float, Array]:
        return float(unit * z[-1] if is_free else least), np.exp(basis @ z[:size])

    def errors(z: Array) -> Array:
        return np.array(np.log(np.add(*parts(z)) / y))

    def slopes(z: Array) -> Array:
        start, excess = parts(z)
        columns = np.column_stack([basis * excess[:, None], np.full((x.size, int(is_free)), unit)])
        return np.array(columns / (start + excess)[:, None])

    start = 0.9 * min(most, unit) if is_free else least
    excess = np.log(np.maximum(y - start, _LEAST_YIELD * unit))
    lower = np.r_[-np.inf, [_LEAST_RISE] * (size - 1), [0] * is_free]
    upper = np.r_[[np.inf] * size, [most / unit] * is_free]
    first = np.r_[np.linalg.lstsq(basis, excess, rcond=None)[0], [start / unit] * is_free]
    with np.errstate(all="ignore"):
        found = least_squares(
            errors, np.clip(first, lower, upper), slopes, (lower, upper), gtol=_EXACT**2
        )
    spline = BSpline(knots, np.cumsum(found.x[:size]), degree)
    return Fit(parts(found.x)[0], spline, float(np.sqrt(np.mean(found.fun**2))))
