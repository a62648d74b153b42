"""The lifted forms and their point values, in Firedrake's objects."""

from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from finat.quadrature import AbstractQuadratureRule
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from pyop2 import op2

from ...forms.detect import Library, Metadata, Structure, ViscousTerm
from ...forms.scalarise import Expr
from ...numerics import Array
from ..lifted.lifting import Lifting
from ..lifted.quadrature import Evaluator, Quadrature, as_slice
from ..once import once
from ..tables.cells import Discretisation
from .cells import cells_of, discretisation_of
from .context import assembler, compiler_settings, explicit_rule
from .points import is_cellwise_constant, point_space, quadrature_of
from .vectors import load


def subset_of(form: ufl.Form) -> op2.Subset | None:
    """Return the cells that `subdomain_data` confines a form to, or None."""
    found = (i.subdomain_data() for i in form.integrals_by_type("cell"))
    return next((subset for subset in found if subset is not None), None)


class FiredrakeLifting(Lifting):
    """A lifting that is compiled with some parameters."""

    quads: Sequence["FiredrakeQuadrature"]

    def __init__(
        self,
        structure: Structure,
        form: ufl.Form,
        library: Library,
        u: Expr,
        parameters: Metadata | None,
        kernels: bool | None,
    ) -> None:
        self._form, self.parameters, space = form, parameters, u.function_space()
        self.subset = subset_of(form)
        du, trial = fd.Function(space, name="du"), fd.TrialFunction(space)
        super().__init__(structure, form, library, u, du, trial)
        self.use_kernels(kernels, PETSc.Comm(space.comm), space.dof_dset.layout_vec.getLocalSize())

    def _constant(self, value: float) -> Expr:
        return fd.Constant(value)

    def assign(self, constant: Expr, value: float) -> None:
        constant.assign(value)

    def _arrays_of(self, source: Expr | ufl.Mesh) -> list[Array]:
        return [part.data_ro for part in getattr(source, "coordinates", source).dat]

    def _quadrature(self, term: ViscousTerm, strain: list[Expr]) -> Quadrature:
        field = self.structure.field_of(term.invariant.strains[0])
        rule = quadrature_of(self._form, field, term.integral, self.parameters)
        return FiredrakeQuadrature(self, term, strain, rule)

    def on_subset(self, form: ufl.Form) -> ufl.Form:
        """Give a form the user's subset of cells. Firedrake reads it from one integral, for all."""
        subset = self.subset
        is_whole = isinstance(form, ufl.Form) and not form.empty() and subset_of(form) is None
        if subset is None or not is_whole:
            return form
        first, *others = form.integrals()  # those over cells come first
        on_cells = first.integral_type() == "cell"
        return ufl.Form([first.reconstruct(subdomain_data=subset), *others]) if on_cells else form

    @once
    def forces_assembler(self) -> Callable[[], fd.Cofunction]:
        """Return a function that assembles `forces`."""
        result = fd.Cofunction(self.test.function_space().dual())
        return partial(assembler(self.on_subset(self.forces), self.parameters), tensor=result)


class FiredrakeQuadrature(Quadrature):
    """Testing with the point space gives each value times its weight, on any kind of integral."""

    def __init__(
        self, owner: FiredrakeLifting, term: ViscousTerm, strain: list[Expr], rule: Metadata
    ) -> None:
        super().__init__(term, strain, owner.structure.c, owner.u, owner.du)
        mesh = term.integral.ufl_domain()
        if self.on_cells and is_cellwise_constant(self._varying_atoms(), mesh):
            rule = {"quadrature_degree": 0, "quadrature_rule": "default"}
        self.rule = self._kept_rule = rule
        self.space = point_space(term.integral, rule)
        self._owner = owner
        if self.space.ufl_element().family() in ("Quadrature", "Boundary Quadrature"):
            self._kept_rule = rule | {"quadrature_rule": self._explicit_rule()}

    def _explicit_rule(self) -> AbstractQuadratureRule:
        settings = compiler_settings(self.term.integral, self._owner.parameters) | self.rule
        return explicit_rule(self.term.integral, settings, [])

    def _discretisation(self, field: int) -> Discretisation:
        du = self._owner.du
        start, end = du.function_space().dof_dset.layout_vec.getOwnershipRange()
        load(du, np.arange(start, end, dtype=float))
        cells, rule = cells_of(self.term.integral, self._owner.subset), self._explicit_rule()
        found, dofs = discretisation_of(du.subfunctions[field], self.space, rule, cells)
        self._dofs = as_slice(dofs)
        return found

    def function(self, name: str, size: int | None = None) -> fd.Function:
        return fd.Function(self._vectors(size) if size else self.space, name=name)

    def _vectors(self, size: int) -> WithGeometry:
        return fd.VectorFunctionSpace(self.space.mesh(), self.space.ufl_element(), dim=size)

    def _array_of(self, function: fd.Function) -> Array:
        return function.dat.data_wo

    def _evaluator(self, values: list[Expr]) -> Evaluator:
        owner, space = self._owner, self._vectors(1 + len(values))
        integrand = ufl.inner(ufl.as_vector([1, *values]), self.seen(fd.TestFunction(space)))
        assemble = assembler(owner.on_subset(self.integrate(integrand)), owner.parameters)
        samples = fd.Cofunction(space.dual())

        def evaluate() -> tuple[Array, bool]:
            data = assemble(tensor=samples).dat.data_ro
            if not hasattr(self, "_dofs"):
                self._dofs = as_slice(np.flatnonzero(data[:, 0]))
            return data[self._dofs], True

        return evaluate
