"""The bounds that a SNES has been given, as vectors or by a callback."""

import ctypes
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..numerics import Array
from ..numerics.points import Ranks
from ..options import STEM, Settings
from . import members, native
from .runtime import as_vec


class GivenBounds(NamedTuple):
    """This rank's bounds on the SNES's unknown. Where there is none, it is infinite."""

    lower: Array
    upper: Array


def has_bounds(snes: PETSc.SNES) -> bool:
    """Tell whether the unknown has bounds."""
    return _has_vectors(snes) or bool(_function_of(snes)) or _dm_has_bounds(snes)


def bounds_of(snes: PETSc.SNES, x: PETSc.Vec, settings: Settings) -> GivenBounds | None:
    """Return the present bounds, if there are any, or raise if they cannot be honoured."""
    if not has_bounds(snes):
        return None
    if settings.scheme != "secant":
        raise AuxFlowError(f"-{STEM}scheme {settings.scheme} cannot honour bounds; use secant.")
    if settings.gap_rtol:
        raise AuxFlowError(f"-{STEM}gap_rtol: the duality gap leaves out the bounds.")
    ranks, (lower, upper) = Ranks(x.comm.tompi4py()), _values(snes, x)
    if ranks.any(lower.size != x.getLocalSize(), upper.size != x.getLocalSize()):
        raise AuxFlowError("The bounds must be distributed over the ranks as the unknown is.")
    lower, upper = (np.where(abs(a) >= PETSc.INFINITY, a * np.inf, a) for a in (lower, upper))
    faults = {
        "The lower bound is NaN": np.isnan(lower),
        "The upper bound is NaN": np.isnan(upper),
        "The lower bound is +infinity": lower == np.inf,
        "The upper bound is -infinity": upper == -np.inf,
        "The lower bound is above the upper one": lower > upper,
    }
    for fault, count in zip(faults, ranks.total(*map(np.sum, faults.values())), strict=True):
        if count:
            raise AuxFlowError(f"{fault} at {count:.0f} of the {x.getSize()} unknowns.")
    return GivenBounds(lower, upper)


def _has_vectors(snes: PETSc.SNES) -> bool:
    return native.succeeds("SNESVIGetVariableBounds", snes, None, None)


def _function_of(snes: PETSc.SNES) -> int:
    return members.of(snes, members.Operations).computevariablebounds or 0


def _dm_has_bounds(snes: PETSc.SNES) -> bool:
    return bool(native.get("DMHasVariableBounds", snes.getDM(), ctypes.c_bool))


def _values(snes: PETSc.SNES, x: PETSc.Vec) -> list[Array]:
    """Look where PETSc's own solvers do, in their order."""
    if _has_vectors(snes):
        return [bound.array_r.copy() for bound in snes.getVariableBounds()]
    with as_vec(x, -np.inf) as lower, as_vec(x, np.inf) as upper:
        if address := _function_of(snes):
            members.invoke(address, snes, lower, upper)
        else:
            native.call("DMComputeVariableBounds", snes.getDM(), lower, upper)
        return [lower.array_r.copy(), upper.array_r.copy()]
