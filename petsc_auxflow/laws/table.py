"""A law from measurements."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..errors import AuxFlowError
from ..numerics import TINY, Array, Index
from ..numerics.dual import Value, value_of
from .base import Law
from .curve import Curve, curve_of, sorted_points
from .functions import exp, is_ufl, log, sqrt, where
from .measurements import read_measurements

_VACUUM = 4e-7 * math.pi
"""Beyond saturation, B grows by this times H."""
_FEW_KNOTS, _MOST_KNOTS, _KERNEL_ERROR = 64, 256, 1e-5
"""Each knot is a branch in a compiled kernel. With more than a few, UFL gets those that it takes
to meet every point to this share. Only data that are rough by more than that reach the most."""
_LEAST_INDEX = 0.01
"""An extension rises at least as this power, so that any load has a solution."""


@dataclass(frozen=True)
class Table(Law):
    """A flow curve: shear stresses at shear rates, in any order. For a magnet, H at values of B.

    With `stokes`, the shear rate is √2 |Du| and the stress tensor is mu Du. Otherwise it is |Du|.
    The stress, less any yield stress, is a monotone cubic on logarithmic axes. It passes through
    points that rise, and is fitted to points that scatter.
    """

    rates: tuple[float, ...]
    stresses: tuple[float, ...]
    stokes: bool = field(kw_only=True)
    magnetic: bool = field(default=False, kw_only=True)
    _taken: str = field(default="", init=False, compare=False)
    _curve: Curve = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if self.stokes and self.magnetic:
            raise AuxFlowError("A table of B against H is for a scalar problem, not a Stokes flow.")
        if len(self.rates) != len(self.stresses):
            raise AuxFlowError("Table: give as many stresses as rates.")
        names = [f"entry {number}" for number in range(len(self.rates))]
        points = sorted_points(self.rates, self.stresses, names, self.magnetic, "Table")
        self.__dict__["_curve"] = curve_of(points, self.magnetic, "Table")
        self.__dict__["rates"], self.__dict__["stresses"] = zip(*points, strict=True)

    @classmethod
    def read(cls, path: str | Path, *, stokes: bool) -> "Table":
        """Read a CSV file, as a rheometer or a spreadsheet saves it. Its values become SI units."""
        rates, stresses, rows, magnetic, taken = read_measurements(Path(path))
        points = sorted_points(rates, stresses, rows, magnetic, str(path))
        try:
            table = cls(
                *map(tuple, np.reshape([*points], (-1, 2)).T), stokes=stokes, magnetic=magnetic
            )
        except AuxFlowError:
            curve_of(points, magnetic, str(path))  # so that a refusal names the file's rows
            raise
        table.__dict__["_taken"] = taken
        return table

    def __repr__(self) -> str:
        span = f"from {self._least_rate:g} to {self.rates[-1]:g}"
        return f"table of {len(self.rates)} points {span} {'T' if self.magnetic else '1/s'}"

    @property
    def notes(self) -> list[str]:
        """Say what was taken from the file, how well the law meets it, and how it goes on."""
        meets = "passes through every point"
        if misfit := self._curve.misfit:
            mean, most = (f"{100 * share:.2g} %" for share in misfit)
            meets = f"is a fit, with a misfit of {mean} in the mean square and {most} at most"
        elif error := self._kernel[1]:
            meets += f", to {error:.0e} of its value"
        law = f"The law is a {self!r}. It {meets}. {' '.join(self.extensions)}"
        return [*filter(None, [self._taken]), law]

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

    @property
    def _yield_stress(self) -> float:
        return self._curve.yield_stress

    @cached_property
    def _logarithms(self) -> tuple[Array, Array]:
        return np.log(self._curve.rates), np.log(self._curve.stresses - self._yield_stress)

    @cached_property
    def _pieces(self) -> Array:
        return self._through(np.arange(self._curve.rates.size))

    @cached_property
    def _kernel(self) -> tuple[Array, float]:
        """The pieces for UFL, and the greatest share by which they miss a point."""
        (x, y), stresses = self._logarithms, self._curve.stresses
        if x.size <= _FEW_KNOTS:
            return self._pieces, 0.0
        kept = np.array([0, 1, x.size - 2, x.size - 1])
        while True:
            pieces, owners = self._through(kept), np.searchsorted(x[kept], x, "right")
            start, *cubic = pieces[owners].T
            misses = abs(np.exp(_cubic(cubic, x - start)) - np.exp(y)) / stresses
            if (error := misses.max()) <= _KERNEL_ERROR or kept.size >= _MOST_KNOTS:
                return pieces, float(error)
            order = np.argsort(-misses)
            worst = order[np.unique(owners[order], return_index=True)[1]]
            kept = np.union1d(kept, worst[misses[worst] > max(_KERNEL_ERROR, error / 4)])

    def _through(self, kept: Index) -> Array:
        """Return a row for each interval and each extension: where it starts, and its cubic."""
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

        slopes = PchipInterpolator(*self._logarithms).derivative()(self._logarithms[0][kept])
        x, y = (values[kept] for values in self._logarithms)
        chords = np.diff(y) / np.diff(x)
        slopes = np.minimum(slopes, 3 * np.minimum(np.r_[chords, np.inf], np.r_[np.inf, chords]))
        slopes[[0, -1]] = chords[[0, -1]]
        low, high = np.maximum(
            [self._curve.exponent or end for end in chords[[0, -1]]], _LEAST_INDEX
        )
        inner = np.column_stack([x[:-1], CubicHermiteSpline(x, y, slopes).c[::-1].T])
        return np.array([[x[0], y[0], low, 0, 0], *inner, [x[-1], y[-1], high, 0, 0]])

    def _mu(self, c: Value) -> Value:
        # An added TINY would hide a yield stress from the solver, which looks for it at c = TINY.
        least = float(self._curve.rates[0]) ** 2 if self.magnetic else TINY
        squared = where((squared := self._factor**2 * c) < least, least, squared)
        x, pieces = log(squared) / 2, self._pieces
        if is_ufl(x):
            pieces = self._kernel[0]
            start, *cubic = (
                _chosen(x, pieces[:, 0].tolist(), column) for column in pieces.T.tolist()
            )
        else:
            start, *cubic = pieces[np.searchsorted(pieces[1:, 0], value_of(value_of(x)), "right")].T
        h, rate = x - start, sqrt(squared)
        viscosity = exp(_cubic(cubic, h) - x)
        if self._yield_stress:
            viscosity = viscosity + self._yield_stress / rate
        if self.magnetic:
            B, H = float(self._curve.rates[-1]), float(self._curve.stresses[-1])
            viscosity = where(rate > B, (H + (rate - B) / _VACUUM) / rate, viscosity)
        return self._factor**2 * viscosity


def _cubic(coefficients: list[Value], h: Value) -> Value:
    a, b, c, d = coefficients
    return a + h * (b + h * (c + h * d))


def _chosen(x: Value, starts: list[float], values: list[float]) -> Value:
    """Look a value up in UFL, by halving."""
    if len(set(values)) == 1:
        return values[0]
    half = len(values) // 2
    below, above = (
        _chosen(x, starts[part], values[part]) for part in (slice(half), slice(half, None))
    )
    return where(x < starts[half], below, above)
