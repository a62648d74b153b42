"""Choose the front end for a SNES. Each is imported only once its library is in use."""

import sys

from petsc4py import PETSc

from ..core.problem import FrontEnd
from ..errors import AuxFlowError
from ..options import Settings
from ..petsc import limits
from ..petsc.runtime import attached
from .opaque import OpaqueFrontEnd

_WITH_PETSC = (
    'Call petsc_auxflow.attach(snes, strain=..., weights=...), compose "auxflow_strain" and '
    '"auxflow_weights" in C'
)
_WITH_DOLFINX = "Add\n    petsc_auxflow.attach(snes, form=F, u=u, bcs=bcs)\nbefore the solve"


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
        if not settings.fallback:
            raise AuxFlowError(
                "AuxFlow found neither a form nor a strain operator on this SNES. "
                f"{_WITH_DOLFINX if 'dolfinx' in sys.modules else _WITH_PETSC}, or pass "
                "-snes_auxflow_fallback to use Newton."
            )
        return known if type(known) is OpaqueFrontEnd else OpaqueFrontEnd("no strain operator")
    from .matrices.frontend import MatrixFrontEnd

    fits = isinstance(known, MatrixFrontEnd) and known.fits(snes)
    return known if known and fits else MatrixFrontEnd(snes, settings)
