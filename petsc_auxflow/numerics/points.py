"""Sums over the ranks, and over the quadrature points that they hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import SLOWEST, Array
from .pointlaw import PointLaw


@dataclass(frozen=True)
class Ranks:
    """The reductions of an mpi4py communicator. Each method is collective."""

    comm: Any

    def total(self, *values: Any) -> Array:
        """Sum numbers, in one reduction."""
        local = np.array(values, dtype=float)
        result = np.empty_like(local)
        self.comm.Allreduce(local, result)
        return result

    def any(self, *arrays: Any) -> bool:
        """Tell whether any rank has an entry that is not zero."""
        return bool(self.total(sum(map(np.count_nonzero, arrays)))[0])

    def norm(self, v: Array) -> float:
        """Return the 2-norm, also where the squares of the entries overflow or underflow."""
        norm = float(np.sqrt(self.total(v @ v)[0]))
        if norm == np.inf or norm < SLOWEST:
            largest = self.comm.allreduce(float(abs(v).max(initial=0)), op=max)
            if 0 < largest < np.inf:
                scaled = v / largest
                return largest * float(np.sqrt(self.total(scaled @ scaled)[0]))
        return norm


@dataclass(frozen=True)
class Points:
    """The quadrature points of all viscous terms, term after term, with the law at each."""

    weights: Array
    law: PointLaw
    ranks: Ranks

    def integral(self, *densities: Array) -> Array:
        """Integrate point values over the domain."""
        return self.ranks.total(*(self.weights @ density for density in densities))

    def means(self, values: Array, weights: Array | None = None) -> Array:
        """Return the weighted mean over each term."""
        w = self.weights if weights is None else self.weights * weights
        terms = self.law.slices
        sums = self.ranks.total(*(w[s] @ values[s] for s in terms), *(w[s].sum() for s in terms))
        top, bottom = np.split(sums, 2)
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)

    def spread(self, values: Array) -> Array:
        """Turn one value for each term into one for each point."""
        return np.repeat(values, [s.stop - s.start for s in self.law.slices])
