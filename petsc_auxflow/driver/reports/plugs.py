"""How much of a material has not yielded.

A discrete flow yields a little in a band along the inside of each plug, where its stress is barely
above the yield stress. A count of points misses that band, which is several cells wide. But the
volume below a higher stress is accurate, and smooth in that stress, so it is extrapolated back.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...forms.scalarise import Expr
from ...laws import Law
from ...numerics import HALF_DIGITS, NOT_ZERO, Array
from ..model.equations import Model

_WIDEST = 0.25
"""The share of the mean excess of the stress from which the volume is extrapolated, at most."""
_MARGIN, _LEAST = 0.6, 0.7
"""The share is the mean of two extrapolations, and its doubt covers both. They may agree by
chance, so the doubt is at least a share of the tolerance, unless the band itself is smaller."""
_CREEPING = 0.999
"""A plug that dissipates less than this share of what its law says moves only by our floor."""


class Plugs(NamedTuple):
    """What a solution shows of them."""

    share: float
    doubt: float
    """What the extrapolation may have added to the error of that share."""
    doubtful: Array
    """The volume in each owned cell that has barely yielded."""
    loads: dict[int, float]
    """For each region that is wholly rigid, its mean stress over its yield stress, where it
    creeps. That tends to 1 as the region comes near to flowing."""


def is_unyielded(model: Model, law: Law, mu: Expr) -> Expr:
    """Return 1 where the stress is below a law's yield stress, and 0 elsewhere."""
    return fd.conditional(_excess(model, law, mu) < 0, 1, 0)


def has_yield_stress(law: Law) -> bool:
    """Tell whether a law can have plugs."""
    return getattr(law, "sigma", None) not in (None, 0)


def plugs_of(model: Model, mu: Expr, volume: float, error: float, tolerance: float) -> Plugs:
    """Measure a solution whose energy has this relative error, which sets the band's width."""
    q, comm, loads = model.invariant(model.u), model.mesh.comm, {}
    cells = np.zeros((model.mesh.cell_set.size, 4))
    for number, (law, dx) in enumerate(model.regions):
        if not has_yield_stress(law):
            continue
        excess, rigid = _excess(model, law, mu), is_unyielded(model, law, mu)
        densities = [1 - rigid, (1 - rigid) * excess, mu * q, model.finite_viscosity() * q]
        yielded, total, power, lawful = model.totals(fd.as_vector(densities), dx)
        if not yielded and 0 < power < _CREEPING * lawful:
            loads[number] = float(power / lawful)
        width = fd.Constant(total / (yielded + NOT_ZERO) * min(error**0.25, _WIDEST) + NOT_ZERO)
        # Each is the mean of the volume over a range of stresses, so that no single point counts.
        below = [
            fd.min_value(fd.max_value(2 - 1.5 * excess / (k * width), 0), 1) for k in (0.5, 1, 2)
        ]
        volumes = fd.as_vector([rigid, *(fd.max_value(rigid, x) for x in below)]) * model.weight
        cells += model.cell_integrals(volumes, dx).dat.data_ro
    counted, low, middle, high = comm.allreduce(cells.sum(0)) / volume
    far, near = np.clip([2 * middle - high, 2 * low - middle], counted, 1).tolist()
    share = 1.0 if (far + near) / 2 > 1 - HALF_DIGITS else (far + near) / 2
    doubt = max(_MARGIN * abs(far - near), min(share - counted, _LEAST * tolerance))
    return Plugs(share, float(doubt), cells[:, 1] - cells[:, 0], loads)


def _excess(model: Model, law: Law, mu: Expr) -> Expr:
    return mu * fd.sqrt(model.invariant(model.u)) - getattr(law, "sigma", 0)
