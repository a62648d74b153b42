"""A solved linearisation, and the flux in equilibrium that it leaves."""

from dataclasses import dataclass

import numpy as np

from .frontends.protocol import Strain, Tangent
from .numerics import Array
from .numerics.pointlaw import pieces


@dataclass(frozen=True)
class Flux:
    """What is kept of an equilibrium flux σ: no tensor is stored."""

    norm: Array
    """|σ|"""
    power: Array
    """σ : Du, at the present u."""


@dataclass(frozen=True)
class Step:
    """With g = Du and e = Dδu, the flux σ = (m0 + k g:e) g + m e balances the load."""

    tangent: Tangent
    m0: Array
    """The viscosity in the right-hand side."""
    strain: Strain
    dc: Array
    """2 g:e, the change of c for an infinite time step."""
    stiffness: float
    """δu·Sδu for the terms that are not lifted."""

    def flux(self, damping: float, new: Strain) -> Flux:
        """Return σ, which is not damped, as seen from the strain at u + λδu."""
        result = Flux(np.empty_like(new.q), np.empty_like(new.q))
        for part in pieces(slice(0, new.q.size)):
            (q, b, r), m = (a[part] for a in self.strain), self.tangent.m[part]
            a = self.m0[part] + self.tangent.k[part] * b
            ratio = a / (m + 1e-300)  # squares of viscosities would overflow
            result.norm[part] = m * np.sqrt(np.fmax((ratio * q + 2 * b) * ratio + r, 0))
            # g:g_new, from whichever end is nearer rest: from the other it would cancel.
            q_new, b_new = new.q[part], new.b[part]
            overlap = np.where(q_new < q, q_new - damping * b_new, q + damping * b)
            result.power[part] = a * overlap + m * b_new
        return result
