"""The lifted forms and their point values, in DOLFINx's objects."""

from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from typing import Literal

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl.domain import extract_domains

from ...forms.detect import Library, Structure, ViscousTerm
from ...forms.scalarise import Expr, atoms, is_between_cells, terminal
from ...forms.terminals import field_of
from ...numerics import Array
from ..lifted.lifting import Lifting
from ..lifted.quadrature import Evaluator, Quadrature, as_slice
from ..once import once
from ..tables.cells import Discretisation, Uncovered
from .blocks import Blocks, Table
from .cells import discretisation_of
from .measures import points_of
from .standins import StandIns
from .user import array_of


def can_hold_points(integral: ufl.Integral) -> bool:
    """Tell whether there is a space for the points of this kind of integral."""
    cell, kind = integral.ufl_domain().ufl_cell(), integral.integral_type()
    has_one_kind_of_facet = cell.topological_dimension > 1 and len(cell.facet_types) == 1
    on_facets = kind == "exterior_facet" or is_between_cells(integral)
    return kind == "cell" or (on_facets and has_one_kind_of_facet)


class DolfinxLifting(Lifting):
    """A lifting of the joined blocks of a problem. It compiles each form when that is needed."""

    def __init__(
        self,
        structure: Structure,
        forms: tuple[ufl.Form, ufl.Form],
        library: Library,
        layout: StandIns,
        blocks: Blocks,
        kernels: bool | None,
    ) -> None:
        """The `forms` are the residual and the preconditioner, which may be empty."""
        self.layout, self.blocks, (self.form, self._preconditioner) = layout, blocks, forms
        domains = {V.ufl_domain() for V in layout.spaces} | set(extract_domains(self.form))
        self._assemblers: dict[str, Callable[[], Array]] = {}
        self._is_on_one_mesh = len(domains) == 1
        super().__init__(structure, self.form, library, blocks.u, blocks.du, blocks.trial)
        self.use_kernels(kernels, PETSc.Comm(layout.mesh.comm), layout.ends[-1])

    def _constant(self, value: float) -> Expr:
        return fem.Constant(self.layout.mesh, np.float64(value))

    def assign(self, constant: Expr, value: float) -> None:
        constant.value = float(value)

    def _arrays_of(self, source: Expr | ufl.Mesh) -> list[Array]:
        if isinstance(source, ufl.Mesh):
            return [source.ufl_cargo().geometry.x]
        is_joined = source is self.u and self.layout.has_blocks
        return list(map(array_of, self.layout.unknowns if is_joined else [source]))

    def _quadrature(self, term: ViscousTerm, strain: list[Expr]) -> Quadrature:
        is_plain = term.integral.integral_type() == "cell" and self._is_on_one_mesh
        return (_Evaluated if is_plain else _Tested)(self, term, strain)

    def assembled(self, name: Literal["form", "residual", "forces", "rest"]) -> Array:
        """Assemble one of its linear forms. The first is the residual as the user wrote it."""
        if name not in self._assemblers:
            self._assemblers[name] = self.blocks.vector(getattr(self, name))
        return self._assemblers[name]()

    @once
    def tables(self) -> list[Table]:
        """Return the blocks of S, and then those of the user's preconditioner if that is known."""
        forms = [] if self._preconditioner.empty() else [self.preconditioner(self._preconditioner)]
        return [self.blocks.matrix(form) for form in (self.complement, *forms)]

    @once
    def remainder_table(self) -> Table:
        """Return the blocks of the remainder."""
        return self.blocks.matrix(self.remainder)

    @once
    def pressure_mass(self) -> fem.Form:
        """Return the compiled mass matrix of the second field over the viscosity."""
        space = self.layout.fields[1].space
        test, trial = ufl.TestFunction(space), ufl.TrialFunction(space)
        return self.blocks.compiled(self.viscous_mass(test, trial, 1.0))


class _DolfinxQuadrature(Quadrature):
    """Keeps point values in a quadrature element."""

    _rule: tuple[Array, ...] | None
    """The points and weights, unless one value in each cell is enough."""

    def __init__(self, owner: DolfinxLifting, term: ViscousTerm, strain: list[Expr]) -> None:
        super().__init__(term, strain, owner.structure.c, owner.u, owner.du)
        self.rule = self._kept_rule = dict(term.integral.metadata())
        self._owner = owner
        self._spaces: dict[int | None, fem.FunctionSpace] = {}
        self._mesh = mesh.Mesh((domain := term.integral.ufl_domain()).ufl_cargo(), domain)

    def _find_points(self, owner: DolfinxLifting) -> tuple[Array, ...]:
        layout, field = owner.layout, owner.structure.field_of(self.term.invariant.strains[0])
        sizes = (V.num_sub_spaces if V.ufl_element().is_mixed else 1 for V in layout.spaces)
        row = owner.blocks.real(self.term.integral.integrand(), bisect([*accumulate(sizes)], field))
        return points_of(row, self.rule, self._mesh.topology.cell_name())

    def function(self, name: str, size: int | None = None) -> fem.Function:
        if size not in self._spaces:
            cell, shape = self._mesh.basix_cell(), (size,) if size else ()
            if self._rule is None:
                element = basix.ufl.element("DG", cell, 0, shape=shape or None)
            else:
                points, weights = self._rule
                element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
            self._spaces[size] = fem.functionspace(self._mesh, element)
        return fem.Function(self._spaces[size], name=name)

    def _array_of(self, function: fem.Function) -> Array:
        return function.x.array


class _Evaluated(_DolfinxQuadrature):
    """An Expression gives the values."""

    def __init__(self, owner: DolfinxLifting, term: ViscousTerm, strain: list[Expr]) -> None:
        super().__init__(owner, term, strain)
        blocks = owner.blocks
        varying = (a for atom in self._varying_atoms() for a in atoms(blocks.real(atom)))
        affine = self._mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        if affine and all(map(_is_constant_in_cells, varying)):
            self.rule.clear()
            self.rule.update(quadrature_degree=0, quadrature_rule="default")
            cell = self._mesh.basix_cell()
            self._rule, (self._points, self._weights) = None, basix.make_quadrature(cell, 0)
        else:
            self._points, self._weights = self._rule = self._find_points(owner)
        self._cells = blocks.regions.entities(term.integral)
        self._dofs = as_slice(self.m.function_space.dofmap.list[self._cells].ravel())

    def _discretisation(self, field: int) -> Discretisation:
        return discretisation_of(
            self._owner.layout, field, self._points, self._weights, self._cells
        )

    def _evaluator(self, values: list[Expr]) -> Evaluator:
        blocks, volume = self._owner.blocks, abs(ufl.JacobianDeterminant(self._mesh))
        vector = ufl.as_vector([volume, *map(blocks.real, values)])
        expression = fem.Expression(vector, self._points, self._mesh.comm, **blocks.options)
        found = np.zeros((self._cells.size, len(self._points), len(vector)))

        def evaluate() -> tuple[Array, bool]:
            expression.eval(self._mesh, self._cells, found)
            found[..., 0] *= self._weights
            return found.reshape(-1, len(vector)), False

        return evaluate


class _Tested(_DolfinxQuadrature):
    """Testing with the point space gives the values, in the order that the kernels have them."""

    def __init__(self, owner: DolfinxLifting, term: ViscousTerm, strain: list[Expr]) -> None:
        super().__init__(owner, term, strain)
        if not self.on_cells:
            facets = owner.blocks.regions.entities(term.integral)
            dimension = self._mesh.topology.dim
            self._mesh, places, *_ = mesh.create_submesh(self._mesh, dimension - 1, facets)
            owner.blocks.options["entity_maps"].append(places)
        self._rule = self._find_points(owner)

    def _discretisation(self, field: int) -> Discretisation:
        raise Uncovered("the form is on several meshes")

    def _evaluator(self, values: list[Expr]) -> Evaluator:
        samples = self.function("samples", 1 + len(values))
        test = self.seen(ufl.TestFunction(samples.function_space))
        form = self._owner.blocks.compiled(
            self.integrate(ufl.inner(ufl.as_vector([1, *values]), test))
        )

        def evaluate() -> tuple[Array, bool]:
            samples.x.array[:] = 0
            fem.assemble_vector(samples.x.array, form)
            data = samples.x.array.reshape(-1, len(samples))
            self._dofs = np.flatnonzero(data[:, 0])
            return data[self._dofs], True

        return evaluate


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
