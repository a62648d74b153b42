"""The space of a preconditioner's matrix, from its DM."""

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from ...forms.scalarise import Expr
from ...linear.multigrid.space import Space, weights_of
from ...numerics import Array
from .context import space_on


def space_of(dm: PETSc.DM, matrix: PETSc.Mat) -> Space | None:
    """Describe the space, if there is one and it is a Lagrange space."""
    given = space_on(dm)
    if given is None or len(given) > 1 or not lagrange_degree(given):
        return None
    mesh, element = given[0].mesh(), scalar_element(given)
    fine, coarse = fd.FunctionSpace(mesh, element), fd.FunctionSpace(mesh, "CG", 1)
    if given[0].boundary_set:
        fine = fd.RestrictedFunctionSpace(fine, given[0].boundary_set)
    if fine.dof_dset.layout_vec.getSize() * given.block_size != matrix.getSize()[0]:
        return None
    interpolation = fd.interpolate(fd.TrialFunction(coarse), fine)
    weights = weights_of(fd.assemble(interpolation, mat_type="aij").petscmat)
    numbers, x = fd.Function(coarse), fd.SpatialCoordinate(mesh)
    numbers.dat.data_wo[:] = np.arange(*coarse.dof_dset.layout_vec.getOwnershipRange())
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    broken = fd.FunctionSpace(mesh, family, 1, variant="equispaced")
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


def lagrange_degree(space: WithGeometry) -> int:
    """Return the degree of a continuous space whose unknowns are values at points, or else 0."""
    return _degree(scalar_element(space))


def _degree(element: ufl.AbstractFiniteElement) -> int:
    if isinstance(element, finat.ufl.TensorProductElement):
        degrees = [_degree(factor) for factor in element.factor_elements]
        return min(degrees) and max(degrees)
    is_nodal = element.family() in ("Lagrange", "Q") and "integral" not in (element.variant() or "")
    return int(element.degree()) if is_nodal else 0


def scalar_element(space: WithGeometry) -> ufl.AbstractFiniteElement:
    """Return the element of one component."""
    element = space.ufl_element()
    is_blocked = isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement)
    return element.sub_elements[0] if is_blocked else element


def _values(
    components: list[Expr], mesh: fd.MeshGeometry, element: ufl.AbstractFiniteElement
) -> Array:
    space = fd.VectorFunctionSpace(mesh, element, dim=len(components))
    values = fd.Function(space).interpolate(fd.as_vector(components))
    return values.dat.data_ro.reshape(-1, len(components))
