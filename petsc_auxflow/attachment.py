"""`attach`, which tells a solver what cannot be read from it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from .errors import AuxFlowError
from .laws import Law
from .numerics.dual import Value

if TYPE_CHECKING:
    import ufl
    from dolfinx import fem, mesh
    from petsc4py import PETSc


def attach(
    solver: PETSc.SNES | PETSc.TS,
    problem: object = None,
    *,
    strain: PETSc.Mat | None = None,
    weights: PETSc.Vec | None = None,
    law: Law | Callable[[Value], Value] | None = None,
    dirichlet: PETSc.IS | None = None,
    offset: PETSc.Vec | None = None,
    other: PETSc.Mat | Callable[[PETSc.Vec], PETSc.Mat] | None = None,
    mass: PETSc.Mat | None = None,
    udot: ufl.Coefficient | Sequence[fem.Function] | None = None,
    form: ufl.Form | Sequence[ufl.Form] | None = None,
    preconditioner: ufl.Form | Sequence[Sequence[ufl.Form]] | None = None,
    u: fem.Function | Sequence[fem.Function] | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    entity_maps: Sequence[mesh.EntityMap] | None = None,
    form_compiler_options: dict[str, object] | None = None,
    jit_options: dict[str, object] | None = None,
) -> None:
    """Tell a SNES or a TS the structure of its residual.

    With plain PETSc, the residual on the rows that are not `dirichlet` must be

        F(x) = strainᵀ diag(weights mu(|g|²)) g + other terms,   g = strain x + offset,

    where `strain` has one group of consecutive rows for each entry of `weights`. `other` is
    the derivative of the other terms, or a function that returns it at x. In a TS, `mass`
    is the derivative with respect to the time derivative.

    With DOLFINx and callbacks of your own, give the UFL `form` that they assemble, its unknown `u`
    and its `bcs`. With blocks, the first two are lists. `preconditioner` is the UFL form of a
    preconditioning matrix that holds the viscosity. The last three arguments are as in `fem.form`.
    A NonlinearProblem needs only `form`, and not even that if AuxFlow is in its `petsc_options`.

    A Firedrake solver needs none of this. Pass one, or a NonlinearProblem, as `problem` to lend
    its form to a TS. `udot` is the Function that holds the time derivative, if the form has one.
    """
    given = {name: value for name, value in locals().items() if name != "solver"}
    from petsc4py import PETSc  # not before: it would initialise PETSc without its options

    from .frontends.choice import is_dolfinx

    snes = solver.getSNES() if isinstance(solver, PETSc.TS) else solver
    kind = getattr(sys.modules.get("dolfinx.fem.petsc"), "NonlinearProblem", ())
    if problem is not None and not (hasattr(problem, "snes") or isinstance(problem, kind)):
        raise AuxFlowError(
            "attach: problem must be a Firedrake NonlinearVariationalSolver or a DOLFINx "
            "NonlinearProblem."
        )
    has_unknown = u is not None or problem is not None or is_dolfinx(snes)
    if form is not None and not (has_unknown and "dolfinx" in sys.modules):
        raise AuxFlowError(
            "attach: form is for DOLFINx. Unless the solver is that of a NonlinearProblem, give "
            "the unknown and the boundary conditions too: attach(snes, form=F, u=u, bcs=bcs)."
        )
    for name, value in given.items():
        composed = isinstance(value, PETSc.Object)
        if value is not None:
            snes.compose(f"auxflow_{name}", value if composed else None)
            snes.setAttr(f"auxflow_{name}", None if composed else value)
