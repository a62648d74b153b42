"""The space of a preconditioner's matrix, from its DM."""

from typing import Any

import finat.ufl
import firedrake
import numpy as np
from petsc4py import PETSc

from ...multigrid.space import Space, weights_of
from ...numerics import Array
from .context import space_on


def space_of(dm: PETSc.DM, matrix: PETSc.Mat) -> Space | None:
    """Describe the space, if there is one and it is a Lagrange space."""
    given = space_on(dm)
    if given is None or len(given) > 1 or not lagrange_degree(given):
        return None
    mesh, element = given[0].mesh(), _scalar_element(given)
    fine, coarse = firedrake.FunctionSpace(mesh, element), firedrake.FunctionSpace(mesh, "CG", 1)
    if given[0].boundary_set:
        fine = firedrake.RestrictedFunctionSpace(fine, given[0].boundary_set)
    if fine.dof_dset.layout_vec.getSize() * given.block_size != matrix.getSize()[0]:
        return None
    interpolation = firedrake.interpolate(firedrake.TrialFunction(coarse), fine)
    weights = weights_of(firedrake.assemble(interpolation, mat_type="aij").petscmat)
    numbers, x = firedrake.Function(coarse), firedrake.SpatialCoordinate(mesh)
    numbers.dat.data_wo[:] = np.arange(*coarse.dof_dset.layout_vec.getOwnershipRange())
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    broken = firedrake.FunctionSpace(mesh, family, 1, variant="equispaced")
    cells = _values([numbers, *x], mesh, broken.ufl_element())
    cells = cells.reshape(-1, coarse.finat_element.space_dimension(), 1 + len(x))
    return Space(
        weights,
        given.block_size,
        _values([*x], mesh, coarse.ufl_element()),
        np.rint(cells[..., 0]).astype(np.intp),
        cells[..., 1:],
        np.arange(matrix.getLocalSize()[0]),
    )


def lagrange_degree(space: Any) -> int:
    """Return the degree of a continuous space whose unknowns are values at points, or else 0."""
    return _degree(_scalar_element(space))


def _degree(element: Any) -> int:
    if isinstance(element, finat.ufl.TensorProductElement):
        degrees = [_degree(factor) for factor in element.factor_elements]
        return min(degrees) and max(degrees)
    is_nodal = element.family() in ("Lagrange", "Q") and "integral" not in (element.variant() or "")
    return int(element.degree()) if is_nodal else 0


def _scalar_element(space: Any) -> Any:
    element = space.ufl_element()
    is_blocked = isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement)
    return element.sub_elements[0] if is_blocked else element


def _values(components: list[Any], mesh: Any, element: Any) -> Array:
    space = firedrake.VectorFunctionSpace(mesh, element, dim=len(components))
    values = firedrake.Function(space).interpolate(firedrake.as_vector(components))
    return values.dat.data_ro.reshape(-1, len(components))
