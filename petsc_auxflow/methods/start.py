"""The cold start of docs/theory.md."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.state import Iterate, State
from ..core.step import NO_STEP, Linearisation, Step, Strain
from ..numerics import HALF_DIGITS, Array, Mask
from ..numerics.pointlaw import LAW_ROUND_OFF
from ..numerics.points import Flux
from ..petsc.reasons import Diverged, Reason
from .floor import floor_under
from .flow import Flow, finite, require_finite
from .scales import drive_of, is_strained, levelled, starting_c, viscous_rate
from .search import search, search_or_not

_MISLEADING = 1e4
"""A guess whose stress is wrong by this factor costs more steps than a cold start does, and a
first solution that dissipates so many times too much is worth a back-solve."""
_SOLVED = HALF_DIGITS**0.5
"""A balance that holds within this share is no chance: it is that of a solution."""
_SEARCH_TOLERANCE = 0.01
"""The first step's length is the solution's scale, so its search is a close one."""


def cold_origin(flow: Flow, guess: Iterate) -> State | None:
    """Step 1. Return the state to start cold from, or None if the guess is worth keeping."""
    if guess.load is not None and np.isfinite(guess.fnorm):
        return guess
    problem, first = flow.problem, guess.points.law.slices[0]
    free, moving = problem.lifted & ~problem.fixed, is_strained(flow, guess)[first]
    w, q = guess.points.weights[first], guess.q[first][moving]
    mu = guess.points.law.mu(guess.q)[first][moving]
    motion = (guess.x - problem.fields.levelled(guess.x, problem.fixed))[free]
    shaped, beyond_pole, strained, imbalance, power, stress, volume = flow.ranks.total(
        np.count_nonzero(uneven(flow, guess.x, free)),
        np.count_nonzero(mu < 0),
        np.count_nonzero(moving),
        motion @ guess.f[free],
        w[moving] @ (mu * q),
        w[moving] @ (mu * np.sqrt(q)),
        w.sum(),
    )
    if not shaped or not strained:
        return with_boundary_values(flow, guess)
    most_imbalance = _SOLVED * abs(power) if beyond_pole else power / 2
    if abs(imbalance) <= most_imbalance < np.inf and np.isfinite(guess.fnorm):
        return None
    if beyond_pole or not np.isfinite(guess.fnorm):
        return levelled(flow, with_boundary_values(flow, guess))
    if not problem.traits.pure:  # there may be several solutions, and then the guess chooses one
        return None
    # The guess is far out of balance. It is kept if its flux has about the size of the data's.
    level = levelled(flow, with_boundary_values(flow, guess))
    drive = drive_of(flow, level)
    c = starting_c(level.points, drive)
    ratio = stress / volume / level.points.means(level.points.law.mu(c) * np.sqrt(c))[0]
    driven = drive.force > 0 or drive.forced.any()
    misleads = not driven or ratio < 1 / _MISLEADING or ratio > _MISLEADING
    return level if misleads and guess.points.is_monotone() else None


def uneven(flow: Flow, x: Array, rows: Mask) -> Mask:
    """Mark those among some rows that differ from their component's mean by more than round-off."""
    shape = (x - flow.problem.fields.levelled(x, rows))[rows]
    return abs(shape) > LAW_ROUND_OFF * abs(x[rows])


def without_shape(flow: Flow, guess: Iterate) -> Iterate | None:
    """Return a guess with its lifted fields levelled, or None if they have no shape to lose."""
    problem = flow.problem
    if not (
        problem.terms and flow.ranks.any(uneven(flow, guess.x, problem.lifted & ~problem.fixed))
    ):
        return None
    return flow.iterate(levelled(flow, with_boundary_values(flow, flow.measured(guess))))


def with_boundary_values(flow: Flow, guess: Iterate) -> State:
    """Return the guess with its Dirichlet values, which pre_apply_bcs=False leaves out."""
    if not flow.ranks.any(flow.problem.boundary_defect(guess.f)):
        return guess
    x = flow.problem.with_boundary_values(guess.x, guess.f)
    return replace(flow.problem.measure(x)[0], defect=guess.defect)


def cold_start(
    flow: Flow, origin: State, c0: float | None = None, floored: bool = False, lagged: bool = False
) -> Iterate:
    """Steps 2 to 4. Estimate a constant c, solve with it, and scale the solution or its flux."""
    problem, origin = flow.problem, origin.floored(None)
    drive, bare = drive_of(flow, origin), origin.points
    c = starting_c(origin.points, drive) if c0 is None else np.full_like(origin.q, c0)
    if floored:
        origin = origin.floored(floor_under(flow, origin, origin.points.means(np.sqrt(c))))
    if floored and flow.linear.is_constrained:  # a pressure may carry most of the load
        step = _solve_for_flux(flow, origin, c, lagged)
        rates = viscous_rate(bare, bare.means(step.m0 * np.sqrt(step.strain.r)))
        rates = np.fmax(np.fmin(rates, bare.means(np.sqrt(c))), drive.forced)
        origin, better = origin.floored(floor_under(flow, origin, rates)), bare.spread(rates**2)
        step = replace(step, origin=origin)
        change = bare.means(np.log(origin.points.law.mu(better) / step.m0))
        if np.any(abs(change) > -np.log(HALF_DIGITS)):
            step = solve_with(flow, origin, better, lagged, rough=True)
    else:
        step = solve_with(flow, origin, c, lagged, rough=True)
    # A source in a constraint forces a motion, as boundary values do.
    constraints = ~problem.lifted if problem.traits.has_energy else problem.multipliers
    has_source = not drive.forced.any() and flow.ranks.any(step.residual[constraints])
    if not (drive.forced.any() or has_source):
        return scale_solution(flow, step)
    iterate = flow.attempt(step, step.linearisation.c, 1.0)
    if not drive.force > 0:
        return scale_flux(finite(iterate), step.m0)
    if problem.traits.pure and (has_source or not misfit(iterate, step.m0) < _MISLEADING):
        return scale_load_part(flow, iterate, step)
    return finite(iterate)


def _solve_for_flux(flow: Flow, origin: State, c: Array, lagged: bool) -> Step:
    """A factor can lose mu(c) beside the constraint. Any other constant viscosity has that flux.

    But the flux of a forced motion grows with it, so it must not exceed the law's at that motion.
    """
    if not flow.linear.is_direct:
        return solve_with(flow, origin, c, lagged, rough=True)
    with suppress(Diverged):
        step = solve_with(flow, origin, c, lagged, rough=True)
        left, load = (
            flow.ranks.norm(np.where(flow.problem.lifted, f, 0))
            for f in (step.unsolved, step.residual)
        )
        if not left > load > 0:
            return step
    points = (origin := origin.floored(None)).points
    step = solve_with(flow, origin, np.ones_like(c), lagged, rough=True)
    reached = points.spread(points.means(np.sqrt(step.strain.q_along(1))) ** 2)
    is_too_stiff = np.any(points.means(points.law.mu(reached)) < points.means(step.m0))
    return solve_with(flow, origin, reached, lagged, rough=True) if is_too_stiff else step


def solve_with(
    flow: Flow, origin: State, c: Array, lagged: bool = False, rough: bool = False
) -> Step:
    """Step 3. Solve the linear problem whose viscosity is mu(c)."""
    m = origin.points.law.mu(c)
    if flow.ranks.any(~np.isfinite(m)):
        raise Diverged(
            Reason.DIVERGED_FUNCTION_NANORINF,
            "the viscosity is NaN or infinite at the starting strain rate; check the law's data",
        )
    linearisation = replace(Linearisation.frozen(origin, m), c=c, cold=True, lagged=lagged)
    residual = origin.load
    if residual is None:
        residual = flow.problem.frozen_residual(origin.x, linearisation)
    require_finite(flow.ranks.norm(residual))
    return flow.solve(linearisation, m, residual, flow.linear.tolerance() if rough else None)


def scale_solution(flow: Flow, step: Step) -> Iterate:
    """Step 4, under a load alone. Take the multiple λδu that has the least energy."""
    problem, origin = flow.problem, step.origin
    work, stored = flow.ranks.total(
        step.residual[problem.lifted] @ step.d[problem.lifted],
        origin.points.weights @ (step.m0 * step.strain.r),
    )
    if HALF_DIGITS * abs(work) > stored + abs(step.stiffness):  # only a zero pivot parts them so
        unsolved = flow.linear.back_solve(step.residual).unsolved
        if flow.ranks.norm(unsolved) <= _SOLVED * flow.ranks.norm(step.residual):
            # A pressure carries all of the load, and the motion is round-off.
            return flow.advance(step, step.linearisation.c)
        raise Diverged(
            Reason.DIVERGED_LINEAR_SOLVE,
            "the matrix is singular: no boundary condition holds the unknown against its load",
        )
    damping = search_or_not(step, problem.traits, tolerance=_SEARCH_TOLERANCE)
    return flow.advance(step, step.linearisation.c, damping, others=1.0)


def scale_flux(iterate: Iterate, m: Array) -> Iterate:
    """Step 4, under boundary values alone. u is right for any constant viscosity, but σ is not."""
    factor, flux = misfit(iterate, m), iterate.flux
    if flux is None or not 0 < factor < np.inf:
        return iterate
    return replace(iterate, flux=Flux(flux.norm * factor, flux.power * factor))


def scale_load_part(flow: Flow, iterate: Iterate, first: Step) -> Iterate:
    """Step 4, under both. Solve for the part of u that the load drives, and scale that alone."""
    load = flow.frozen_residual(iterate, np.zeros_like(iterate.q), np.zeros_like(iterate.x))
    load = np.where(flow.problem.lifted, load, 0)
    d, unsolved = flow.linear.back_solve(np.where(flow.linear.restraint.held, 0, load), HALF_DIGITS)
    unloaded, e = flow.problem.measure(iterate.x - d, d)
    unloaded = unloaded.like(iterate)
    factor, strain = misfit(unloaded, first.m0), Strain.of(unloaded, e)
    m0, norm = first.m0 * (factor if factor < np.inf else 1), flow.ranks.norm(d)
    step = Step(unloaded, first.linearisation, m0, load, d, norm, strain, 0.0, unsolved, iterate)
    try:
        damping = search(step, _SEARCH_TOLERANCE)
    except Diverged:  # the boundary values already ask for more strain than the load does
        damping = NO_STEP
    return flow.advance(step, iterate.c, damping, others=1.0)


def misfit(at: State, m: Array) -> float:
    """Return ∫ mu(q) q / ∫ m q: the true dissipation over that with the viscosity m."""
    true, assumed = at.points.integral(at.points.law.mu(at.q) * at.q, m * at.q)
    return true / assumed
