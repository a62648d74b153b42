"""One viscous term at its quadrature points: its strains, its law and its coefficients."""

from functools import cached_property
from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...forms.detect import ViscousTerm, region_of
from ...forms.evaluate import Program
from ...forms.scalarise import Expr
from ...numerics import Array, Index
from ...numerics.pointlaw import Viscosity, pieces
from .context import assembler, compiler_settings, explicit_rule
from .points import is_cellwise_constant, point_space

AT_REST = 1e-200
"""A q that kernels take for zero. It leaves room to divide a viscosity by it."""


class Samples(NamedTuple):
    """The values at a term's points, for one u and δu."""

    weights: Array
    g: Array
    q: Array
    e: Array
    mu: Viscosity


def differentiate(expr: Expr, u: Expr, direction: Expr) -> Expr:
    """Return the derivative of an expression with respect to u in a direction."""
    return expand_derivatives(ufl.derivative(expr, u, direction))


class Site:
    """Moves point values between NumPy and the kernels of one term."""

    def __init__(
        self,
        term: ViscousTerm,
        law: Program,
        strain: list[Expr],
        rule: dict[str, Any],
        u: Expr,
        du: Expr,
        parameters: Any,
    ) -> None:
        self.term, self._law, self._u, self._strain = term, law, u, strain
        self.on_cells = term.integral.integral_type() == "cell"
        q, mesh = term.invariant.expr, term.integral.ufl_domain()
        if self.on_cells and is_cellwise_constant([q, *law.fields, *term.flux.values()], mesh):
            rule = {"quadrature_degree": 0, "quadrature_rule": "default"}
        self.rule = rule
        self.space = point_space(term.integral, rule)
        self._kept_rule = rule
        if self.space.ufl_element().family() in ("Quadrature", "Boundary Quadrature"):
            settings = compiler_settings(term.integral, parameters) | rule
            self._kept_rule = rule | {"quadrature_rule": explicit_rule(term.integral, settings, [])}
        self.m = firedrake.Function(self.space, name="m")
        self.kq = firedrake.Function(self.space, name="kq")
        """k q, which is the slope along Du less m. Unlike k, it can be averaged for multigrid."""

        # Testing with the point space gives each value times its weight, on any kind of integral.
        increments = (differentiate(component, u, du) for component in strain)
        values = ufl.as_vector([1, q, *strain, *increments, *law.fields])
        space = self._vectors(len(values))
        self._samples = firedrake.Cofunction(space.dual())
        integrand = ufl.inner(values, firedrake.TestFunction(space))
        self._sample = assembler(self.integrate(integrand), parameters)
        self._used: Index | slice | None = None

    @cached_property
    def c(self) -> Any:
        """The c at which m was taken, for the forms that need more of the law than m."""
        return firedrake.Function(self.space, name="c")

    @cached_property
    def stress(self) -> Any:
        """Any flux, in the components of the strain."""
        return firedrake.Function(self._vectors(len(self._strain)), name="stress")

    def _vectors(self, size: int) -> Any:
        return firedrake.VectorFunctionSpace(self.space.mesh(), self.space.ufl_element(), dim=size)

    def forces(self, test: Expr) -> Any:
        """Return ∫ stress : Dφ."""
        strains = [differentiate(component, self._u, test) for component in self._strain]
        return self.integrate(sum(self.stress[i] * strain for i, strain in enumerate(strains)))

    def integrate(self, integrand: Expr, coarsened: bool = False) -> Any:
        """Return a form over this term's region, with its quadrature rule.

        p-multigrid lowers the degree of a form that is `coarsened`, so that gets the rule itself.
        """
        integral, rule = self.term.integral, self._kept_rule if coarsened else self.rule
        metadata, region = integral.metadata() | rule, region_of(integral)
        return ufl.Form([integral.reconstruct(integrand, subdomain_id=region, metadata=metadata)])

    def extent(self, volume: float) -> float:
        """Return a bound on |u| / |Du|: a quarter of the region's size, or 1 for friction."""
        dimension = self.term.integral.ufl_domain().topological_dimension - (not self.on_cells)
        size = volume ** (1 / max(dimension, 1)) / 4 or 1.0
        return size if self.term.invariant.of_gradient else 1.0

    def covers(self, integral: Any) -> bool:
        """Tell whether an integral of another form is over this term's region."""
        own, regions = self.term.integral, integral.subdomain_id()
        same_region = region_of(own) in (regions, (regions,))
        return same_region and own.integral_type() == integral.integral_type()

    def flux(self, test: Expr) -> Expr:
        """Return B(u; v)."""
        if self.term.variational:
            return differentiate(self.term.invariant.expr, self._u, test) / 2
        return sum(value * v * (1 if g is None else g) for (v, g), value in self.term.flux.items())

    def complement(self, test: Expr, trial: Expr) -> Expr:
        """Return m Dφ:Dψ + k (Du:Dφ)(Du:Dψ)."""
        q, flux = self.term.invariant.expr, self.flux(test)
        k = ufl.conditional(q > AT_REST, self.kq / q, 0)
        strain = differentiate(q, self._u, trial) / 2
        return self.m * differentiate(flux, self._u, trial) + k * strain * flux

    def sample(self, with_increment: bool) -> Samples:
        """Evaluate at the values that u and δu hold."""
        data, n = self._sample(tensor=self._samples).dat.data_ro, len(self._strain)
        if self._used is None:
            self._used = slice(None) if data[:, 0].all() else np.flatnonzero(data[:, 0])
        data, law = data[self._used].T, self._law.bound()
        weights, q, g, fields = (
            np.empty(a.shape) for a in (data[0], data[1], data[2 : 2 + n], data[2 + 2 * n :])
        )
        e = np.empty_like(g) if with_increment else np.broadcast_to(0.0, g.shape)
        columns = [(q, data[1]), (g, data[2 : 2 + n]), (fields, data[2 + 2 * n :])]
        columns += [(e, data[2 + n : 2 + 2 * n])] * with_increment
        for part in pieces(slice(0, q.size)):  # a transposition is several times faster in cache
            weights[part] = data[0, part]
            for values, weighted in columns:
                np.divide(weighted[..., part], weights[part], out=values[..., part])
        np.maximum(q, 0, out=q)
        return Samples(weights, g, q, e, lambda c, at: law(c, [field[at] for field in fields]))

    def store(self, function: Any, values: Array) -> Any:
        """Write values at this term's points into a Function on its space."""
        function.dat.data_wo[self._used] = values
        return function

    def load_stress(self, flux: Array) -> None:
        """Set `stress` from a flux, whose further rows are padding."""
        size = len(self._strain)
        self.stress.dat.data_wo.reshape(-1, size)[self._used] = flux[:size].T

    def freeze(self, m: Array, kq: Array, c: Array) -> None:
        """Set the coefficients of the kernels."""
        self.store(self.m, m)
        self.store(self.kq, kq)
        if "c" in self.__dict__:
            self.store(self.c, np.maximum(c, AT_REST))
