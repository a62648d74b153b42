"""The secant scheme: a pseudo-time step of its own at every point, and no parameter.

With T(t) = mu(t²) t and t = |Du|, the auxiliary variable is the squared strain rate that
would carry the last equilibrium flux: T(√c) = s. The slope along Du is the chord of T
between t and √c. So S is positive definite, and becomes Newton's Jacobian as c → |Du|².
"""

from collections import deque

import numpy as np

from ..flow import Flow
from ..frontends.protocol import Tangent
from ..numerics import Array
from ..numerics.invert import FASTEST, SLOWEST, strain_rate_for
from ..numerics.pointlaw import PointLaw
from ..options import Settings
from ..runtime import event
from ..step import Step
from .base import Scheme
from .linesearch import search
from .start import cold_start, is_cold, scale_load_part


class Secant(Scheme):
    """The default scheme."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        super().__init__(flow, settings)
        self._cold = settings.c0 is not None or is_cold(flow)
        self._overshot: Step | None = None
        # Beyond twice the step, an error in a constraint would grow.
        constrained = flow.total(np.count_nonzero(~flow.problem.lifted))[0]
        self._longest = 2.0 if constrained else np.inf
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
        if flow.flux is None and flow.misses_boundary_values():
            flow.advance(step)
            return
        damping = search(flow, step, 0.3, longest=self._longest)
        if flow.problem.traits.linear:
            flow.advance(step, damping, others=1.0)
        else:
            self._backtrack(step, damping)

    def _linearise(self) -> tuple[Tangent, Array, Array]:
        """Return the tangent, the viscosity mu(q), and c."""
        flow, law, weights = self.flow, self.flow.problem.law, self.flow.problem.weights
        mu, growth = law.mu_and_growth(flow.q)
        sums = np.zeros((len(law.slices), 4))
        for term, part, _ in law.pieces():
            t, w = np.sqrt(flow.q[part]), weights[part]
            sums[term] += w.sum(), w @ t, *(w @ a for a in self._flux_and_error(part, t, mu[part]))
        volume, *totals = flow.total(*sums.ravel()).reshape(sums.shape).T
        typical, flux, error = (total / volume for total in totals)
        # A thickening law is very soft where the flux is small. If it is only small by the error
        # left in it, the point overshoots and holds back the step of all. Keeping the flux above
        # its mean error makes the number of steps independent of the mesh.
        floor = np.fmin(error, flux) / 2 + 1e-14 * flux
        m, k, taken_at, c = (np.empty_like(mu) for _ in range(4))
        for term, part, piece in law.pieces():
            fluxes = None if flow.flux is None else (flow.flux.norm[part], flow.flux.power[part])
            m[part], k[part], taken_at[part], c[part] = _chord(
                piece, flow.q[part], mu[part], growth[part], fluxes, typical[term], floor[term]
            )
        mu[flow.q == 0] = 0
        return Tangent(m, k, taken_at), mu, c

    def _flux_and_error(self, part: slice, t: Array, mu: Array) -> tuple[Array, Array]:
        """Return |σ|, and |σ - mu Du|² / (|σ| + |mu Du|), which vanishes quadratically."""
        stress = np.where(t > 0, mu * t, 0)
        if self.flow.flux is None:
            return stress, np.zeros_like(t)
        norm, along = self.flow.flux.norm[part], self.flow.flux.power[part] / (t + 1e-300)
        total, excess = norm + stress + 1e-300, norm - stress
        return norm, abs(excess * (excess / total) + 2 * (stress / total) * (norm - along))

    def _backtrack(self, step: Step, damping: float) -> None:
        """Guard against the nonlinear terms that the line search does not see.

        Good steps often raise the residual of a steep law for a while, so a step only has
        to stay below the largest of the last few.
        """
        flow = self.flow
        self._norms.append(flow.fnorm)
        for halvings in range(30):
            fnorm, strain = flow.attempt(damping, others=min(damping, 1))
            if fnorm <= max(self._norms) or (halvings >= 5 and np.isfinite(fnorm)):
                break
            damping = min(damping / 2, 1)
        flow.accept(step, damping, fnorm, strain)


def _chord(
    law: PointLaw,
    q: Array,
    mu: Array,
    growth: Array,
    fluxes: tuple[Array, Array] | None,
    typical: float,
    floor: float,
) -> tuple[Array, Array, Array, Array]:
    """Return m, k, the c at which m is taken, and c, from |σ| and σ:Du."""
    t = np.maximum(np.sqrt(q), SLOWEST)
    resting = t <= max(1e-30 * typical, SLOWEST)
    stress, index = mu * t, 1 + 2 * growth / mu
    thinning = index < 1
    # Where a clipped law is flat, it is judged by its values far above and far below.
    if (flat := np.flatnonzero(~(abs(index - 1) > 1e-9))).size:
        c = np.full(flat.size, typical**2)
        thinning[flat] = law.mu(1e20 * c, flat) < law.mu(1e-20 * c, flat)
    thinning &= ~resting
    norm, along = (stress, stress) if fluxes is None else (fluxes[0], fluxes[1] / t)
    s = np.where(thinning, along, np.hypot(norm, floor))
    size = np.maximum(abs(s), 1e-300)

    # One Newton step in logarithms inverts a power law, and any law near the solution.
    miss = np.log(size / stress)
    t_c = np.clip(t * np.exp(miss / index), SLOWEST, FASTEST)
    mu_c = law.mu(t_c * t_c)
    hard = np.flatnonzero(~(abs(mu_c * t_c / size - 1) <= 1e-2 * np.minimum(abs(miss), 1) + 1e-13))
    if hard.size:
        guess = np.where(miss[hard] < 14, t[hard], np.maximum(t[hard], typical))
        t_c[hard] = strain_rate_for(law, size[hard], guess, hard)
        # At a kink t_c is only bracketed, and T(t_c) would be far less accurate than s itself.
        far = abs(t_c[hard] - t[hard]) > 1e-2 * t[hard]
        mu_c[hard] = np.where(far, size[hard] / t_c[hard], law.mu(t_c[hard] ** 2, hard))

    c, t_c = t_c * t_c, np.copysign(t_c, s)
    stiffer = resting | (~thinning & (mu_c > mu))
    m = np.where(stiffer, mu_c, mu)
    chord = (stress - mu_c * t_c) / (t - t_c)
    slope = np.where(abs(t - t_c) > 1e-6 * t, chord, mu + 2 * growth)
    k = np.where(resting, 0, (np.fmax(slope, 1e-8 * m) - m) / (t * t))
    return m, k, np.where(stiffer, c, q), c
