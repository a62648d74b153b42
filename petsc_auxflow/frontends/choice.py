"""Choose the front end for a SNES. Each is imported only once its library is in use."""

import sys
from weakref import WeakKeyDictionary

from petsc4py import PETSc

from ..core.problem import FrontEnd
from ..options import Settings
from ..petsc import limits
from ..petsc.runtime import attached
from .opaque import OpaqueFrontEnd, left_to_petsc

_WITH_PETSC = "petsc_auxflow.attach(snes, strain=..., weights=..., law=...), or its names in C"
_WITH_DOLFINX = "petsc_auxflow.attach(snes, form=F, u=u, bcs=bcs)"


def note_creation(snes: PETSc.SNES) -> None:
    """Read what can be seen only while a library is making its solver."""
    defaults = frozenset[str]()
    if sys.modules.get("firedrake"):
        from .firedrake.context import defaults_of

        defaults = defaults_of(snes)
    limits.note_options(snes, defaults)
    snes.setAttr("auxflow_hosts_solver", {"pc_type", "pc_factor_mat_solver_type"} <= defaults)
    if "dolfinx.fem.petsc" in sys.modules:
        from .dolfinx.given import remember_constructor

        remember_constructor(snes)


def lodge(memory: object, plugin: object, solver: PETSc.Object, snes: PETSc.SNES) -> None:
    """Give a plug-in's memory an owner, through which Python's collector can see it.

    In conda-forge's petsc4py it does not see the attributes of a solver, so Firedrake's context is
    the better owner.
    """
    if sys.modules.get("firedrake"):
        from .firedrake.context import UserContext

        if (user := UserContext.of(snes.getDM())) is not None:
            vars(user.native).setdefault("auxflow_memories", WeakKeyDictionary())[plugin] = memory
            return
    solver.setAttr("auxflow_memory", memory)


def is_dolfinx(snes: PETSc.SNES) -> bool:
    """Tell whether the unknown of a SNES is known to be a DOLFINx Function, or several."""
    if "dolfinx" not in sys.modules or hasattr(attached(snes, "problem"), "snes"):
        return False
    from .dolfinx.given import Given

    return Given.of(snes).u is not None


def front_end_for(snes: PETSc.SNES, settings: Settings, known: FrontEnd | None) -> FrontEnd:
    """Choose the front end for a SNES. `known` is returned if it still describes the SNES."""
    if attached(snes, "strain") is None and is_dolfinx(snes):
        from .dolfinx.analysis import dolfinx_front_end

        return dolfinx_front_end(snes, settings, known)
    if (solver := attached(snes, "problem")) is not None and solver.snes != snes:
        from .firedrake.timestep import StageFrontEnd

        if isinstance(known, StageFrontEnd) and known.is_ready():
            return known
        return StageFrontEnd(solver, snes, settings, {})
    if attached(snes, "strain") is None and sys.modules.get("firedrake"):
        from .firedrake.analysis import firedrake_front_end

        if (found := firedrake_front_end(snes, settings, known)) is not None:
            return found
    if attached(snes, "strain") is None and attached(snes, "weights") is None:
        if snes.getDM().getType() == "plex" and snes.getDM().getNumFields():
            from .plex.analysis import plex_front_end

            return plex_front_end(snes, settings, known)
        how = _WITH_DOLFINX if "dolfinx" in sys.modules else _WITH_PETSC
        why = f"the residual hides its quadrature points; to lift a law, describe it by {how}"
        return left_to_petsc(why, settings)
    from .matrices.frontend import MatrixFrontEnd, is_for_another_grid

    if is_for_another_grid(snes):
        return OpaqueFrontEnd("the strain matrix is for another grid of the sequence")
    fits = isinstance(known, MatrixFrontEnd) and known.fits(snes)
    return known if known and fits else MatrixFrontEnd(snes, settings)
