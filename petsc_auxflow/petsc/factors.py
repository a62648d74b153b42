"""The factorisations inside a preconditioner: clear their failures, and give MUMPS more room."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from ..numerics.points import Ranks
from . import native
from .runtime import has_entries, with_options

T = TypeVar("T")
FACTORISATIONS = ("lu", "cholesky")

_WORKSPACE, _WORKSPACE_ERRORS = 14, (-8, -9, -11, -12, -14, -15, -17, -20)
"""The number of MUMPS's control of its workspace, and the values of INFOG(1) that it mends."""
_MOST_WORKSPACE, _LEAST_WORKSPACE = 50000, 50
"""Percentages of MUMPS's own estimate. Each retry takes four times as much as the last."""
_ICNTLS, _CNTLS = sorted(set(range(1, 39)) - {5, 9, 18, 19, 20, 21, 26, 30}), (1, 2, 3, 4, 5, 7)
"""The controls that are a user's to set, and not PETSc's."""


def with_workspace(ksp: PETSc.KSP, solve: Callable[[], T]) -> T:
    """Solve, and do so again while MUMPS only lacks room for its pivoting."""
    result = solve()
    while ksp.getConvergedReason() < 0 and (pc := starved(ksp.getPC())):
        own = pc.getFactorMatrix().getMumpsIcntl(_WORKSPACE)
        if (percent := 4 * max(own, _LEAST_WORKSPACE)) > _MOST_WORKSPACE:
            break
        if pc.getAttr("auxflow_workspace") is None:
            pc.setAttr("auxflow_workspace", own)
            ksp.setAttr("auxflow_enlarged", True)
        # A new factor reads its options, and these would override a value that was set on it.
        more = {f"mat_mumps_icntl_{_WORKSPACE}": str(percent)}
        with with_options(pc.getOptionsPrefix(), more, override=True):
            forget(ksp)
            result = solve()
    return result


def holds_nan(matrix: PETSc.Mat) -> bool:
    """Tell whether an assembled matrix has an entry that is not finite.

    MUMPS would delay every pivot of such a matrix, and then ask for more workspace.
    """
    if not has_entries(matrix):
        return False
    ones, sums = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, sums)
    found = Ranks(matrix.comm.tompi4py()).any(~np.isfinite(sums.array_r))
    ones.destroy(), sums.destroy()
    return found


def allow_null_pivots(pc: PETSc.PC) -> None:
    """Tell MUMPS that the matrix is singular. Or luck decides whether its last pivot serves."""
    if _is_mumps(pc):
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(24, 1)


def restore_workspace(ksp: PETSc.KSP) -> None:
    """Put back what the user had set, once a nonlinear solve is over."""
    if ksp.getAttr("auxflow_enlarged"):
        ksp.setAttr("auxflow_enlarged", None)
        for pc in filter(None, (*nested(ksp.getPC()), ksp.getAttr("auxflow_ldlt"))):
            if (own := pc.getAttr("auxflow_workspace")) is not None:
                pc.getFactorMatrix().setMumpsIcntl(_WORKSPACE, own)
                pc.setAttr("auxflow_workspace", None)


def forget(ksp: PETSc.KSP) -> None:
    """Clear a failure, which a factor would keep for every later matrix."""
    for pc in list(nested(ksp.getPC())):
        kind = pc.getType() if pc.getFailedReason() else None
        if kind and _is_mumps(pc):
            _renew(pc)
        elif kind in (*FACTORISATIONS, "ilu", "icc"):
            native.call("MatFactorClearError", pc.getFactorMatrix())
        elif kind in ("bjacobi", "asm"):
            for block in pc.getASMSubKSP() if kind == "asm" else pc.getBJacobiSubKSP():
                forget(block)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def _renew(pc: PETSc.PC) -> None:
    """MUMPS refuses all work after a failure, so make a new factor with the old one's controls."""
    old, operators = pc.getFactorMatrix(), pc.getOperators()
    integers, reals = [*map(old.getMumpsIcntl, _ICNTLS)], [*map(old.getMumpsCntl, _CNTLS)]
    pc.reset()
    pc.setOperators(*operators)
    pc.setFactorSetUpSolverType()
    for number, integer in zip(_ICNTLS, integers, strict=True):
        pc.getFactorMatrix().setMumpsIcntl(number, integer)
    for number, real in zip(_CNTLS, reals, strict=True):
        pc.getFactorMatrix().setMumpsCntl(number, real)


def starved(pc: PETSc.PC) -> PETSc.PC | None:
    """Return a factorisation that has failed for want of workspace, if there is one."""
    failed = (inner for inner in nested(pc) if _is_mumps(inner) and inner.getFailedReason())
    short = (a for a in failed if a.getFactorMatrix().getMumpsInfog(1) in _WORKSPACE_ERRORS)
    return next(short, None)


def _is_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() in FACTORISATIONS and pc.getFactorSolverType() == "mumps"


def nested(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """Yield a preconditioner that has been set up, and those inside it."""
    yield pc
    kind = pc.getType()
    if kind == "fieldsplit":
        for ksp in pc.getFieldSplitSubKSP():
            yield from nested(ksp.getPC())
    elif kind in ("mg", "gamg"):
        for level in range(pc.getMGLevels()):
            yield from nested(pc.getMGSmoother(level).getPC())
    elif kind == "python" and isinstance(
        inner := getattr(pc.getPythonContext(), "pc", 0), PETSc.PC
    ):
        yield from nested(inner)
