"""The lifted forms and their point values, in Firedrake's objects."""

from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2

from ...forms.detect import Library, Metadata, Structure, ViscousTerm
from ...forms.scalarise import Expr
from ...numerics import Array
from ..lifted.lifting import Lifting
from ..lifted.once import once
from ..lifted.quadrature import Quadrature
from .context import assembler, compiler_settings, explicit_rule
from .points import is_cellwise_constant, point_space, quadrature_of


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
    ) -> None:
        self._form, self.parameters, space = form, parameters, u.function_space()
        du, trial = fd.Function(space, name="du"), fd.TrialFunction(space)
        super().__init__(structure, form, library, u, du, trial)

    def _constant(self, value: float) -> Expr:
        return fd.Constant(value)

    def assign(self, constant: Expr, value: float) -> None:
        constant.assign(value)

    def _quadrature(self, term: ViscousTerm, strain: list[Expr]) -> Quadrature:
        field = self.structure.field_of(term.invariant.strains[0])
        rule = quadrature_of(self._form, field, term.integral, self.parameters)
        return FiredrakeQuadrature(self, term, strain, rule)

    def on_subset(self, form: ufl.Form) -> ufl.Form:
        """Give a form the user's subset of cells. Firedrake reads it from one integral, for all."""
        subset = subset_of(self._form)
        if subset is None or not isinstance(form, ufl.Form) or subset_of(form) is not None:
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
        if self.space.ufl_element().family() in ("Quadrature", "Boundary Quadrature"):
            settings = compiler_settings(term.integral, owner.parameters) | rule
            self._kept_rule = rule | {"quadrature_rule": explicit_rule(term.integral, settings, [])}
        values = ufl.as_vector([1, *self._sampled])
        space = self._vectors(len(values))
        self._samples = fd.Cofunction(space.dual())
        integrand = ufl.inner(values, self.seen(fd.TestFunction(space)))
        self._sample = assembler(owner.on_subset(self.integrate(integrand)), owner.parameters)

    def function(self, name: str, size: int | None = None) -> fd.Function:
        return fd.Function(self._vectors(size) if size else self.space, name=name)

    def _vectors(self, size: int) -> WithGeometry:
        return fd.VectorFunctionSpace(self.space.mesh(), self.space.ufl_element(), dim=size)

    def _array_of(self, function: fd.Function) -> Array:
        return function.dat.data_wo

    def _evaluate(self) -> tuple[Array, bool]:
        data = self._sample(tensor=self._samples).dat.data_ro
        if not hasattr(self, "_dofs"):
            self._dofs = slice(None) if data[:, 0].all() else np.flatnonzero(data[:, 0])
        return data[self._dofs], True
