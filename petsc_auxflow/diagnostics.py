"""Energies, distances and the duality gap. Nothing here runs unless it is asked for."""

from dataclasses import dataclass, fields

import numpy as np
from petsc4py import PETSc

from .flow import Flow
from .numerics import TINY, Array, Index
from .numerics.integrate import integrate
from .numerics.invert import strain_rate_for
from .runtime import event


@dataclass(frozen=True)
class Record:
    """The diagnostics of one iterate. What does not exist for a problem is None."""

    iteration: int
    residual: float
    """The norm of the user's residual."""
    dt: float | None = None
    """The time step that will be tried next."""
    damping: float | None = None
    """The λ of the last step; 0 if it was rejected."""
    energy: float | None = None
    """E(u)."""
    auxiliary_energy: float | None = None
    """∫ Φ(c) + ½ mu(c) (|Du|² - c) and the other terms: above E if the law thins, else below."""
    d: float | None = None
    """The paper's distance from c to the reference's |Du|², or else to the iterate's."""
    d_h: float | None = None
    """½ ∫ |mu'(c)| (c - |Du|²)², a squared distance."""
    error: float | None = None
    """The quasi-norm distance ‖V(Du) - V(Du*)‖ to the reference, with V(g) = √mu(|g|²) g."""
    gap: float | None = None
    """An upper bound on E(u) - min E."""

    def __str__(self) -> str:
        digits = {"energy": 12, "auxiliary_energy": 12}
        values = ((field.name, getattr(self, field.name)) for field in fields(self)[2:])
        shown = (f"{k} {v:.{digits.get(k, 3)}e}" for k, v in values if v is not None)
        return f"{self.iteration:3d} AuxFlow {', '.join(shown)}"


def record(flow: Flow, iteration: int, dt: float | None, reference: PETSc.Vec | None) -> Record:
    """Evaluate every diagnostic at the present iterate."""
    problem, law, q, c = flow.problem, flow.problem.law, flow.q, np.maximum(flow.c, TINY)
    damping = flow.damping if flow.flux is not None else None
    if not law.slices:
        return Record(iteration, flow.fnorm, dt, damping)

    def metric(s: Array, at: Index) -> Array:
        return np.sqrt(abs(law.mu_and_growth(s, at)[1]) / 2) / np.sqrt(np.maximum(s, TINY))

    with event("AuxFlowDiagnose"):
        energy = auxiliary = error = None
        mu, growth = law.mu_and_growth(c)
        if problem.traits.symmetric:
            stored, excess = flow.integral(
                integrate(law.mu, np.zeros_like(q), q) / 2,
                integrate(lambda s, at: law.mu(s, at) - mu[at], q, c) / 2,
            )
            energy = float(stored + problem.other_energy(flow.snes, flow.x))
            auxiliary = float(energy + excess)
        target = q
        if reference is not None:
            target = problem.measure(reference).q
            flow.trial.waxpy(-1, flow.x, reference)
            _, b, r = problem.measure(flow.x, flow.trial)
            here, there = np.sqrt(law.mu(q)), np.sqrt(law.mu(target))
            # V* - V = (√mu* - √mu) g + √mu* e, in a form that does not cancel near the solution.
            square = (there - here) ** 2 * q + 2 * (there - here) * there * b + there**2 * r
            square = np.where(target > q / 4, square, _far(here, there, q, target, b))
            error = float(np.sqrt(abs(flow.integral(square)[0])))
        d, d_h = flow.integral(
            integrate(metric, c, target) ** 2, abs(growth) * (c - q) * (1 - q / c) / 2
        )
        gap = duality_gap(flow)
    return Record(
        iteration,
        flow.fnorm,
        dt,
        damping,
        energy,
        auxiliary,
        float(np.sqrt(d)),
        float(d_h),
        error,
        gap and gap[0],
    )


def _far(here: Array, there: Array, q: Array, target: Array, b: Array) -> Array:
    """Return |V* - V|² where the reference is much nearer rest than the iterate."""
    overlap = np.clip(q + b, -np.sqrt(q * target), np.sqrt(q * target))
    return here**2 * q + there**2 * target - 2 * here * there * overlap


def duality_gap(flow: Flow) -> tuple[float, float] | None:
    """Return ∫ φ(|Du|) + φ*(|σ|) - σ:Du and the dissipation ∫ σ:Du, if the first is a bound.

    That needs a monotone law, a linear load, linear constraints and a flux σ in equilibrium.
    """
    law, flux = flow.problem.law, flow.flux
    if flux is None or not flow.problem.traits.pure or law_fault(flow):
        return None
    t, s = np.sqrt(flow.q), np.maximum(flux.norm, 1e-300)
    t_c = strain_rate_for(law, s, np.maximum(t, 1e-140), tolerance=1e-7)
    # φ(t) + φ*(s) - s t is the integral of T - s from t_c to t.
    power, volume = flow.integral(flux.power, np.ones_like(t))
    bulge = integrate(
        lambda c, at: (law.mu(c, at) - s[at] / np.sqrt(np.maximum(c, TINY))) / 2,
        t_c**2,
        flow.q,
        rtol=1e-8,
        atol=1e-15 * abs(power) / volume,
    )
    (gap,) = flow.integral(np.maximum(bulge, 0) + np.maximum(s * t - flux.power, 0))
    return float(gap), float(power)


def law_fault(flow: Flow) -> str | None:
    """Name what is wrong with the law at the present strain rates, if anything is."""
    mu, growth = flow.problem.law.mu_and_growth(flow.q)
    moving = flow.q > 1e-20 * flow.spread(flow.means(flow.q))
    negative, falling = flow.total(
        np.count_nonzero(moving & (mu < 0)),
        np.count_nonzero(moving & (mu + 2 * growth < -1e-4 * mu)),
    )
    if negative:
        return f"the law is not monotone: the viscosity is negative at {negative:.0f} points"
    if falling:
        return (
            "the law is not monotone: the stress falls as the strain rate grows "
            f"at {falling:.0f} points"
        )
    return None
