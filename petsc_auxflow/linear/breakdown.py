"""Why a linear solve has failed, or one of PETSc's solvers around it."""

import numpy as np
from petsc4py import PETSc

from ..core.step import Linearisation
from ..numerics import TINY
from ..petsc.factors import forget, nested, starved
from ..petsc.reasons import Diverged, Reason, name_of

_Failed = PETSc.PC.FailedReason
_CAUSES = {
    Reason.DIVERGED_MAX_IT: "it had not converged after the {steps} steps of -snes_max_it",
    Reason.DIVERGED_DTOL: "its residual grew by more than -snes_divergence_tolerance",
    Reason.DIVERGED_LINE_SEARCH: "no multiple of its step reduced the residual",
    Reason.DIVERGED_LOCAL_MIN: "it reached a minimum of the residual that is not zero",
    Reason.DIVERGED_FUNCTION_DOMAIN: "your function reported an error of its domain",
    Reason.DIVERGED_FUNCTION_NANORINF: "the residual was NaN or infinite after {steps} steps",
}


def failure_of_newton(ksp: PETSc.KSP, reason: int, steps: int) -> Diverged:
    """Say why one of PETSc's solvers has failed, and leave its KSP fit for the next."""
    if reason != Reason.DIVERGED_LINEAR_SOLVE:
        cause = _CAUSES.get(reason, f"it ended with {name_of(reason)}")
        return Diverged(reason, cause.format(steps=steps))
    cause = failure_of(ksp)
    forget(ksp)
    return Diverged(reason, cause)


def explain(ksp: PETSc.KSP, given: Linearisation, holds_nan: bool) -> str:
    """Name the cause of a failed solve with the complement."""
    ranks = given.at.points.ranks
    faults = ~np.isfinite(given.m + given.k), abs(given.m) < TINY
    undefined, vanishing, count = ranks.total(*map(np.count_nonzero, faults), given.m.size)
    if undefined:
        return (
            f"at {undefined:.0f} of {count:.0f} points, the law is not finite at the strain rate "
            "that the flux asks for; the load may be more than it carries"
        )
    if holds_nan:
        return (
            "the matrix holds NaN or infinity, though the residual does not: some term has no "
            "derivative at this iterate, or a callback wrote them"
        )
    if vanishing and not starved(ksp.getPC()):
        return (
            f"the viscosity vanishes or underflows at {vanishing:.0f} of {count:.0f} points, so "
            "the matrix is singular; give a guess at which the law is positive"
        )
    return failure_of(ksp)


def failure_of(ksp: PETSc.KSP) -> str:
    """Say what a linear solver itself knows of its failure."""
    if starved(ksp.getPC()):
        return "MUMPS ran out of workspace, also with a far larger -mat_mumps_icntl_14"
    if (reason := ksp.getConvergedReason()) >= 0:
        return "the linear solver returned NaN or infinity"
    pivots = (_Failed.FACTOR_NUMERIC_ZEROPIVOT, _Failed.FACTOR_STRUCT_ZEROPIVOT)
    singular = any(pc.getFailedReason() in pivots for pc in nested(ksp.getPC()))
    cause = f"the linear solver failed with {name_of(reason, PETSc.KSP.ConvergedReason)}"
    return cause + ", on a zero pivot: the matrix is singular" * singular
