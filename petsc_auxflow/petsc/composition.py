"""AuxFlow among PETSc's other solvers: what it refuses, applies, takes over and hands back."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..errors import NOT_CONVERGED, AuxFlowError
from ..numerics import Array
from ..numerics.points import Ranks
from . import factors, ldlt, members, native
from .members import Operations
from .reasons import Reason
from .runtime import as_vec

_GALERKIN_BOTH = 0
"""PC_MG_GALERKIN_BOTH"""


def has_left_npc(snes: PETSc.SNES) -> bool:
    """Tell whether a nonlinear preconditioner replaces the residual."""
    return bool(snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT)


def refuse_unsupported(snes: PETSc.SNES) -> None:
    """Raise an error for a feature that would change the answer, and that our own steps lack."""
    if has_left_npc(snes):
        raise AuxFlowError(
            "AuxFlow cannot use a left nonlinear preconditioner, whose residual has no "
            "viscosity; use -snes_npc_side right."
        )


@contextmanager
def borrowed(snes: PETSc.SNES) -> Iterator[None]:
    """Let methods fail without an error, since others follow; and put the user's flags back."""
    ksp = snes.getKSP()
    strict, strict_ksp = snes.getErrorIfNotConverged(), ksp.getErrorIfNotConverged()
    reused = native.reuses_preconditioner(ksp)
    snes.setErrorIfNotConverged(False)
    ksp.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        ldlt.stand_down(ksp)
        snes.setErrorIfNotConverged(strict)
        ksp.setErrorIfNotConverged(strict_ksp)
        ksp.getPC().setReusePreconditioner(reused)
    factors.restore_workspace(ksp)
    if strict_ksp and snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE:
        raise PETSc.Error(NOT_CONVERGED)


def has_hooks(snes: PETSc.SNES) -> bool:
    """Tell whether a function of the user's is to see each step, and may change it or the data."""
    return bool(members.of(snes, Operations).update) or _has_checks(snes.getLineSearch())


def intervene(snes: PETSc.SNES) -> bool:
    """Run the user's update function and nonlinear preconditioner. Tell whether x moved."""
    x, update = snes.getSolution(), members.of(snes, Operations).update
    if not (update or snes.hasNPC()):
        return False
    before = x.array_r.copy()
    if update:
        members.invoke(update, snes, snes.getIterationNumber())
    if snes.hasNPC():
        _precondition(snes, x)
    return Ranks(x.comm.tompi4py()).any(x.array_r != before)


def _precondition(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    """Apply the nonlinear preconditioner to x. Where it fails, x stays as it is."""
    before, npc = x.array_r.copy(), snes.getNPC()
    npc.solve(snes.getRhs() or None, x)
    failed = npc.getConvergedReason() < 0 and npc.getConvergedReason() != Reason.DIVERGED_MAX_IT
    if failed or not x.norm() < float("inf"):
        x.array_w[:] = before


def checked(snes: PETSc.SNES, end: Array) -> Array | None:
    """Show a step to the checks of the user's line search. Return its end if they change that."""
    search, x, y = snes.getLineSearch(), snes.getSolution(), snes.getSolutionUpdate()
    if not _has_checks(search):
        return None
    before, step, result = (ctypes.c_bool() for _ in range(3))
    y.array_w[:] = x.array_r - end
    native.call("SNESLineSearchSetLambda", search, native.Real(1))
    native.call("SNESLineSearchPreCheck", search, x, y, ctypes.byref(before))
    with as_vec(x, x.array_r - y.array_r) as w:
        native.call("SNESLineSearchPostCheck", search, x, y, w, *map(ctypes.byref, (step, result)))
        end = w.array_r.copy() if result else x.array_r - y.array_r
    return end if before or step or result else None


def _has_checks(search: PETSc.SNESLineSearch) -> bool:
    getters = "SNESLineSearchGetPreCheck", "SNESLineSearchGetPostCheck"
    return any(native.get(getter, search, native.Pointer, None) for getter in getters)


def use_forms(ksp: PETSc.KSP, forms: object) -> None:
    """Have a preconditioner start anew if it has made operators from other forms than these.

    None stands for the user's own. The KSP has their PC afterwards.
    """
    ldlt.stand_down(ksp)
    if ksp.getAttr("auxflow_forms") is forms:
        return
    ksp.setAttr("auxflow_forms", forms)
    used = ksp.getConvergedReason() and native.has_operators(ksp.getPC())
    readers = [*filter(_reads_forms, factors.nested(ksp.getPC()))] if used else []
    for context in (pc.getPythonContext() for pc in readers if pc.getType() == "python"):
        context.initialized = False  # as Firedrake's PCBase has it, with the hooks that it keeps
        vars(context).pop("setup_hooks", None)
    if readers:
        ksp.reset()


def coarsen_by_products(ksp: PETSc.KSP) -> None:
    """Have geometric multigrid make its levels from S, and not from the user's Jacobian on them."""
    if ksp.getPC().getType() == "mg" and _reads_forms(ksp.getPC()):
        if ksp.getConvergedReason():  # it has levels already
            ksp.reset()
        native.call("PCMGSetGalerkin", ksp.getPC(), _GALERKIN_BOTH)


def _reads_forms(pc: PETSc.PC) -> bool:
    if pc.getType() == "mg":
        return bool(native.get("PCMGGetGalerkin", pc, ctypes.c_int) != _GALERKIN_BOTH)
    return pc.getType() == "python" and hasattr(pc.getPythonContext(), "get_appctx")
