"""The values that an iteration passes along. None of them ever changes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..frontends.protocol import Linearisation, State, Strain
from ..numerics import NOT_ZERO, Array
from ..numerics.pointlaw import pieces


@dataclass(frozen=True)
class Flux:
    """What is kept of an equilibrium flux σ: no tensor is stored."""

    norm: Array
    """|σ|"""
    power: Array
    """σ : Du, at the iterate that has this flux."""


@dataclass(frozen=True)
class Iterate(State):
    """A state with its residual, its auxiliary variable, and what the step to it left."""

    f: Array
    fnorm: float
    c: Array
    flux: Flux | None = None
    """None until a step has been taken."""
    damping: float = 0.0
    """The λ of the last step; zero if that step was rejected."""
    step_norm: float = 0.0
    change: Array | float = math.inf
    """The size of that step in each field, were it not shortened."""
    slack: float = 0.0
    """What the other terms add to the gap, as the flux is in equilibrium with those of u + δu."""
    imbalance: float = math.inf
    """How far an inexact solve left the flux from equilibrium, where that was measured."""
    method: str | None = None
    """Which method took that step."""

    def unmoved(self) -> "Iterate":
        """Return this iterate as it stands after a rejected step."""
        return replace(self, damping=0.0)


@dataclass(frozen=True)
class Step:
    """With g = Du and e = Dδu, the flux σ = (m0 + k g:e) g + m e balances the load."""

    linearisation: Linearisation
    m0: Array
    """The viscosity in the residual."""
    residual: Array
    d: Array
    """δu, which solves S δu = -residual."""
    norm: float
    strain: Strain
    stiffness: float = 0.0
    """δu·Sδu for the terms that are not lifted. It is negative if they are not convex."""
    imbalance: float = math.inf
    """‖S δu + residual‖, for problems that have a duality gap."""

    @property
    def origin(self) -> State:
        """Where the step starts."""
        return self.linearisation.at

    def q_along(self, damping: float, part: slice = slice(None)) -> Array:
        """Return q(u + λδu) = q + 2λ g:e + λ² e:e."""
        q, b, r = (a[part] for a in self.strain)
        return np.maximum(q + damping * (2 * b + damping * r), 0)

    def flux(self, damping: float, new: Strain) -> Flux:
        """Return σ, which is not damped, as seen from the strain at u + λδu."""
        result = Flux(np.empty_like(new.q), np.empty_like(new.q))
        for part in pieces(slice(0, new.q.size)):
            (q, b, r), m = (a[part] for a in self.strain), self.linearisation.m[part]
            a = self.m0[part] + self.linearisation.k[part] * b
            ratio = a / (m + NOT_ZERO)  # squares of viscosities would overflow
            result.norm[part] = m * np.sqrt(np.fmax((ratio * q + 2 * b) * ratio + r, 0))
            # g:g_new, from whichever end is nearer rest: from the other it would cancel.
            q_new, b_new = new.q[part], new.b[part]
            overlap = np.where(q_new < q, q_new - damping * b_new, q + damping * b)
            result.power[part] = a * overlap + m * b_new
        return result
