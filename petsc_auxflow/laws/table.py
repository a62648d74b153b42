"""A law from measurements."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..errors import AuxFlowError
from ..numerics import TINY, Array
from ..numerics.dual import Value, value_of
from .base import Law
from .functions import exp, is_ufl, log, sqrt, where

_VACUUM = 4e-7 * math.pi
"""Beyond saturation, B grows by this times H."""
_MOST_KNOTS = 100
"""Each is a branch in a compiled kernel. So many follow any smooth curve to its own scatter."""
_INDICES = 0.1, 2.0
"""The range of Herschel and Bulkley's n in which the first points show a yield stress."""
_LEAST_YIELD = 0.02
"""A yield stress below this share of the first stress may be no more than scatter."""
_LEAST_INDEX = 0.01
"""An extension rises at least as this power, so that any load has a solution."""


@dataclass(frozen=True)
class Table(Law):
    """A flow curve: shear stresses at shear rates, in any order. For a magnet, H at values of B.

    With `stokes`, the shear rate is √2 |Du| and the stress tensor is mu Du. Otherwise it is |Du|.
    The stress, less any yield stress, is a monotone cubic on logarithmic axes.
    """

    rates: tuple[float, ...]
    stresses: tuple[float, ...]
    stokes: bool = field(kw_only=True)
    magnetic: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.stokes and self.magnetic:
            raise AuxFlowError("A table of B against H is for a scalar problem, not a Stokes flow.")
        if len(self.rates) != len(self.stresses):
            raise AuxFlowError("Table: give as many stresses as rates.")
        names = [f"entry {number}" for number in range(len(self.rates))]
        points = checked_curve(self.rates, self.stresses, names, self.magnetic, "Table")
        for name, values in zip(("rates", "stresses"), zip(*points, strict=True), strict=True):
            object.__setattr__(self, name, values)

    @classmethod
    def read(cls, path: str | Path, *, stokes: bool) -> "Table":
        """Read a CSV file, as a rheometer or a spreadsheet saves it. Its values become SI units."""
        from .measurements import read_curve

        rates, stresses, rows, magnetic = read_curve(Path(path))
        points = checked_curve(rates, stresses, rows, magnetic, str(path))
        return cls(*zip(*points, strict=True), stokes=stokes, magnetic=magnetic)

    def __repr__(self) -> str:
        span = f"from {self._least_rate:g} to {self.rates[-1]:g}"
        return f"table of {len(self.rates)} points {span} {'T' if self.magnetic else '1/s'}"

    notes = ()

    @property
    def digest(self) -> str:
        """Changes with any value."""
        return hashlib.sha256(repr((self.rates, self.stresses)).encode()).hexdigest()

    @property
    def sigma(self) -> float:
        """The yield stress, as `Bingham` has it, or zero."""
        return self._factor * self._yield_stress

    @property
    def covered_c(self) -> tuple[float, float]:
        """The least and the greatest c = |Du|² of the data."""
        return (self.rates[0] / self._factor) ** 2, (self.rates[-1] / self._factor) ** 2

    @property
    def extensions(self) -> tuple[str, str]:
        """Say how the law goes on below the data, and above them."""
        (low, high), start = self._pieces[[0, -1], 2], self._yield_stress
        if self.magnetic:
            return (
                f"Below {self._least_rate:g} T, the permeability is constant.",
                f"Above {self.rates[-1]:g} T, B grows with H as in a vacuum.",
            )
        law = f"a yield stress of {start:.4g} plus " * bool(start) + "a power law of index"
        return (
            f"Below {self._least_rate:g} 1/s, the stress is {law} {low:.3g}.",
            f"Above {self.rates[-1]:g} 1/s, the stress is {law} {high:.3g}.",
        )

    @property
    def _factor(self) -> float:
        return math.sqrt(2) if self.stokes else 1.0

    @property
    def _least_rate(self) -> float:
        return self.rates[0] or self.rates[1]

    @cached_property
    def _yield_stress(self) -> float:
        """Take the stress at rest, or that of a Herschel-Bulkley law through the first points."""
        if not self.rates[0]:
            return self.stresses[0]
        if self.magnetic or len(self.rates) < 3 or not np.diff(self.stresses[:3]).all():
            return 0.0
        from scipy.optimize import brentq

        (a, b, c) = np.divide(self.rates[:3], self.rates[0])
        (first, second, third) = self.stresses[:3]

        def misfit(n: float) -> float:
            return float((c**n - b**n) / (b**n - a**n) - (third - second) / (second - first))

        if misfit(_INDICES[0]) * misfit(_INDICES[1]) > 0:
            return 0.0
        found = float(first - (second - first) / (b ** brentq(misfit, *_INDICES) - 1))
        return found if found > _LEAST_YIELD * first else 0.0

    @cached_property
    def _pieces(self) -> Array:
        """A row for each interval and each extension: where it is centred, and its cubic."""
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

        excess = np.subtract(self.stresses, self._yield_stress)
        x, y = np.log(np.array(self.rates)[excess > 0]), np.log(excess[excess > 0])
        if x.size > _MOST_KNOTS:
            kept = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _MOST_KNOTS)))
            x, y = x[kept], y[kept]
        slopes = PchipInterpolator(x, y).derivative()(x)
        slopes[[0, -1]] = (np.diff(y) / np.diff(x))[[0, -1]]
        low, high = np.maximum(slopes[[0, -1]], _LEAST_INDEX)
        inner = np.column_stack([x[:-1], CubicHermiteSpline(x, y, slopes).c[::-1].T])
        return np.array([[x[0], y[0], low, 0, 0], *inner, [x[-1], y[-1], high, 0, 0]])

    def _mu(self, c: Value) -> Value:
        # An added TINY would hide a yield stress from the solver, which looks for it at c = TINY.
        least = self.rates[0] ** 2 if self.magnetic else TINY
        squared = where((squared := self._factor**2 * c) < least, least, squared)
        x, pieces = log(squared) / 2, self._pieces
        if is_ufl(x):
            start, *cubic = (
                _chosen(x, pieces[:, 0].tolist(), column) for column in pieces.T.tolist()
            )
        else:
            start, *cubic = pieces[np.searchsorted(pieces[1:, 0], value_of(value_of(x)), "right")].T
        h, rate = x - start, sqrt(squared)
        viscosity = exp(cubic[0] + h * (cubic[1] + h * (cubic[2] + h * cubic[3])) - x)
        if self._yield_stress:
            viscosity = viscosity + self._yield_stress / rate
        if self.magnetic:
            saturated = (self.stresses[-1] + (rate - self.rates[-1]) / _VACUUM) / rate
            viscosity = where(rate > self.rates[-1], saturated, viscosity)
        return self._factor**2 * viscosity


def _chosen(x: Value, starts: list[float], values: list[float]) -> Value:
    """Look a value up in UFL, by halving."""
    if len(set(values)) == 1:
        return values[0]
    half = len(values) // 2
    below, above = (
        _chosen(x, starts[part], values[part]) for part in (slice(half), slice(half, None))
    )
    return where(x < starts[half], below, above)


def checked_curve(
    rates: Iterable[float], stresses: Iterable[float], names: list[str], magnetic: bool, source: str
) -> list[tuple[float, float]]:
    """Sort the points, drop repeats and the origin, and refuse a curve that no material has."""
    rate, stress = ("B", "H") if magnetic else ("shear rate", "stress")
    given = zip(map(float, rates), map(float, stresses), names, strict=True)
    rows = sorted(given, key=lambda row: row[:2])
    for x, y, name in rows:
        is_half_zero = (x and not y) or (magnetic and y and not x)
        if is_half_zero or not (0 <= x < math.inf and 0 <= y < math.inf):
            raise AuxFlowError(
                f"{source}, {name}: the {rate} and the {stress} must be positive, "
                f"not {x:g} and {y:g}."
            )
    rows = [row for row in rows if row[1]]
    for (x, y, name), (later_x, later_y, later) in zip(rows, rows[1:], strict=False):
        if x == later_x and y != later_y:
            raise AuxFlowError(
                f"{source}, {name} and {later}: one {rate} has two values of the {stress}, "
                f"{y:g} and {later_y:g}. Keep one branch of the measurement."
            )
        if later_y < y:
            raise AuxFlowError(
                f"{source}, {later}: the {stress} falls from {y:.6g} ({name}) to {later_y:.6g} "
                f"as the {rate} rises. Remove or smooth such points, as they allow many solutions."
            )
    points = list(dict.fromkeys(row[:2] for row in rows))
    at_rest = points[0][1] if points and not points[0][0] else 0
    if sum(y > at_rest for _, y in points) < 2:
        raise AuxFlowError(f"{source} needs at least two points at which the material moves.")
    return points
