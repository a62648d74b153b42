"""Where no law is lifted, PETSc's solver goes first, as it would run without AuxFlow.

It has the user's iterates, its own test and its own cost. Only if it fails does the plan follow.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.box import Box
from ..core.history import Contact
from ..core.problem import FrontEnd
from ..core.shares import OVERSHOOT
from ..linear.breakdown import failure_of_newton
from ..numerics import Array
from ..petsc import factors, ldlt, limits, members, native
from ..petsc.bounds import GivenBounds
from ..petsc.composition import has_left_npc, use_forms
from ..petsc.inner import Inner
from ..petsc.members import Counts
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import as_vec
from .verdict.best import Best
from .verdict.boundary import hold_boundary_values

Watch = Callable[[int, float], None]
"""Takes the number and the residual norm of each iterate, once that has been tested."""
_TOLD_TO_STOP = (Reason.DIVERGED_FUNCTION_COUNT, -12)
"""The second is SNES_DIVERGED_USER, for which petsc4py 3.25 has no name."""
_ZERO = 1e-8
"""By default, vinewtonrsls takes an unknown this near a bound to be on it, in any units."""
_WHOLE = ("mg", "fieldsplit", "python", "bddc")
"""These preconditioners are made for all of the unknowns."""


class Attempt(NamedTuple):
    """How PETSc's solver has ended."""

    steps: int
    """-1 if the guess had no residual to show."""
    best: Best
    failure: Diverged | None = None
    onwards: Array | None = None
    """Where the same method should go on, if it was only interrupted."""
    is_end: bool = False
    """Whether the SNES is to be left as it is."""
    contact: Contact | None = None


def is_petscs(front_end: FrontEnd, snes: PETSc.SNES, bounds: GivenBounds | None) -> bool:
    """Tell whether PETSc's solver goes first."""
    if front_end.has_own_steps(snes, bounds is not None):
        return False
    return bounds is None or suits_petscs_solvers(snes)


def suits_petscs_solvers(snes: PETSc.SNES) -> bool:
    """Tell whether the user's linear solver can work on what those for bounds make of a matrix."""
    native.set_up_matrices_once(snes)
    kinds = (matrix.getType()[3:] for matrix in snes.getJacobian()[:2])
    is_stored = all(kind in ("aij", "dense") for kind in kinds)
    return is_stored and ldlt.users_pc(snes.getKSP()).getType() not in _WHOLE


def petscs_attempt(box: Box, diagnose: Watch, is_trial: bool) -> Attempt:
    """Run newtonls or vinewtonrsls from the SNES's guess. A trial need not have their iterates."""
    snes, ksp, x = box.problem.snes, box.problem.ksp, box.problem.layout
    last, tested, first = Attempt(-1, Best(box.problem.stage.guess)), 0, 0.0

    def watch(iteration: int, fnorm: float) -> None:
        nonlocal last, tested, first
        tested, first = snes.getConvergedReason(), first or fnorm
        last = Attempt(iteration, last.best.after(x.array_r.copy(), x.norm(), fnorm))
        diagnose(iteration, fnorm)

    use_forms(ksp, None)
    native.set_up_matrices_once(snes)
    try:
        with limits.petscs_limit(snes), nullcontext() if box else members.watching(snes, watch):
            if box:
                _vinewtonrsls(box, watch, is_trial)
            else:
                members.invoke(members.newtonls().solve, snes)
        if snes.getConvergedReason() < 0:
            last = _failed(box, last, tested)
        else:
            onwards = _unfinished(box, first)
            last = last._replace(onwards=onwards, is_end=onwards is None)
    finally:
        if native.has_operators(ksp.getPC()) and ksp.getOperators()[0].getSize()[0] != x.getSize():
            ksp.reset()  # it was left with the rows that no bound holds
    return last._replace(contact=box.contact(_landed(box), snes.getFunction()[0].array_r))


def _vinewtonrsls(box: Box, watch: Watch, is_trial: bool) -> None:
    """That type keeps data of its own, so it cannot run on the user's SNES as newtonls does."""
    snes, ksp, x = box.problem.snes, box.problem.ksp, box.problem.layout
    earlier, has_own_test = snes.getLinearSolveIterations(), members.has_own_test(snes)

    def report(own: PETSc.SNES) -> None:
        ours, theirs = members.of(own, Counts), members.of(snes, Counts)
        theirs.iter, theirs.linear_its = ours.iter, earlier + ours.linear_its
        theirs.norm, theirs.xnorm, theirs.ynorm = ours.norm, ours.xnorm, ours.ynorm
        own.getSolutionUpdate().copy(snes.getSolutionUpdate())

    def test(own: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Do on the user's SNES what PETSc does after a step."""
        report(own)
        xnorm, ynorm, fnorm = norms
        snes.logConvergenceHistory(fnorm, ksp.getIterationNumber() * (iteration > 0))
        # The default test for bounds looks neither at the step nor for divergence.
        snes.converged(iteration, xnorm * has_own_test, ynorm, fnorm)
        if snes.getConvergedReason() == Reason.DIVERGED_DTOL and not has_own_test:
            snes.setConvergedReason(Reason.ITERATING)
        watch(iteration, fnorm)
        snes.monitor(iteration, fnorm)
        return int(snes.getConvergedReason())

    def jacobian(own: PETSc.SNES, at: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        with as_vec(at, box.just_inside(at.array_r)) as inside:
            inner.jacobian(own, inside, A, P)

    inner, named = Inner(snes, "vinewtonrsls", test), limits.named(snes).items()
    inner.bound(box.given or (), {key: v for key, v in named if key.startswith("snes_vi_")})
    if is_trial:
        inner.own.setJacobian(jacobian, *snes.getJacobian()[:2])
    with inner.lent(has_users_search=True, has_users_ksp=True) as own:
        own.solve(None, x)
        report(own)
        snes.setConvergedReason(own.getConvergedReason())


def _landed(box: Box) -> Array:
    """Return the answer with those unknowns on their bounds that the solver has taken to be."""
    snes, x = box.problem.snes, box.problem.layout.array_r
    reach = float(limits.named(snes).get("snes_vi_zero_tolerance", _ZERO))
    return box.landed(x, snes.getFunction()[0].array_r, reach) if box else x


def _unfinished(box: Box, first_fnorm: float) -> Array | None:
    """Return where to go on, if an answer that has passed the test breaks its constraints."""
    problem, snes, x = box.problem, box.problem.snes, box.problem.layout
    exact, fields = hold_boundary_values(box), problem.fields
    if box and exact is None:  # in small units, a gap that is hidden can be a share of the range
        gaps, ranges = fields.sizes(_landed(box) - x.array_r), fields.variations(x.array_r)
        return None if np.all(gaps <= OVERSHOOT * ranges) else x.array_r.copy()
    if box or exact is None:
        return exact
    # Let the other rows follow the exact boundary values, by a solve with the last matrix.
    (rtol, atol, *_), f = snes.getTolerances(), snes.getFunction()[0]
    goal, x.array_w[:] = max(rtol * first_fnorm, atol, snes.getFunctionNorm()), exact
    snes.computeFunction(x, f)
    with as_vec(x, 0.0) as d:
        problem.ksp.solve(f, d)
        x.array_w[:] = np.where(problem.fixed, exact, exact - d.array_r)
    snes.computeFunction(x, f)
    return None if f.norm() <= goal else exact


def _failed(box: Box, last: Attempt, tested: int) -> Attempt:
    snes, ksp, x = box.problem.snes, box.problem.ksp, box.problem.layout
    is_at_limit = (reason := snes.getConvergedReason()) == Reason.DIVERGED_MAX_IT
    is_sound = is_at_limit and not box.problem.ranks.any(last.best.x != x.array_r)
    is_starved = reason == Reason.DIVERGED_LINEAR_SOLVE and factors.starved(ksp.getPC())
    failure = failure_of_newton(ksp, reason, snes.getIterationNumber())
    if is_at_limit:
        failure.final = limits.is_set(snes, "snes_max_it")
    else:  # the user's own test may have ended the solve
        failure.final = reason in _TOLD_TO_STOP or tested == reason != Reason.DIVERGED_DTOL
    # With a limit of one step, the user's own loop does the iterating.
    is_end = failure.final and is_at_limit and (is_sound or last.steps == 1)
    onwards = x.array_r.copy() if (is_sound or is_starved) and not failure.final else None
    return Attempt(*last[:2], failure, onwards, is_end or has_left_npc(snes))
