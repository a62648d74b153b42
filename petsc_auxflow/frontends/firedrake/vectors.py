"""Copies between Functions and PETSc vectors."""

from typing import Any

from petsc4py import PETSc

from ...numerics import Array


def load(function: Any, x: PETSc.Vec) -> None:
    """Set a Function to a vector."""
    with function.dat.vec_wo as v:
        x.copy(v)


def values_of(function: Any) -> Array:
    """Return a copy of the owned values of a Function or a Cofunction."""
    with function.dat.vec_ro as v:
        return v.array_r.copy()


def apply_dirichlet_values(problem: Any, x: PETSc.Vec) -> None:
    """Give a vector the boundary values of a variational problem."""
    load(problem.u_restrict, x)
    for bc in problem.dirichlet_bcs():
        bc.apply(problem.u_restrict)
    x.array_w[:] = values_of(problem.u_restrict)
