"""Front ends turn a user's problem into the `Problem` that the iteration works on."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..errors import AuxFlowError
from ..laws import Law

if TYPE_CHECKING:
    from petsc4py import PETSc

    from ..options import Settings
    from .protocol import FrontEnd


def attach(
    solver: PETSc.SNES | PETSc.TS,
    problem: Any = None,
    *,
    strain: PETSc.Mat | None = None,
    weights: PETSc.Vec | None = None,
    law: Law | Callable[[Any], Any] | None = None,
    dirichlet: PETSc.IS | None = None,
    offset: PETSc.Vec | None = None,
    other: PETSc.Mat | Callable[[PETSc.Vec], PETSc.Mat] | None = None,
    mass: PETSc.Mat | None = None,
    udot: Any = None,
    form: Any = None,
    preconditioner: Any = None,
) -> None:
    """Tell a SNES or a TS the structure of its residual.

    With plain PETSc, the residual on the rows that are not `dirichlet` must be

        F(x) = strainᵀ diag(weights mu(|g|²)) g + other terms,   g = strain x + offset,

    where `strain` has one group of consecutive rows for each entry of `weights`. `other` is
    the derivative of the other terms, or a function that returns it at x. In a TS, `mass`
    is the derivative with respect to the time derivative.

    The solver of a DOLFINx NonlinearProblem needs only `form`, the F that the problem was made
    from, and `preconditioner`, its P, if that holds the viscosity.

    A Firedrake solver needs none of this. Pass one as `problem` to lend its form to a TS,
    with `udot`, the Function that holds the time derivative, if the form has one.
    """
    from petsc4py import PETSc  # not before: it would initialise PETSc without its options

    snes = solver.getSNES() if isinstance(solver, PETSc.TS) else solver
    given = {"strain": strain, "weights": weights, "law": law, "dirichlet": dirichlet}
    given |= {"offset": offset, "other": other, "mass": mass, "problem": problem, "udot": udot}
    given |= {"form": form, "preconditioner": preconditioner}
    if form is not None and not _is_dolfinx(snes):
        raise AuxFlowError(
            "attach: form goes with the solver of a dolfinx.fem.petsc.NonlinearProblem, whose "
            "function must be the one that DOLFINx set."
        )
    if problem is not None and not hasattr(problem, "snes"):
        raise AuxFlowError("attach: problem must be a Firedrake NonlinearVariationalSolver.")
    for name, value in given.items():
        composed = isinstance(value, PETSc.Object)
        if value is not None:
            snes.compose(f"auxflow_{name}", value if composed else None)
            snes.setAttr(f"auxflow_{name}", None if composed else value)


def attached(snes: PETSc.SNES, name: str) -> Any:
    """Return what `attach`, or PetscObjectCompose in C, has put on a SNES, or None."""
    value = snes.getAttr(f"auxflow_{name}")
    return value if value is not None else snes.query(f"auxflow_{name}") or None


def _is_dolfinx(snes: PETSc.SNES) -> bool:
    """Tell whether a SNES has the function of a NonlinearProblem."""
    if "dolfinx" not in sys.modules:
        return False
    context = snes.getFunction()[1]
    return bool(context) and getattr(context[0], "__module__", None) == "dolfinx.fem.petsc"


def front_end_for(snes: PETSc.SNES, settings: Settings, known: FrontEnd | None) -> FrontEnd:
    """Choose the front end for a SNES. `known` is returned if it still describes the SNES."""
    if (solver := attached(snes, "problem")) is not None and solver.snes != snes:
        from .firedrake.timestep import StageFrontEnd

        if isinstance(known, StageFrontEnd) and known.is_ready():
            return known
        return StageFrontEnd(solver, snes, settings, {})
    if attached(snes, "strain") is None and _is_dolfinx(snes):
        from .dolfinx.analysis import dolfinx_front_end

        return dolfinx_front_end(snes, settings, known)
    if attached(snes, "strain") is None and sys.modules.get("firedrake"):
        from .firedrake.analysis import firedrake_front_end

        if (found := firedrake_front_end(snes, settings, known)) is not None:
            return found
    if attached(snes, "strain") is None and attached(snes, "weights") is None:
        from .opaque import OpaqueFrontEnd

        if not settings.fallback:
            raise AuxFlowError(
                "AuxFlow found neither a form nor a strain operator on this SNES. Call "
                'petsc_auxflow.attach(snes, strain=..., weights=...), compose "auxflow_strain" '
                'and "auxflow_weights" in C, or pass -snes_auxflow_fallback to use Newton.'
            )
        return known if type(known) is OpaqueFrontEnd else OpaqueFrontEnd("no strain operator")
    from .matrices.frontend import MatrixFrontEnd

    fits = isinstance(known, MatrixFrontEnd) and known.fits(snes)
    return known if known and fits else MatrixFrontEnd(snes, settings)
