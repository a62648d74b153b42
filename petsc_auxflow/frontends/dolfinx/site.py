"""The lifted forms and their point values, in DOLFINx's objects."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ...forms.detect import Library, Structure, ViscousTerm
from ...forms.scalarise import Expr, atoms, terminal
from ...forms.terminals import field_of
from ...numerics import Array
from ..lifted.lifting import Lifting
from ..lifted.site import Site
from .blocks import Blocks
from .measures import points_of
from .user import UserProblem


def can_hold_points(integral: Any) -> bool:
    """Tell whether there is a space for the points of this kind of integral."""
    cell, kind = integral.ufl_domain().ufl_cell(), integral.integral_type()
    has_one_kind_of_facet = cell.topological_dimension > 1 and len(cell.facet_types) == 1
    return kind == "cell" or (kind == "exterior_facet" and has_one_kind_of_facet)


class DolfinxLifting(Lifting):
    """A lifting of the joined blocks of a problem."""

    def __init__(
        self, structure: Structure, form: Any, library: Library, user: UserProblem, blocks: Blocks
    ) -> None:
        self.user, self.blocks, self._boundary = user, blocks, None
        super().__init__(structure, form, library, blocks.u, blocks.du, blocks.trial)

    def _constant(self, value: float) -> Expr:
        return fem.Constant(self.user.mesh, np.float64(value))

    def assign(self, constant: Expr, value: float) -> None:
        constant.value = float(value)

    def _site(self, term: ViscousTerm, strain: list[Expr]) -> Site:
        on_cells = term.integral.integral_type() == "cell"
        return (_CellSite if on_cells else _FacetSite)(self, term, strain)

    def boundary(self) -> Any:
        """Return the mesh of the exterior facets."""
        if self._boundary is None:
            topology = self.user.mesh.topology
            topology.create_connectivity(topology.dim - 1, topology.dim)
            facets = mesh.exterior_facet_indices(topology)
            self._boundary, places, *_ = mesh.create_submesh(
                self.user.mesh, topology.dim - 1, facets
            )
            self.blocks.entity_maps.append(places)
        return self._boundary


class _PointSite(Site):
    """Keeps point values in a quadrature element."""

    _mesh: Any
    _rule: tuple[Array, ...] | None
    """The points and weights, unless one value in each cell is enough."""

    def __init__(self, owner: DolfinxLifting, term: ViscousTerm, strain: list[Expr]) -> None:
        super().__init__(term, strain, owner.structure.c, owner.u, owner.du)
        self.rule = self._kept_rule = dict(term.integral.metadata())
        self._spaces: dict[int | None, Any] = {}

    def _find_points(self, owner: DolfinxLifting) -> tuple[Array, ...]:
        cell = self._mesh.topology.cell_name()
        return points_of(self.term.integral, self.rule, cell, owner.user.spaces)

    def function(self, name: str, size: int | None = None) -> Any:
        if size not in self._spaces:
            cell, shape = self._mesh.basix_cell(), (size,) if size else ()
            if self._rule is None:
                element = basix.ufl.element("DG", cell, 0, shape=shape or None)
            else:
                points, weights = self._rule
                element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
            self._spaces[size] = fem.functionspace(self._mesh, element)
        return fem.Function(self._spaces[size], name=name)

    def _array_of(self, function: Any) -> Array:
        return function.x.array


class _CellSite(_PointSite):
    """An Expression gives the values."""

    def __init__(self, owner: DolfinxLifting, term: ViscousTerm, strain: list[Expr]) -> None:
        super().__init__(owner, term, strain)
        self._mesh, blocks = owner.user.mesh, owner.blocks
        varying = (a for atom in self._varying_atoms() for a in atoms(blocks.real(atom)))
        affine = self._mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        if affine and all(map(_is_constant_in_cells, varying)):
            self.rule.clear()
            self.rule.update(quadrature_degree=0, quadrature_rule="default")
            cell = self._mesh.basix_cell()
            self._rule, (points, self._weights) = None, basix.make_quadrature(cell, 0)
        else:
            points, self._weights = self._rule = self._find_points(owner)
        volume = abs(ufl.JacobianDeterminant(self._mesh))
        values = ufl.as_vector([volume, *map(blocks.real, self._sampled)])
        self._expression = fem.Expression(values, points, self._mesh.comm)
        topology = self._mesh.topology
        self._cells = blocks.regions.cells(
            term.integral, topology.index_map(topology.dim).size_local
        )
        self._values = np.zeros((self._cells.size, len(points), len(values)))
        dofs = self.m.function_space.dofmap.list[self._cells].ravel()
        self._dofs = slice(0, dofs.size) if np.array_equal(dofs, np.arange(dofs.size)) else dofs

    def _evaluate(self) -> tuple[Array, bool]:
        self._expression.eval(self._mesh, self._cells, self._values)
        self._values[..., 0] *= self._weights
        return self._values.reshape(-1, self._values.shape[-1]), False


class _FacetSite(_PointSite):
    """Testing with the point space gives the values, in the order that the kernels have them."""

    def __init__(self, owner: DolfinxLifting, term: ViscousTerm, strain: list[Expr]) -> None:
        super().__init__(owner, term, strain)
        self._mesh = owner.boundary()
        self._rule = self._find_points(owner)
        values = ufl.as_vector([1, *self._sampled])
        self._samples = self.function("samples", len(values))
        integrand = ufl.inner(values, ufl.TestFunction(self._samples.function_space))
        self._form = owner.blocks.compiled(self.integrate(integrand))

    def _evaluate(self) -> tuple[Array, bool]:
        self._samples.x.array[:] = 0
        fem.assemble_vector(self._samples.x.array, self._form)
        data = self._samples.x.array.reshape(-1, len(self._samples))
        self._dofs = np.flatnonzero(data[:, 0])
        return data[self._dofs], True


def _is_constant_in_cells(atom: Expr) -> bool:
    source, _, order = terminal(atom)
    if not isinstance(source, fem.Function):
        return False
    element = source.ufl_element()
    if element.is_mixed:
        space = source.function_space
        sizes = [int(np.prod(space.sub(i).value_shape)) for i in range(space.num_sub_spaces)]
        element = element.sub_elements[field_of(atom, sizes)]
    if element.has_custom_quadrature or element.polyset_type != basix.PolysetType.standard:
        return False
    return bool(element.embedded_superdegree <= order)
