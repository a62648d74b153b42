"""Viscoplastic mantle convection in G-ADOPT, with its default solvers."""

import firedrake as fd
import gadopt

from .timeloop import Options, Solve


class Convection:
    """Case 2 of Tosi and others (2015): Q2-Q1 flow and Q2 temperature in a free-slip box."""

    def __init__(self, n: int, linear: str) -> None:
        """`linear` is G-ADOPT's name of its solver: direct or iterative."""
        mesh, self._linear = fd.UnitSquareMesh(n, n, quadrilateral=True), linear
        mesh.cartesian = True
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self.unknown, self._T = fd.Function(space), fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        x, y = fd.SpatialCoordinate(mesh)
        self._T.interpolate(1 - y + 0.05 * fd.cos(fd.pi * x) * fd.sin(fd.pi * y))
        u = fd.split(self.unknown)[0]
        strain = fd.sym(fd.grad(u))
        creep = fd.exp(-fd.ln(fd.Constant(1e5)) * self._T)
        plastic = 1e-3 + 1 / fd.sqrt(fd.inner(strain, strain) + 1e-10)
        mu = 2 * creep * plastic / (creep + plastic)
        self._model, step = (
            gadopt.BoussinesqApproximation(fd.Constant(100), mu=mu),
            fd.Constant(1e-6),
        )
        self._steps = gadopt.TimestepAdaptor(
            step, u, space[0].collapse(), maximum_timestep=0.1, increase_tolerance=1.5
        )
        walls = {3: {"T": 1.0}, 4: {"T": 0.0}}
        self._heat = gadopt.EnergySolver(
            self._T, u, self._model, step, gadopt.ImplicitMidpoint, bcs=walls
        )

    def solver(self, options: Options) -> Solve:
        """Return a Stokes solver, without its monitors."""
        constants = gadopt.create_stokes_nullspace(self.unknown.function_space(), closed=True)
        stokes = gadopt.StokesSolver(
            self.unknown,
            self._model,
            self._T,
            bcs={1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}, 4: {"uy": 0}},
            nullspace=constants,
            transpose_nullspace=constants,
            solver_parameters=self._linear,
            solver_parameters_extra=options,
        )
        return lambda: stokes.solve() or stokes.solver.snes

    def advance(self) -> None:
        """Carry the temperature one step along the flow."""
        self._steps.update_timestep()
        self._heat.solve()
