"""Energies, distances and the duality gap. Nothing here runs unless it is asked for."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ...core.problem import Problem
from ...core.state import Iterate, State
from ...core.step import Strain
from ...numerics import EPS, HALF_DIGITS, NOT_ZERO, SLOWEST, TINY, Array, Index
from ...numerics.dual import Value
from ...numerics.integrate import integrate
from ...numerics.invert import strain_rate_for
from ...numerics.pointlaw import TermLaw
from ...petsc.runtime import event
from .causes import energy_of, law_fault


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
    method: str | None = None
    """Which method took the last step."""

    def __str__(self) -> str:
        digits = {"energy": 12, "auxiliary_energy": 12}
        values = ((field.name, getattr(self, field.name)) for field in fields(self)[2:-1])
        shown = (f"{k} {v:.{digits.get(k, 3)}e}" for k, v in values if v is not None)
        method = [f"method {self.method}"] if self.method else []
        return f"{self.iteration:3d} AuxFlow {', '.join([*method, *shown])}"


def record(problem: Problem, iterate: Iterate, iteration: int, reference: Array | None) -> Record:
    """Evaluate every diagnostic at an iterate."""
    points, law, q, c = iterate.points, iterate.points.law, iterate.q, np.maximum(iterate.c, TINY)
    dt, damping = iterate.evidence.dt, iterate.evidence.damping if iterate.flux else None
    if not law.slices:
        return Record(iteration, iterate.fnorm, dt, damping, method=iterate.evidence.method)

    def metric(s: Array, at: Index) -> Array:
        return np.sqrt(abs(law.mu_and_growth(s, at)[1]) / 2) / np.sqrt(np.maximum(s, TINY))

    with event("AuxFlowDiagnose"):
        energy = auxiliary = error = None
        mu, growth = law.mu_and_growth(c)
        if problem.traits.symmetric:
            energy = energy_of(problem, iterate)
            (excess,) = points.integral(integrate(lambda s, at: law.mu(s, at) - mu[at], q, c) / 2)
            auxiliary = float(energy + excess)
        target = q
        if reference is not None:
            target = problem.measure(reference)[0].q
            error = _quasi_norm(problem, iterate, reference, target)
        weighted = abs(growth) * (c - q) * (1 - q / c) / 2
        square, d_h = points.integral(integrate(metric, c, target) ** 2, weighted)
        gap = duality_gap(iterate, problem)
    values = energy, auxiliary, float(np.sqrt(square)), float(d_h), error, gap.gap if gap else None
    return Record(iteration, iterate.fnorm, dt, damping, *values, iterate.evidence.method)


def _quasi_norm(problem: Problem, at: State, reference: Array, target: Array) -> float:
    """Return ‖V* - V‖, where V* - V = (√mu* - √mu) g + √mu* e."""
    q, b, r, _ = Strain.of(*problem.measure(at.x, reference - at.x))
    here, there = np.sqrt(at.points.law.mu(q)), np.sqrt(at.points.law.mu(target))
    # The first form does not cancel near the solution, nor the second where that is near rest.
    near = (there - here) ** 2 * q + 2 * (there - here) * there * b + there**2 * r
    overlap = np.clip(q + b, -np.sqrt(q * target), np.sqrt(q * target))
    far = here**2 * q + there**2 * target - 2 * here * there * overlap
    return float(np.sqrt(abs(at.points.integral(np.where(target > q / 4, near, far))[0])))


class Gap(NamedTuple):
    """A bound on the energy's error, and the energy to compare it with."""

    gap: float
    dissipation: float


def duality_gap(iterate: Iterate, problem: Problem) -> Gap | None:
    """Return ∫ φ(|Du|) + φ*(|σ|) - σ:Du and the dissipation ∫ σ:Du, if the first is a bound.

    That needs a monotone law, a flux σ in equilibrium, and other terms that are a convex
    quadratic, which adds its `slack`, with linear constraints.
    """
    points, law, flux = iterate.points, iterate.points.law, iterate.flux
    convex = problem.traits.pure or (problem.traits.symmetric and iterate.evidence.slack < np.inf)
    if flux is None or not convex or law_fault(iterate) or not problem.has_steady_data():
        return None
    t, s = np.sqrt(iterate.q), np.maximum(flux.norm, NOT_ZERO)
    (t_c,) = law.map(_carrying, s, np.maximum(t, SLOWEST))
    # φ(t) + φ*(s) - s t is the integral of T - s from t_c to t.
    power, volume = points.integral(flux.power, np.ones_like(t))
    bulge = integrate(
        lambda c, at: (law.mu(c, at) - s[at] / np.sqrt(np.maximum(c, TINY))) / 2,
        t_c**2,
        iterate.q,
        rtol=HALF_DIGITS,
        atol=4 * EPS * abs(power) / volume,
    )
    (gap,) = points.integral(np.maximum(bulge, 0) + np.maximum(s * t - flux.power, 0))
    return Gap(float(gap + iterate.evidence.slack), float(power))


def _carrying(law: TermLaw, flux: Value, guess: Value) -> tuple[Value]:
    return (strain_rate_for(law, flux, guess, HALF_DIGITS),)
