"""Sums over the ranks, and over the quadrature points that they hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from . import FASTEST, SLOWEST, TINY, Array
from .pointlaw import PointLaw, falls


@dataclass(frozen=True)
class Ranks:
    """The reductions of an mpi4py communicator. Each method is collective."""

    comm: MPI.Comm

    def total(self, *values: ArrayLike) -> Array:
        """Sum numbers, in one reduction."""
        return self._reduce(values, MPI.SUM)

    def largest(self, *values: ArrayLike) -> Array:
        """Return the maximum of each number, in one reduction."""
        return self._reduce(values, MPI.MAX)

    def _reduce(self, values: tuple[ArrayLike, ...], operation: MPI.Op) -> Array:
        result = np.array(values, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def any(self, *arrays: ArrayLike) -> bool:
        """Tell whether any rank has an entry that is not zero."""
        return bool(self.total(sum(map(np.count_nonzero, arrays)))[0])

    def norm(self, v: Array) -> float:
        """Return the 2-norm, also where the squares of the entries overflow or underflow."""
        norm = float(np.sqrt(self.total(v @ v)[0]))
        if norm == np.inf or norm < SLOWEST:
            largest = self.largest(abs(v).max(initial=0))[0]
            if 0 < largest < np.inf:
                scaled = v / largest
                return largest * float(np.sqrt(self.total(scaled @ scaled)[0]))
        return norm


class Flux(NamedTuple):
    """What is kept of an equilibrium flux σ: no tensor is stored."""

    norm: Array
    """|σ|"""
    power: Array
    """σ : Du, at the iterate that has this flux."""


@dataclass(frozen=True)
class Points:
    """The quadrature points of all viscous terms, term after term, with the law at each."""

    weights: Array
    bare_law: PointLaw
    ranks: Ranks
    floor: Array | None = None
    """For each term, what is added to q to keep a law that is singular at rest from it."""

    @cached_property
    def law(self) -> PointLaw:
        """The law with its floor."""
        return self.bare_law if self.floor is None else self.bare_law.floored(self.floor)

    def integral(self, *densities: Array) -> Array:
        """Integrate point values over the domain."""
        return self.ranks.total(*(self.weights @ density for density in densities))

    def means(self, values: Array, weights: Array | None = None) -> Array:
        """Return the weighted mean over each term."""
        w = self.weights if weights is None else self.weights * weights
        if not (terms := self.law.slices):
            return np.empty(0)
        sums = self.ranks.total(*(w[s] @ values[s] for s in terms), *(w[s].sum() for s in terms))
        top, bottom = np.split(sums, 2)
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)

    def is_monotone(self) -> bool:
        """Tell whether the stress is positive and never falls, at each decade that floats hold."""
        faults, decades = 0, int(np.log10(FASTEST))
        for c in np.geomspace(TINY, 1 / TINY, 2 * decades + 1):
            for mu, growth in self.law.uniformly(np.full(len(self.law.slices), c)):
                faults += int(np.any(np.isnan(mu) | falls(mu, growth)))
        return not self.ranks.any(faults)

    def spread(self, values: Array) -> Array:
        """Turn one value for each term into one for each point."""
        return np.repeat(values, np.array([s.stop - s.start for s in self.law.slices], dtype=int))
