"""The secant scheme: a pseudo-time step of its own at every point, and no parameter.

With T(t) = mu(t²) t and t = |Du|, the auxiliary variable is the squared strain rate that
would carry the last equilibrium flux: T(√c) = s. The slope along Du is the chord of T
between t and √c. So S is positive definite, and becomes Newton's Jacobian as c → |Du|².
"""

from collections import deque

import numpy as np

from ..flow import Flow, Step
from ..frontends.protocol import Tangent
from ..numerics import Array
from ..numerics.invert import strain_rate_for
from ..options import Settings
from ..runtime import event
from .base import Scheme
from .linesearch import search
from .start import cold_start, is_cold

import os

P = lambda k, d: float(os.environ.get(k, d))


class Secant(Scheme):
    """The default scheme."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._cold = settings.c0 is not None or is_cold(flow)
        self._norms: deque[float] = deque(maxlen=5)

    def step(self) -> None:
        flow = self.flow
        if self._cold:
            self._cold = False
            cold_start(flow, self.settings.c0)
            return
        with event("AuxFlowPoints"):
            tangent, mu, flow.c = self._linearise()
        step = flow.solve(tangent, mu, flow.f)
        damping = search(flow, step, P("LS", 0.3))
        if flow.problem.traits.linear:
            flow.advance(step, damping, others=1.0)
        else:
            self._backtrack(step, damping)

    def _linearise(self) -> tuple[Tangent, Array, Array]:
        """Return the tangent, the viscosity mu(q), and c."""
        flow, law = self.flow, self.flow.problem.law
        typical = flow.spread(flow.means(np.sqrt(flow.q)))
        t = np.maximum(np.sqrt(flow.q), np.maximum(1e-30 * typical, 1e-140))
        resting = t * t > 2 * flow.q
        mu, growth = law.mu_and_growth(t * t)
        stress = mu * t
        thinning = self._thinning(growth, mu, typical)
        if flow.flux is None:
            s = stress
        else:
            s = np.where(thinning & ~resting, flow.flux.power / t, flow.flux.norm)
        floor = flow.spread(flow.means(abs(s))) * P("SF", 1e-14)
        size = np.maximum(abs(s), np.where(thinning & ~resting, 1e-300, floor))
        guess = np.where(stress > 1e-6 * size, t, np.maximum(t, typical))
        t_c = strain_rate_for(law, size, guess, (1e-140, P("HI", 1e140) * np.maximum(t, typical)))
        c = t_c * t_c
        mu_c = law.mu(c)
        t_c = np.copysign(t_c, s)
        stiffer = resting | (~thinning & (mu_c > mu))
        m = np.where(stiffer, mu_c, mu)
        chord = (stress - mu_c * t_c) / (t - t_c)
        slope = np.where(abs(t - t_c) > 1e-6 * t, chord, mu + 2 * growth)
        k = np.where(resting, 0, (np.fmax(slope, P("MF", 1e-8) * m) - m) / (t * t))
        return Tangent(m, k, np.where(stiffer, c, t * t)), np.where(resting, 0, mu), c

    def _thinning(self, growth: Array, mu: Array, typical: Array) -> Array:
        """Mark the points where the law thins. A clipped one is judged on its flat parts by
        whether it is softer far above the present strain rate than far below."""
        thinning = growth < 0
        flat = np.flatnonzero(~(abs(growth) > 1e-9 * mu))
        if flat.size:
            law, c = self.flow.problem.law, typical[flat] ** 2
            thinning[flat] = law.mu(1e20 * c, flat) < law.mu(1e-20 * c, flat)
        return thinning

    def _backtrack(self, step: Step, damping: float) -> None:
        """Guard against the nonlinear terms that the line search does not see.

        Good steps often raise the residual of a steep law for a while, so a step only has
        to stay below the largest of the last few.
        """
        flow = self.flow
        self._norms.append(flow.fnorm)
        for halvings in range(30):
            fnorm, strain = flow.attempt(step, damping, others=min(damping, 1))
            if fnorm <= max(self._norms) or (halvings >= 5 and np.isfinite(fnorm)):
                break
            damping = min(damping / 2, 1)
        flow.accept(step, damping, fnorm, strain)
