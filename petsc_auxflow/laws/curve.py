"""Turn measured points into those that a law passes through, or refuse them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..errors import AuxFlowError
from ..numerics import Array

_SCATTER, _OUTLIER = 0.03, 0.15
"""A greater misfit, in the mean square or at one point, is no noise: the stress does fall."""
_ROUNDING = 0.01
"""The most that rounding to three digits does to a point, with the errors of both columns."""
_REPEAT, _REPEATED = 0.1, 0.25
"""Rates whose gap is below the first share of the gaps beside it are one, measured twice. If the
second share of all gaps are so, the table is a sweep up and down."""
_BELOW_FIRST = 1 - 1e-5
"""The share of the first stress that a yield stress may reach, if the law is to meet it."""
_SAMPLES = 60
"""So many points of a fitted curve give it back far within the scatter of its data."""


class Curve(NamedTuple):
    """Rising points at which the material moves, and what the data say beyond them."""

    rates: Array
    stresses: Array
    yield_stress: float
    exponent: float | None
    """The index of the stress above the yield stress, if one power law fits all the data."""
    misfit: tuple[float, float] | None
    """The mean square and the greatest, if the points are those of a fit and not the data."""


def sorted_points(
    rates: Iterable[float], stresses: Iterable[float], names: list[str], magnetic: bool, source: str
) -> dict[tuple[float, float], str]:
    """Return the points with their names, less any repeats and the origin."""
    rate, stress = _nouns(magnetic)
    given = zip(map(float, rates), map(float, stresses), names, strict=True)
    rows = sorted(given, key=lambda row: row[:2])
    for x, y, name in rows:
        is_half_zero = (x and not y) or (magnetic and y and not x)
        if is_half_zero or not (0 <= x < math.inf and 0 <= y < math.inf):
            raise AuxFlowError(
                f"{source}, {name}: the {rate} and the {stress} must be positive, "
                f"not {x:g} and {y:g}."
            )
    return {(x, y): name for x, y, name in rows if y}


def curve_of(points: dict[tuple[float, float], str], magnetic: bool, source: str) -> Curve:
    """Keep points that rise, and fit a rising curve to those that scatter."""
    from .fit import fitted

    every = np.reshape(list(points), (-1, 2))
    rest, (x, y) = every[every[:, 0] == 0, 1], every[every[:, 0] > 0].T
    start = float(rest.mean()) if rest.size else 0.0
    is_rising = bool(np.all(np.diff(every[:, 0]) > 0) and np.all(np.diff(every[:, 1]) >= 0))
    if np.unique(x[y > start]).size < 2 or (magnetic and not np.ptp(y)):
        raise AuxFlowError(f"{source} needs at least two points at which the material moves.")
    is_known = magnetic or bool(rest.size)
    if not (is_rising and np.all(np.diff(y) > 0)) or _is_repeated(x):
        order = np.argsort(y) if magnetic else np.arange(x.size)  # H is set, and B is measured
        given, found = (y[order], x[order]) if magnetic else (x, y)
        fit = fitted(given, found, (start, start if is_known else (1 + _OUTLIER) * y.min()))
        misses = abs(np.r_[fit(given) / found, start / rest] - 1)
        misfit = float(np.sqrt(np.mean(misses**2))), float(misses.max())
        if not is_rising and (misfit[0] > _SCATTER or misfit[1] > _OUTLIER):
            raise _falling(points, magnetic, source)
        if not is_rising or misfit[1] < _ROUNDING:
            samples = np.geomspace(given[0], given[-1], 2 if fit.exponent else _SAMPLES)
            x, y = (fit(samples), samples) if magnetic else (samples, fit(samples))
            return Curve(x, y, fit.yield_stress, None, misfit)
    x, y = x[y > start], y[y > start]
    if magnetic:
        return Curve(x, y, 0.0, None, None)
    fit = fitted(x, y, (start, start if is_known else _BELOW_FIRST * y[0]))
    is_one_law = x.size > 3 and abs(fit(x) / y - 1).max() < _SCATTER
    return Curve(x, y, fit.yield_stress, fit.exponent if is_one_law else None, None)


def _nouns(magnetic: bool) -> tuple[str, str]:
    return ("B", "H") if magnetic else ("shear rate", "stress")


def _is_repeated(rates: Array) -> bool:
    gaps = np.diff(np.log(rates))
    beside = np.minimum(np.r_[gaps[1:], np.inf], np.r_[np.inf, gaps[:-1]])
    return bool(gaps.size > 4 and np.mean(gaps < _REPEAT * beside) > _REPEATED)


def _falling(points: dict[tuple[float, float], str], magnetic: bool, source: str) -> AuxFlowError:
    """Name the two points between which the stress falls most, or has two values."""
    (rate, stress), names, (x, y) = _nouns(magnetic), list(points.values()), np.transpose([*points])
    falls = np.where(np.diff(x) > 0, np.maximum.accumulate(y)[:-1] / y[1:], y[1:] / y[:-1])
    later = int(falls.argmax()) + 1
    if x[later] == x[later - 1]:
        return AuxFlowError(
            f"{source}, {names[later - 1]} and {names[later]}: one {rate} has two values of the "
            f"{stress}, {y[later - 1]:g} and {y[later]:g}. Keep one branch of the measurement."
        )
    first = int(y[:later].argmax())
    return AuxFlowError(
        f"{source}, {names[later]}: the {stress} falls from {y[first]:.6g} ({names[first]}) to "
        f"{y[later]:.6g} as the {rate} rises, and the table scatters by more than noise does. "
        "Keep one branch of the measurement, and remove any faulty points."
    )
