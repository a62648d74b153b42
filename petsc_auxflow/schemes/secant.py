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
from .start import cold_start, is_cold, scale_load_part



class Secant(Scheme):
    """The default scheme."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._cold = settings.c0 is not None or is_cold(flow)
        self._overshot: Step | None = None
        self._norms: deque[float] = deque(maxlen=5)

    def step(self) -> None:
        flow = self.flow
        if self._cold:
            self._cold = False
            self._overshot = cold_start(flow, self.settings.c0)
            return
        if self._overshot is not None:
            first, self._overshot = self._overshot, None
            scale_load_part(flow, first)
            return
        with event("AuxFlowPoints"):
            tangent, mu, flow.c = self._linearise()
        step = flow.solve(tangent, mu, flow.f)
        damping = search(flow, step, 0.3)
        if flow.problem.traits.linear:
            flow.advance(step, damping, others=1.0)
        else:
            self._backtrack(step, damping)

    def _linearise(self) -> tuple[Tangent, Array, Array]:
        """Return the tangent, the viscosity mu(q), and c."""
        flow, law = self.flow, self.flow.problem.law
        t = np.sqrt(flow.q)
        typical = flow.spread(flow.means(t))
        least = np.maximum(1e-30 * typical, 1e-140)
        resting, t = t < least, np.maximum(t, least)
        mu, growth = law.mu_and_growth(t * t)
        stress = mu * t
        thinning = self._thinning(growth, mu, typical) & ~resting
        s = self._flux(t, stress, thinning)
        guess = np.where(stress > 1e-6 * abs(s), t, np.maximum(t, typical))
        t_c = strain_rate_for(law, np.maximum(abs(s), 1e-300), guess)
        c = t_c * t_c
        mu_c, t_c = law.mu(c), np.copysign(t_c, s)
        stiffer = resting | (~thinning & (mu_c > mu))
        m = np.where(stiffer, mu_c, mu)
        chord = (stress - mu_c * t_c) / (t - t_c)
        slope = np.where(abs(t - t_c) > 1e-6 * t, chord, mu + 2 * growth)
        k = np.where(resting, 0, (np.fmax(slope, 1e-8 * m) - m) / (t * t))
        return Tangent(m, k, np.where(stiffer, c, t * t)), np.where(resting, 0, mu), c

    def _flux(self, t: Array, stress: Array, thinning: Array) -> Array:
        """Return s: the flux along Du where the law thins, and its size where it thickens.

        A thickening law is very soft where the flux is small. If that flux is only small by
        the error that is left in it, the point overshoots and holds back the step of all. So
        s is kept above the mean of |σ - mu Du|² / (|σ| + |mu Du|), which vanishes
        quadratically with the error. This is what makes the counts independent of the mesh.
        """
        flow = self.flow
        if flow.flux is None:
            return np.where(thinning, stress, stress + 1e-14 * flow.spread(flow.means(stress)))
        norm, along = flow.flux.norm, flow.flux.power / t
        total = norm + stress + 1e-300
        doubt = (norm - stress) * ((norm - stress) / total) + 2 * (stress / total) * (norm - along)
        mean, error = flow.means(norm), flow.means(abs(doubt))
        floor = flow.spread(np.fmin(error, mean) / 2 + 1e-14 * mean)
        return np.where(thinning, along, np.hypot(norm, floor))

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
