"""Steps that cost one residual, on the matrix that is kept.

Each is a step of Anderson's method, which is Broyden's with all the latest steps fitted at once:
those remove what they can of the residual, and a back-solve removes the rest.
"""

from dataclasses import replace

import numpy as np

from ..core.shares import DEFAULT_ERROR, contraction_for
from ..core.state import Evidence, Iterate, Response
from ..numerics import NOISE, Array
from ..numerics.pairs import Pairs
from ..numerics.points import Flux
from ..petsc.runtime import event
from .flow import Flow, limit_of_mu

_KEPT_RESPONSES = 4
"""The verdict finds every row of the residual changed by one of this many steps, as a rule."""


def steps(flow: Flow, at: Iterate, guess: Iterate, goal: float, most: float = np.inf) -> Iterate:
    """Step for as long as that is cheaper than a new matrix. The result need not be measured."""
    ranks, linear, sizes = flow.ranks, flow.linear, flow.problem.fields.sizes
    pairs, responses, shares = Pairs(), list[Response](), list[float]()
    with event("AuxFlowQuasiNewton"):
        while len(shares) < most and (needed := _needed(flow, at, guess, responses, goal)) < 1:
            if shares[1:] and not linear.pays_to_finish((shares[-1] * shares[-2]) ** 0.5, needed):
                break
            fitted, rest = pairs.fit(at.f, ranks)
            d, unsolved = linear.quick_solve(rest, needed)
            if not np.isfinite((new := moved(flow, at, d := fitted + d)).fnorm):
                break
            responses = [*responses, Response(sizes(d), at.f - new.f)][-_KEPT_RESPONSES:]
            left, enough = new.fnorm, at.fnorm / (1 if shares else 2)
            if not (shares or linear.is_exact):
                # Multigrid turns a smooth residual into a rough one, which may be larger
                # though the error has fallen. That is not the fault of the matrix.
                left = min(left, ranks.norm(new.f - unsolved))
            if not left < enough:
                break
            if new.fnorm < enough:  # or a fit would undo it
                pairs = pairs.extended(d, responses[-1].fall, ranks)
            shares, at = [*shares, left / at.fnorm], new
    return at.told(responses=tuple(responses))


def _needed(
    flow: Flow, at: Iterate, guess: Iterate, responses: list[Response], goal: float
) -> float:
    """Return the share of the residual that is to remain, for the whole and for each field."""
    if at.fnorm > goal or not responses:
        return goal / at.fnorm if at.fnorm else np.inf
    fields, step = flow.problem.fields, responses[-1].sizes
    peaks = np.max([fields.sizes(f) for f in (guess.f, *(r.fall for r in responses))], 0)
    left = fields.sizes(at.f * ~flow.problem.multipliers)
    wanted = contraction_for(goal / guess.fnorm) * peaks
    shares = np.fmin(wanted / left, DEFAULT_ERROR * fields.variations(at.x) / step)
    return float(np.min(shares, initial=np.inf, where=step > NOISE * fields.sizes(at.x)))


def moved(flow: Flow, at: Iterate, d: Array) -> Iterate:
    """Return x + d, with its Dirichlet values and in its box. d becomes that very change."""
    d[flow.problem.fixed] = -flow.problem.boundary_defect(at.f)
    if (x := flow.box.clip(end := at.x + d)) is not end:
        d[:] = x - at.x
    return flow.point(x)


def has_stalled(flow: Flow, at: Iterate, goal: float) -> bool:
    """Tell whether the steps to an iterate have ended in round-off, short of the goal."""
    if not (responses := at.evidence.responses) or at.fnorm <= goal:
        return False
    return bool(np.all(responses[-1].sizes <= NOISE * flow.problem.fields.sizes(at.x)))


def finished(flow: Flow, origin: Iterate, at: Iterate, goal: float) -> Iterate:
    """Return the end of some steps as one iterate. At the goal, the flux is in equilibrium."""
    at, responses, flux = flow.measured(at), at.evidence.responses, None
    if at.fnorm <= goal:
        mu = limit_of_mu(at)
        flux = Flux(mu * np.sqrt(at.q), mu * at.q)
    error, before = responses[-1].sizes if responses else None, origin.evidence
    if has_stalled(flow, at, goal):  # the verdict must see how small the last was
        norm, change = 0.0, responses[-1].sizes
    else:
        norm = max(flow.ranks.norm(d := at.x - origin.x), before.step_norm)
        change = np.maximum(flow.problem.fields.sizes(d), before.change if origin.flux else 0)
    evidence = Evidence(1.0, norm, change, 0.0, at.fnorm, error, responses, before.measures)
    evidence = evidence._replace(method="quasi-Newton")
    return replace(at, flux=flux, evidence=evidence, floors=origin.floors, defect=origin.defect)
