"""A generalised Newtonian problem in Firedrake: scalar, or Stokes with Taylor-Hood elements."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ...forms.detect import Metadata
from ...forms.scalarise import Expr
from ...laws import Law
from ...numerics import EPS, TINY, Array
from .pressure import Pressure, Zones


class Region(NamedTuple):
    """A law, and the measure of the cells that it holds in."""

    law: Law
    dx: ufl.Measure


class Model:
    """-div(mu(|Du|²) Du) + grad p = f, where D is the gradient or, for Stokes, its symmetric part.

    `load` and `bcs` start empty, for a case to fill in. With `radial`, that coordinate is the
    distance from an axis of symmetry. For a `magnet`, u is the vector potential, and |Du| is |B|.
    The pressure may jump between the `materials`, each of which is some zones of the mesh.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        law: Law,
        degree: int,
        *,
        stokes: bool,
        radial: int | None = None,
        magnet: bool = False,
        materials: Sequence[Zones] = (),
    ) -> None:
        self.mesh, self.law, self.stokes, self.radial = mesh, law, stokes, radial
        self.magnet, self.materials = magnet, list(materials)
        self.degree, self.order = degree, mesh.ufl_coordinate_element().embedded_subdegree
        self.weight = 1 if radial is None else 2 * fd.pi * fd.SpatialCoordinate(mesh)[radial]
        self.dx = fd.dx(domain=mesh, degree=2 * degree)
        self.ds = fd.ds(domain=mesh, degree=2 * degree + 1)
        self.dS = fd.dS(domain=mesh, degree=2 * degree + 1)
        self.share: Expr = 1
        """Of the viscous term in each cell. The rest is integrated on a wall, to hold the flow."""
        if stokes:
            self.space = fd.VectorFunctionSpace(mesh, "CG", degree)
            self.pressure = Pressure(mesh, degree - 1, self.materials)
            self.solution = fd.Function(self.space * self.pressure.space, name="w")
            self.space = self.solution.function_space().sub(0)
            self.u, p = fd.split(self.solution)
            self.v, q = fd.TestFunctions(self.solution.function_space())
            self.p, self.q = self.pressure.of(p), self.pressure.of(q)
        else:
            self.space = fd.FunctionSpace(mesh, "CG", degree)
            self.solution = self.u = fd.Function(self.space, name="u")
            self.v = fd.TestFunction(self.space)
            if degree == self.order == 1 and mesh.ufl_cell().is_simplex and radial is None:
                self.dx = fd.dx(domain=mesh, degree=1)
        self.regions = [Region(law, self.dx)]
        self.load: ufl.Form = 0
        self.densities: list[tuple[Expr, ufl.Measure]] = []
        """With inertia, those of the materials, and where each holds."""
        self.boundary_terms: ufl.Form = 0
        self.bcs: list[fd.DirichletBC] = []
        self.bounds: list[fd.Function] = []
        self.enclosed = False
        """Whether the velocity is given on the whole boundary, so that p is free by a constant."""
        self.pockets: list[tuple[int, ...]] = []
        """The zones of each part of the mesh of which that is true, if it has several parts."""
        self.spread = 0.0
        """The net outflow of an enclosed flow's nodal values, which a source makes up."""
        self.exact: Expr = None

    def strain(self, u: Expr) -> Expr:
        """Return Du."""
        if self.magnet and self.radial is not None:  # B, turned by a right angle
            hoop = u / fd.SpatialCoordinate(self.mesh)[self.radial]
            return fd.as_vector([u.dx(i) + hoop * (i == self.radial) for i in range(2)])
        if not self.stokes:
            return fd.grad(u)
        e = fd.sym(fd.grad(u))
        if self.radial is None:
            return e
        return self.embedded(e, u[self.radial] / fd.SpatialCoordinate(self.mesh)[self.radial])

    def embedded(self, e: Expr, hoop: Expr = 0) -> Expr:
        """Give a tensor in the mesh's plane the third direction of an axisymmetric flow."""
        if self.radial is None:
            return e
        return fd.as_tensor([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, hoop]])

    def traction(self, mu: Expr, n: Expr) -> Expr:
        """Return the stress times a normal, or for a scalar problem mu du/dn."""
        if not self.stokes:
            return mu * fd.dot(self.strain(self.u), n)
        return mu * fd.dot(fd.sym(fd.grad(self.u)), n) - self.p * n

    def divergence(self, u: Expr) -> Expr:
        """Return div u."""
        return fd.div(u) if self.radial is None else fd.tr(self.strain(u))

    def invariant(self, u: Expr) -> Expr:
        """Return |Du|²."""
        return fd.inner(self.strain(u), self.strain(u))

    def viscosity(self, c: Expr) -> Expr:
        """Return mu(c) by the law of each cell, for integrals that are not split by region."""
        mu = self.regions[0].law.mu(c)
        for region, inside in zip(self.regions[1:], self._indicators, strict=True):
            mu = fd.conditional(inside > 0, region.law.mu(c), mu)
        return mu

    def finite_viscosity(self) -> Expr:
        """Return mu at the present u, kept from 0/0 where nothing moves."""
        volume, square = self.totals(fd.as_vector([1, q := self.invariant(self.u)]), self.dx)
        return self.viscosity(q + fd.Constant(EPS * square / volume + TINY))

    @cached_property
    def _indicators(self) -> list[Expr]:
        return [self.cell_integrals(1, region.dx) for region in self.regions[1:]]

    def cell_space(self, shape: tuple[int, ...]) -> WithGeometry:
        """Return the space of values of a shape that are constant in each cell."""
        kind = fd.TensorFunctionSpace if len(shape) == 2 else fd.VectorFunctionSpace
        sizes = {"shape": shape} if len(shape) == 2 else {"dim": shape and shape[0]}
        return kind(self.mesh, "DG", 0, **sizes) if shape else fd.FunctionSpace(self.mesh, "DG", 0)

    def cell_integrals(self, integrand: Expr, measure: ufl.Measure) -> fd.Function:
        """Return a Function with each cell's part of an integral, and so of both sides of dS."""
        space = self.cell_space(fd.as_ufl(integrand).ufl_shape)
        work = fd.inner(integrand, fd.TestFunction(space))
        is_inside = measure.integral_type() == "interior_facet"
        parts = fd.assemble((work("+") + work("-") if is_inside else work) * measure)
        result = fd.Function(space)
        result.dat.data_wo[...] = parts.dat.data_ro
        return result

    def totals(self, integrands: Expr, measure: ufl.Measure) -> Array:
        """Return the integrals of the components of a vector."""
        parts = self.cell_integrals(integrands * self.weight, measure).dat.data_ro
        return self.mesh.comm.allreduce(parts.sum(0).reshape(integrands.ufl_shape))

    def viscous(self, u: Expr, mu: Expr = None) -> ufl.Form:
        """Return the viscous term at u, with the laws' viscosities or with the given one."""
        work = fd.inner(self.strain(u), self.strain(self.v)) * self.weight
        if mu is not None:
            return mu * work * self.dx
        return sum(law.mu(self.invariant(u)) * work * self.share * dx for law, dx in self.regions)

    def other_terms(self) -> ufl.Form:
        """Return the load, the constraint and the inertia."""
        if not self.stokes:
            return -self.load
        constraint = self.p * self.divergence(self.v) + self.q * self.divergence(self.u)
        work = fd.dot(fd.dot(fd.grad(self.u), self.u), self.v) * self.weight
        inertia = sum(density * work * dx for density, dx in self.densities)
        return inertia - constraint * self.weight * self.dx - self.load

    @cached_property
    def residual(self) -> ufl.Form:
        """The whole form."""
        return self.viscous(self.u) + self.other_terms() + self.boundary_terms

    def fix(self, value: Expr, where: str | int | Sequence[int] = "on_boundary") -> None:
        """Give u a value on a part of the boundary."""
        self.bcs.append(fd.DirichletBC(self.space, value, where))
        self.enclosed = self.enclosed or (self.stokes and where == "on_boundary")

    def bound(self, lower: Expr, upper: Expr) -> None:
        """Keep a scalar u between two expressions, at the nodes. None is no bound."""
        self.bounds = [fd.Function(self.space).assign(none) for none in (-math.inf, math.inf)]
        for bound, given in zip(self.bounds, (lower, upper), strict=True):
            if given is not None:
                bound.interpolate(given)

    def manufacture(self, exact: Expr) -> None:
        """Choose the load and the boundary values so that `exact` is the solution."""
        self.exact, self.load = exact, self.viscous(exact)
        self.fix(exact)

    def centre_pressure(self) -> None:
        """Give a pressure that is free by a constant a mean of zero, which no mesh changes."""
        pressure = self.solution.subfunctions[-1]
        for zones in (self.pockets or [()]) if self.enclosed else ():
            dx = self.dx(zones) if zones else self.dx
            volume, total = self.totals(fd.as_vector([1, self.p]), dx)
            pressure.dat.data[...] -= total / volume * self.pressure.level(zones).dat.data_ro

    def solver(
        self, parameters: Metadata, F: ufl.Form = None, J: ufl.Form = None, **arguments: object
    ) -> fd.NonlinearVariationalSolver:
        """Return a solver for the residual, or for another form in the same unknown."""
        if self.enclosed:
            whole = self.solution.function_space()
            levels = [self.pressure.level(zones) for zones in self.pockets or [()]]
            constants = fd.VectorSpaceBasis(
                [level.assign(level / level.dat.norm) for level in levels]
            )
            arguments["nullspace"] = fd.MixedVectorSpaceBasis(whole, [whole.sub(0), constants])
        pins = self.pressure.pins(self.solution.function_space().sub(1)) if self.stokes else []
        bcs = [*self.bcs, *pins]
        problem = fd.NonlinearVariationalProblem(F or self.residual, self.solution, bcs, J=J)
        arguments.setdefault("options_prefix", "")
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **arguments)
        if self.bounds:
            with self.bounds[0].dat.vec_ro as lower, self.bounds[1].dat.vec_ro as upper:
                solver.snes.setVariableBounds(lower, upper)
        return solver
