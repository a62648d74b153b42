"""Why a linear solve failed, and the one failure that more memory mends."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from ..errors import Diverged
from ..frontends.protocol import Linearisation
from ..numerics import TINY, Array

T = TypeVar("T")
FACTORISATIONS = ("lu", "cholesky")
_KSP_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIV")}
_Failed = PETSc.PC.FailedReason

_WORKSPACE_ERRORS = (-8, -9, -11, -12, -14, -15, -17, -20)
"""The values of MUMPS's INFOG(1) that a larger ICNTL(14) mends."""
_MOST_WORKSPACE, _LEAST_WORKSPACE = 50000, 50
"""Percentages of MUMPS's own estimate. Each retry takes four times as much as the last."""


def with_workspace(ksp: PETSc.KSP, solve: Callable[[], T]) -> T:
    """Solve, and do so again while MUMPS only lacks room for its pivoting."""
    result, database = solve(), PETSc.Options()
    while ksp.getConvergedReason() < 0 and (pc := next(_starved(ksp.getPC()), None)):
        percent = 4 * max(pc.getFactorMatrix().getMumpsIcntl(14), _LEAST_WORKSPACE)
        if percent > _MOST_WORKSPACE:
            break
        # A new factor reads its options, and these would override a value that was set on it.
        name = f"{pc.getOptionsPrefix() or ''}mat_mumps_icntl_14"
        given = database.getAll().get(name)
        database[name] = percent
        try:
            forget(ksp)
            result = solve()
        finally:
            del database[name]
            if given is not None:
                database[name] = given
                database.getString(name)  # it was used
    return result


def forget(ksp: PETSc.KSP) -> None:
    """Clear a failure, which a factor would keep for every later matrix."""
    for pc in list(nested(ksp.getPC())):
        if pc.getType() in FACTORISATIONS and pc.getFailedReason():
            operators = pc.getOperators()
            pc.reset()
            pc.setOperators(*operators)
        pc.setFailedReason(_Failed.NOERROR)


def explain(ksp: PETSc.KSP, linearisation: Linearisation, row_sums: Array) -> Diverged:
    """Name the cause of a failed solve."""
    ranks, reason = linearisation.at.points.ranks, ksp.getConvergedReason()
    vanishing, count = ranks.total(
        np.count_nonzero(abs(linearisation.m) < TINY), linearisation.m.size
    )
    if ranks.any(~np.isfinite(row_sums)):
        cause = (
            "the matrix holds NaN or infinity, though the residual does not: some term has no "
            "derivative at this iterate, or a callback wrote them"
        )
    elif next(_starved(ksp.getPC()), None):
        cause = "MUMPS ran out of workspace, also with a far larger -mat_mumps_icntl_14"
    elif reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        cause = "the linear solver failed with DIVERGED_MAX_IT"
        return Diverged("DIVERGED_LINEAR_SOLVE", cause, limit=True)
    elif vanishing:
        cause = (
            f"the viscosity vanishes or underflows at {vanishing:.0f} of {count:.0f} points, so "
            "the matrix is singular; give a guess at which the law is positive"
        )
    elif reason < 0:
        cause = f"the linear solver failed with {_KSP_REASONS.get(reason, reason)}"
        pivots = (_Failed.FACTOR_NUMERIC_ZEROPIVOT, _Failed.FACTOR_STRUCT_ZEROPIVOT)
        if any(pc.getFailedReason() in pivots for pc in nested(ksp.getPC())):
            cause += ", on a zero pivot: the matrix is singular"
    else:
        cause = "the linear solver returned NaN or infinity"
    return Diverged("DIVERGED_LINEAR_SOLVE", cause)


def _starved(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    for inner in nested(pc):
        mumps = inner.getType() in FACTORISATIONS and inner.getFactorSolverType() == "mumps"
        failed = mumps and inner.getFailedReason()
        if failed and inner.getFactorMatrix().getMumpsInfog(1) in _WORKSPACE_ERRORS:
            yield inner


def nested(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """Yield a preconditioner that has been set up, and those inside it that may factorise."""
    yield pc
    kind = pc.getType()
    if kind == "fieldsplit":
        for ksp in pc.getFieldSplitSubKSP():
            yield from nested(ksp.getPC())
    elif kind in ("mg", "gamg") and pc.getMGLevels():
        yield from nested(pc.getMGCoarseSolve().getPC())
    elif kind == "python" and isinstance(
        inner := getattr(pc.getPythonContext(), "pc", 0), PETSc.PC
    ):
        yield from nested(inner)
