"""The first solve: a constant c of the problem's own scale, whatever its units."""

import dataclasses

import numpy as np

from ..errors import Diverged
from ..flow import Flow
from ..frontends.protocol import Tangent
from ..numerics import TINY, Array
from ..numerics.invert import FASTEST, SLOWEST, strain_rate_for
from ..step import Flux, Step
from .linesearch import search

_HUGE = 1e300


def is_cold(flow: Flow) -> bool:
    """Tell whether the guess says nothing of the strain rate. If it misleads, clear it."""
    if flow.at_rest:
        return True
    problem, first = flow.problem, flow.problem.law.slices[0]
    w, x, q = problem.weights[first], flow.x.array_r, flow.q[first]
    free = problem.lifted & ~problem.fixed
    # A constant or rigid guess has a strain of pure round-off.
    moving = q > (1e-11 * np.abs(x[free]).max(initial=0) / problem.extents[0]) ** 2
    mu = problem.law.mu(flow.q)[first][moving]
    nonzero, strained, imbalance, power, stress, volume = flow.total(
        np.count_nonzero(x[free]),
        np.count_nonzero(moving),
        x[free] @ flow.f.array_r[free],
        w[moving] @ (mu * q[moving]),
        w[moving] @ (mu * np.sqrt(q[moving])),
        w.sum(),
    )
    if not nonzero or not strained:
        return True
    if abs(imbalance) <= power / 2:
        return False
    # The guess is far out of balance. It is kept if its flux has about the size of the data's.
    guess, residual, kept = x.copy(), flow.f.array_r.copy(), flow.q
    flow.x.array_w[free] = 0
    flow.q = problem.measure(flow.x).q
    loaded, forced, c = _scales(flow)
    expected = flow.means(problem.law.mu(c) * np.sqrt(c))[0]
    if (loaded or forced) and not 1e-4 < stress / volume / expected < 1e4:
        return True
    flow.x.array_w[:], flow.f.array_w[:] = guess, residual
    flow.q = kept
    problem.measure(flow.x)
    return False


def solve_with(flow: Flow, c: Array) -> Step:
    """Solve the linear problem whose viscosity is mu(c)."""
    m = flow.problem.law.mu(c)
    if flow.total(np.count_nonzero(~np.isfinite(m)))[0]:
        raise Diverged(
            "DIVERGED_FUNCTION_NANORINF",
            "the viscosity is NaN or infinite at the starting strain rate; check the law's data",
        )
    flow.c = c
    return flow.solve(
        Tangent(m, np.zeros_like(m), c, cold=True), m, flow.f if flow.at_rest else None
    )


def cold_start(flow: Flow, c0: float | None = None) -> Step | None:
    """Solve with a constant c, and scale the solution or its flux to fit the law.

    If a step is returned, `scale_load_part` should follow with it.
    """
    loaded, forced, c = _scales(flow)
    step = solve_with(flow, c if c0 is None else np.full_like(c, c0))
    if not forced:
        _check_work(flow, step)
        flow.advance(step, search(flow, step, 0.01), others=1.0)
        return None
    fnorm, strain = flow.attempt(1.0)
    misfit = _misfit(flow, step, strain.q)
    overshot = loaded and flow.problem.traits.pure and not misfit < 1e3
    flow.accept(step, 1.0, _HUGE if overshot and not fnorm < _HUGE else fnorm, strain)
    if not loaded and flow.flux is not None and 0 < misfit < np.inf:
        # Boundary values alone drive the flow: u is right for any constant viscosity, σ is not.
        flow.flux = Flux(flow.flux.norm * misfit, flow.flux.power * misfit)
    return step if overshot else None


def scale_load_part(flow: Flow, first: Step) -> None:
    """Solve for the part of the first solution that the load drives, and scale that alone."""
    flow.trial.zeroEntries()
    flow.frozen_residual(flow.trial, np.zeros_like(flow.q), flow.work)
    step = flow.solve(first.tangent, first.m0, flow.work)
    flow.x.axpy(-1, flow.d)
    strain = flow.problem.measure(flow.x, flow.d)
    misfit = _misfit(flow, step, strain.q)
    step = dataclasses.replace(step, strain=strain, m0=step.m0 * (misfit if misfit < np.inf else 1))
    try:
        damping = search(flow, step, 0.01)
    except Diverged:  # the boundary values already ask for more strain than the load does
        damping = 1e-100
    flow.advance(step, damping, others=1.0)


def _check_work(flow: Flow, step: Step) -> None:
    """Notice a singular matrix, for which a factorisation returns a vast rigid motion."""
    lifted = flow.problem.lifted
    work, stored = flow.total(
        flow.rhs.array_r[lifted] @ flow.d.array_r[lifted],
        flow.problem.weights @ (step.m0 * step.strain.r),
    )
    if abs(work) > 1e8 * (stored + step.stiffness):
        raise Diverged(
            "DIVERGED_LINEAR_SOLVE",
            "the problem has no solution: no boundary condition holds the unknown against its load",
        )


def _misfit(flow: Flow, step: Step, q: Array) -> float:
    """Return the ratio of the true dissipation to that with the step's viscosity."""
    true, assumed = flow.integral(flow.problem.law.mu(q) * q, step.m0 * q)
    return true / assumed


def typical_c(flow: Flow) -> Array:
    """Return each term's mean of q, weighted by the dissipation, at every point."""
    dissipation = flow.problem.law.mu(flow.q) * flow.q
    return flow.spread(np.maximum(flow.means(flow.q, dissipation), TINY))


def _scales(flow: Flow) -> tuple[bool, bool, Array]:
    """Return whether there is a load, whether the guess is strained, and an estimate of c.

    Let z be 1 at the free unknowns. Then L = |Ω| / ∫|Dz| is the distance to a wall, a load
    f needs a flux of about |f| L, and boundary values force a strain rate of ∫|Du| / |Ω|.
    """
    problem, law = flow.problem, flow.problem.law
    if flow.misses_boundary_values():
        flow.x.array_w[problem.fixed] -= problem.dirichlet_step(flow.f)
        flow.f.array_w[problem.fixed] = 0
        flow.q = problem.measure(flow.x).q
    free = problem.lifted & ~problem.fixed
    nothing = np.zeros_like(flow.q)
    flow.trial.array_w[:] = np.where(problem.lifted, 0, flow.x.array_r)
    if not flow.at_rest:
        flow.frozen_residual(flow.trial, nothing, flow.rhs)
    load = (flow.f if flow.at_rest else flow.rhs).array_r[free]
    resistance = 0.0
    if problem.traits.linear and not problem.traits.pure:
        flow.trial.array_w[free] = 1
        flow.frozen_residual(flow.trial, nothing, flow.work)
        resistance = np.abs(flow.work.array_r[free] - load).sum()
    volumes = (problem.weights[part].sum() for part in law.slices)
    force, resistance, *volume = flow.total(np.abs(load).sum(), resistance, *volumes)

    flow.trial.array_w[:] = free
    slope = flow.means(np.sqrt(problem.measure(flow.x, flow.trial).r))
    length = np.minimum(1 / slope, problem.extents)
    forced = flow.means(np.sqrt(flow.q))
    rate = forced
    if 0 < force < np.inf:
        flux = flow.spread(force * length / np.array(volume))
        driven = _rate_for(flow, flux)
        if resistance:
            driven = np.minimum(driven, force / resistance / length)
        if np.any(driven > FASTEST**0.25):
            # The flux is bounded, so the law has a knee, which is the only scale there is.
            ceiling = law.mu(np.full_like(flux, FASTEST)) * FASTEST**0.5
            knee = _rate_for(flow, np.fmin(flux, ceiling / 2))
            driven = np.where(driven > FASTEST**0.25, knee, driven)
        rate = np.maximum(forced, driven)
    # A term that neither load nor boundary values reach takes the speed of the others.
    speed = np.max(np.nan_to_num(rate * length)) or 1.0
    rate = np.where(rate > 0, rate, speed / length)
    return force > 0, bool(forced.any()), flow.spread(rate**2)


def _rate_for(flow: Flow, flux: Array) -> Array:
    """Return each term's geometric mean of the strain rates that carry the flux."""
    t = np.empty_like(flux)
    for _, part, law in flow.problem.law.pieces():
        t[part] = strain_rate_for(law, flux[part], np.ones_like(flux[part]))
    # Points where the law vanishes or saturates have no say, unless all are such.
    finite = ((t > 10 * SLOWEST) & (t < FASTEST / 10)).astype(float)
    return np.where(flow.means(finite) > 0, np.exp(flow.means(np.log(t), finite)), np.inf)
