"""The integrals over the whole mesh that the reports share, from one kernel."""

from typing import NamedTuple

import firedrake as fd

from ...forms.scalarise import Expr
from ..model.equations import Model


class Totals(NamedTuple):
    """Those of 1, |u|, |Du|, mu |u|, mu |Du|, |p|, |Du|², mu |Du|² and a scalar u."""

    volume: float
    motion: float
    shear: float
    dragged: float
    stress: float
    pressure: float
    square: float
    power: float
    flow_rate: float

    @classmethod
    def of(cls, model: Model, mu: Expr) -> "Totals":
        """Measure the present solution."""
        u, q = model.u, model.invariant(model.u)
        speed, strain = fd.sqrt(fd.inner(u, u)), fd.sqrt(q)
        p, scalar = (abs(model.p), 0) if model.stokes else (0, u)
        densities = [1, speed, strain, mu * speed, mu * strain, p, q, mu * q, scalar]
        return cls(*model.totals(fd.as_vector(densities), model.dx))
