"""Vectorised scalar numerics that know nothing of PETSc or of meshes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)

LAST_DIGITS = 45 * EPS
"""Two ways to compute one value at a point differ by no more than this share."""

ROUND_OFF = 100 * EPS
"""An error below this share of a value is as small as a few operations on floats allow."""

SUMMED = 1e-12
"""The share by which rounding may change a sum over a node's cells, even with a steep law."""

NOISE = 45000 * EPS
"""What a mesh of up to 10⁴ cells across makes of round-off: in a strain, a force or a solve."""

ACCUMULATED = 1e-9
"""The round-off of a sum over all rows or all time steps, or of a slope from differences."""

HALF_DIGITS = EPS**0.5
"""A share that has lost half of its digits. A difference of long sums that is smaller than this may
be round-off, and a matrix keeps the other half if its stiffnesses differ by no more."""

NUDGE = 1e-6
"""A change by this share is far above round-off, and leaves a value nearly as it is."""

SLOWEST, FASTEST = 1e-140, 1e140
"""The range of strain rates whose squares floats can hold, with room for a law's constants."""

TINY = 1e-280
"""SLOWEST squared. It stands in for a squared strain rate of zero, at which many laws are 0/0."""

LEAST_C = 1e-24
"""A share of the mean c. Strain rates below its root, 1e-12, are close to round-off."""

NOT_ZERO = 1e-300
"""Keeps a divisor or a logarithm's argument from zero, and is lost beside any real value."""


def inner(a: Any, b: Any) -> Any:
    """Return a : b at every point, for tensors that have a row for each component."""
    return np.einsum("ij,ij->j", a, b)


def joined(tensors: list[Array]) -> Array:
    """Put the points of the terms side by side. Those with fewer components get zeros."""
    if len(tensors) == 1:
        return tensors[0]
    rows = max((len(tensor) for tensor in tensors), default=1)
    result, start = np.zeros((rows, sum(tensor.shape[1] for tensor in tensors))), 0
    for tensor in tensors:
        result[: len(tensor), start : start + tensor.shape[1]] = tensor
        start += tensor.shape[1]
    return result
