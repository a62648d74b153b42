"""A generalised Newtonian problem in Firedrake: scalar, or Stokes with Taylor-Hood elements."""

from functools import cached_property
from typing import Any

import firedrake as fd

from ..laws import Law


class Model:
    """-div(mu(|Du|²) Du) + grad p = f, where D is the gradient or, for Stokes, its symmetric part.

    `load` and `bcs` start empty, for a case to fill in.
    """

    def __init__(self, mesh: Any, law: Law, degree: int, *, stokes: bool) -> None:
        self.mesh, self.law, self.stokes = mesh, law, stokes
        self.dx = fd.dx(domain=mesh, degree=2 * degree)
        if stokes:
            self.space = fd.VectorFunctionSpace(mesh, "CG", degree)
            pressures = fd.FunctionSpace(mesh, "CG", degree - 1)
            self.solution = fd.Function(self.space * pressures, name="w")
            self.space = self.solution.function_space().sub(0)
            self.u, self.p = fd.split(self.solution)
            self.v, self.q = fd.TestFunctions(self.solution.function_space())
        else:
            self.space = fd.FunctionSpace(mesh, "CG", degree)
            self.solution = self.u = fd.Function(self.space, name="u")
            self.v = fd.TestFunction(self.space)
            if degree == 1 and mesh.ufl_cell().is_simplex:
                self.dx = fd.dx(domain=mesh, degree=1)
        self.load: Any = 0
        self.bcs: list[Any] = []
        self.enclosed = False
        """Whether the velocity is given on the whole boundary, so that p is free by a constant."""
        self.exact: Any = None

    def strain(self, u: Any) -> Any:
        """Return Du."""
        return fd.sym(fd.grad(u)) if self.stokes else fd.grad(u)

    def invariant(self, u: Any) -> Any:
        """Return |Du|²."""
        return fd.inner(self.strain(u), self.strain(u))

    def viscous(self, u: Any, mu: Any = None) -> Any:
        """Return the viscous term at u, with the law's viscosity or with the given one."""
        mu = self.law.mu(self.invariant(u)) if mu is None else mu
        return mu * fd.inner(self.strain(u), self.strain(self.v)) * self.dx

    def other_terms(self) -> Any:
        """Return the load and the constraint."""
        if not self.stokes:
            return -self.load
        return -(self.p * fd.div(self.v) + self.q * fd.div(self.u)) * self.dx - self.load

    @cached_property
    def residual(self) -> Any:
        """The whole form."""
        return self.viscous(self.u) + self.other_terms()

    def fix(self, value: Any, where: Any = "on_boundary") -> None:
        """Give u a value on a part of the boundary."""
        self.bcs.append(fd.DirichletBC(self.space, value, where))
        self.enclosed = self.enclosed or (self.stokes and where == "on_boundary")

    def manufacture(self, exact: Any) -> None:
        """Choose the load and the boundary values so that `exact` is the solution."""
        self.exact, self.load = exact, self.viscous(exact)
        self.fix(exact)

    def solver(
        self, parameters: dict[str, Any], F: Any = None, J: Any = None, **arguments: Any
    ) -> Any:
        """Return a solver for the residual, or for another form in the same unknown."""
        if self.enclosed:
            whole = self.solution.function_space()
            constants = fd.VectorSpaceBasis(constant=True, comm=self.mesh.comm)
            arguments["nullspace"] = fd.MixedVectorSpaceBasis(whole, [whole.sub(0), constants])
        problem = fd.NonlinearVariationalProblem(F or self.residual, self.solution, self.bcs, J=J)
        arguments.setdefault("options_prefix", "")
        return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **arguments)
