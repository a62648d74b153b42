"""A viscosity law at an array of points, which is all that a scheme knows of the physics."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from . import EPS, TINY, Array, Index
from .dual import Dual, Value, slope_of, value_of
from .passes import Formula, Kernels, in_pieces
from .pointwise import Tree, mapped, taken

LAW_ROUND_OFF = 450 * EPS
"""The relative round-off of a law, which takes a few dozen operations."""
_PLATEAU = 1e-4
"""A slope of the stress within this share of mu of zero is a plateau, not a fall."""


def falls(mu: Value, growth: Value) -> Value:
    """Mark where the stress is negative, or falls as the strain rate grows, from mu and c mu'."""
    return (mu < 0) | (mu + 2 * growth < -_PLATEAU * mu)


class TermLaw(NamedTuple):
    """The law of one term, as formulas at the points see it."""

    viscosity: Callable[..., Value]
    """A function of c and the data."""
    data: tuple[Value, ...] = ()
    """Numbers, and arrays with a value for each point."""
    sign: float = 1.0
    floor: float = 0.0
    """What is added to c."""

    def mu(self, c: Value) -> Value:
        """Return mu(c)."""
        return _like(c, self.sign * self.viscosity(np.maximum(c, TINY) + self.floor, *self.data))

    def mu_and_growth(self, c: Value) -> tuple[Value, Value]:
        """Return mu(c) and c mu'(c), which has mu's units and so does not overflow before it."""
        least = np.maximum(c, TINY)
        mu = self.viscosity(Dual(least + self.floor, least), *self.data)
        return _like(c, self.sign * value_of(mu)), _like(c, self.sign * slope_of(mu))

    @property
    def is_uniform(self) -> bool:
        """Whether it is one function of c, with no data that vary."""
        return not any(isinstance(datum, np.ndarray) for datum in self.data)


def _like(c: Value, value: Value) -> Value:
    return value if getattr(value, "ndim", 0) else np.full_like(c, value)


class PerTerm:
    """An argument that has a number for each term."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers


class PointLaw:
    """The laws of several terms, over the concatenation of their points."""

    def __init__(
        self,
        terms: Sequence[TermLaw],
        sizes: Sequence[int],
        kernels: Sequence[Kernels | None] | None = None,
    ) -> None:
        """A term that has `kernels` is evaluated by them."""
        self.terms, self._sizes, self._kernels = terms, sizes, kernels or [None] * len(terms)
        self.slices = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]

    def map(self, formula: Formula, *given: Tree) -> list[Array]:
        """Evaluate formula(law, *given) at every point. A `Sum` has a number for each term."""
        if not self.terms:
            return [a[:0] if a.ndim == 1 else a for a in _NO_LAW.map(formula, *given)]
        parts = [self._map_term(number, formula, given) for number in range(len(self.terms))]
        return [_joined(results) for results in zip(*parts, strict=True)]

    def _map_term(self, number: int, formula: Formula, given: Tree) -> list[Any]:
        part, kernels = self.slices[number], self._kernels[number]

        def own(a: Any) -> Any:
            if isinstance(a, PerTerm):
                return float(a.numbers[number]) if a.numbers.size else 0.0
            return a[..., part] if isinstance(a, np.ndarray) else a

        run = kernels.run if kernels else in_pieces
        return run(formula, self._sizes[number], (self.terms[number], *mapped(own, given)))

    def mu(self, c: Array, at: Index | None = None) -> Array:
        """Return mu(c), at all points or at the sorted indices `at`."""
        return self._at(at).map(_mu, c)[0]

    def mu_and_growth(self, c: Array, at: Index | None = None) -> list[Array]:
        """Return mu(c) and c mu'(c)."""
        return self._at(at).map(TermLaw.mu_and_growth, c)

    def uniformly(self, c: Array) -> Iterator[tuple[Array, Array]]:
        """Yield mu and c mu'(c) for each term at its one c. A law of c alone is evaluated once."""
        for law, size, value in zip(self.terms, self._sizes, c, strict=True):
            yield law.mu_and_growth(np.full(min(size, 1), value))

    def floored(self, floor: Array) -> "PointLaw":
        """Return the law mu(c + floor), with a floor for each term."""
        pairs = zip(self.terms, floor, strict=True)
        return PointLaw([a._replace(floor=float(b)) for a, b in pairs], self._sizes, self._kernels)

    def _at(self, at: Index | None) -> "PointLaw":
        if at is None:
            return self
        parts = [at[slice(*np.searchsorted(at, (s.start, s.stop)))] - s.start for s in self.slices]
        terms = [taken(law, part) for law, part in zip(self.terms, parts, strict=True)]
        return PointLaw(terms, [part.size for part in parts], self._kernels)


_NO_LAW = PointLaw([TermLaw(lambda c: c)], [0])
"""Gives the results their shapes where there is no term."""


def _mu(law: TermLaw, c: Value) -> tuple[Value]:
    return (law.mu(c),)


def _joined(results: Sequence[Any]) -> Array:
    if not isinstance(results[0], np.ndarray):
        return np.array(results, float)
    return results[0] if len(results) == 1 else np.concatenate(results, axis=-1)
