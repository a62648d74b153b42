"""The space of a preconditioner's matrix. DOLFINx has no DM, so the calls under way tell it."""

import inspect
from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem, interpolation_matrix
from petsc4py import PETSc

from ...linear.multigrid.space import Space, weights_of
from ...numerics.points import Ranks
from .given import Given
from .layout import Field, Layout


def space_of(matrix: PETSc.Mat) -> Space | None:
    """Describe the field that has the matrix's size on every rank, if it is in a Lagrange space."""
    ranks, rows = Ranks(matrix.comm.tompi4py()), matrix.getLocalSize()[0]
    for field in Layout(u).fields if (u := _unknown()) is not None else ():
        is_other = field.rows.size != rows or field.space.mesh.comm.size != matrix.comm.size
        if not ranks.any(is_other) and lagrange_degree(field.space):
            return _describe(field)
    return None


def lagrange_degree(space: fem.FunctionSpace) -> int:
    """Return the degree of a continuous space whose unknowns are values at points, or else 0."""
    element = space.ufl_element()
    is_plain = space.dofmap.index_map_bs == np.prod(space.value_shape)  # or a symmetric tensor
    is_lagrange = element.element_family == basix.ElementFamily.P and not element.discontinuous
    return (
        int(element.degree) if is_plain and is_lagrange and space.element.interpolation_ident else 0
    )


def _unknown() -> fem.Function | Sequence[fem.Function] | None:
    """Return that of the innermost problem that is being solved."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        owner, snes = frame.f_locals.get("self"), frame.f_locals.get("snes")
        u = owner.u if isinstance(owner, LinearProblem | NonlinearProblem) else None
        if u is None and isinstance(snes, PETSc.SNES) and snes:
            u = Given.of(snes).u
        if u is not None:
            return u
    return None


def _describe(field: Field) -> Space:
    mesh, size = field.space.mesh, field.space.dofmap.index_map_bs
    coarse = fem.functionspace(mesh, ("Lagrange", 1, field.space.value_shape or None))
    interpolation = interpolation_matrix(coarse, field.space)
    interpolation.assemble()
    weights = weights_of(interpolation)[::size][:, ::size]
    interpolation.destroy()
    vertices, owned = coarse.dofmap.index_map, mesh.topology.index_map(mesh.topology.dim).size_local
    points = coarse.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    cells = coarse.dofmap.list[:owned]
    numbers = vertices.local_to_global(cells.ravel()).reshape(cells.shape)
    order = np.argsort(field.rows)
    return Space(weights, size, points[: vertices.size_local], numbers, points[cells], order)
