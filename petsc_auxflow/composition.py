"""AuxFlow among PETSc's other solvers: what it refuses, applies, takes over and hands back."""

from petsc4py import PETSc

from . import native
from .errors import AuxFlowError
from .iteration.breakdown import nested
from .runtime import tentatively

_Reason = PETSc.SNES.ConvergedReason


def refuse_unsupported(snes: PETSc.SNES) -> None:
    """Raise an error for a feature that would change the answer, and that AuxFlow lacks."""
    if has_bounds(snes):
        raise AuxFlowError(
            "AuxFlow cannot honour bounds on the unknown; use -snes_type vinewtonrsls."
        )
    if snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT:
        raise AuxFlowError(
            "AuxFlow cannot use a left nonlinear preconditioner, whose residual has no "
            "viscosity; use -snes_npc_side right."
        )


def has_bounds(snes: PETSc.SNES) -> bool:
    """Tell whether the unknown has bounds, as vectors or from a callback."""
    with tentatively():
        return native.computes_bounds(snes) or any(snes.getVariableBounds())
    return False


def precondition(snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
    """Apply the nonlinear preconditioner to x. Where it fails, x stays as it is."""
    before, npc = x.array_r.copy(), snes.getNPC()
    npc.solve(b, x)
    failed = npc.getConvergedReason() < 0 and npc.getConvergedReason() != _Reason.DIVERGED_MAX_IT
    if failed or not x.norm() < float("inf"):
        x.array_w[:] = before


def reads_forms(ksp: PETSc.KSP) -> bool:
    """Tell whether a preconditioner has been set up that may have made operators from forms."""
    used = ksp.getConvergedReason() and native.has_operators(ksp.getPC())
    return bool(used) and any(pc.getType() in ("mg", "python") for pc in nested(ksp.getPC()))


def forget_forms(ksp: PETSc.KSP) -> None:
    """Have such a preconditioner start anew, from the forms of the next solver."""
    context = ksp.getPC().getPythonContext() if ksp.getPC().getType() == "python" else None
    if getattr(context, "initialized", False):  # as Firedrake's PCBase has it
        context.initialized = False  # type: ignore[union-attr]
    ksp.reset()
