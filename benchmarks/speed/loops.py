"""Time loops in plain Firedrake: mantle convection, a sliding ice stream, and a pumped mud."""

from typing import Any

import firedrake as fd
import numpy as np

from petsc_auxflow import preset

from .timeloop import Options, Solve

_RAYLEIGH, _CONTRAST, _YIELD_STRESS, _LEAST_VISCOSITY = 100, 1e5, 1.0, 1e-3
_COURANT = 1.0
DIRECT = {k: v for k, v in preset("mumps").items() if not k.startswith("snes_")}


def solving(solver: Any) -> Solve:
    """Return a call of a Firedrake solver."""

    def solve() -> Any:
        solver.solve()
        return solver.snes

    return solve


class Convection:
    """Case 2 of Tosi and others (2015): Q2-Q1 flow and Q2 temperature in a free-slip box."""

    def __init__(self, n: int) -> None:
        self.mesh = mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self.unknown, self._cell = fd.Function(space), 1 / n
        x, y = fd.SpatialCoordinate(mesh)
        self.T = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        self.T.interpolate(1 - y + 0.05 * fd.cos(fd.pi * x) * fd.sin(fd.pi * y))
        self._old, self._dt = fd.Function(self.T), fd.Constant(0.0)
        T, s, u = self.T, fd.TestFunction(self.T.function_space()), fd.split(self.unknown)[0]
        rate = (T - self._old) / self._dt + fd.dot(u, fd.grad(T))
        heat = (rate * s + fd.inner(fd.grad(T), fd.grad(s))) * fd.dx(degree=5)
        walls = [fd.DirichletBC(T.function_space(), 4 - side, side) for side in (3, 4)]
        self._heat = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(heat, T, walls),
            solver_parameters={"snes_type": "ksponly"},
        )

    def solver(self, options: Options) -> Solve:
        """Build the form of the flow, and its solver."""
        space = self.unknown.function_space()
        (u, p), (v, q) = fd.split(self.unknown), fd.TestFunctions(space)
        strain = fd.sym(fd.grad(u))
        creep = fd.exp(-fd.ln(fd.Constant(_CONTRAST)) * self.T)
        plastic = _LEAST_VISCOSITY + _YIELD_STRESS / fd.sqrt(fd.inner(strain, strain) + 1e-10)
        stress = 4 / (1 / creep + 1 / plastic) * strain
        F = fd.inner(stress, fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - _RAYLEIGH * self.T * v[1]
        slip = [fd.DirichletBC(space.sub(0).sub(i), 0, (2 * i + 1, 2 * i + 2)) for i in (0, 1)]
        constants = fd.VectorSpaceBasis(constant=True, comm=self.mesh.comm)
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(F * fd.dx(degree=5), self.unknown, slip),
            solver_parameters=DIRECT | options,
            nullspace=fd.MixedVectorSpaceBasis(space, [space.sub(0), constants]),
        )
        return solving(solver)

    def advance(self) -> None:
        """Carry the temperature one step along the flow."""
        self._dt.assign(_COURANT * self._cell / abs(self.unknown.dat.data_ro[0]).max())
        self._old.assign(self.T)
        self._heat.solve()


class Stream:
    """A shallow ice stream that slides between walls, in metres, years and megapascals."""

    def __init__(self, n: int) -> None:
        mesh = fd.RectangleMesh(3 * n // 2, n, 5e4, 1.2e4)
        self._x = fd.SpatialCoordinate(mesh)
        self.unknown = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        self.unknown.interpolate(fd.as_vector([20 + self._x[0] / 50, 0]))
        self._thickness, self._time = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.Constant(-1)
        self.advance()

    def solver(self, options: Options) -> Solve:
        """Minimise the dissipation in the ice and at its bed, less the work of gravity."""
        u, h, space = self.unknown, self._thickness, self.unknown.function_space()
        strain, normal = fd.sym(fd.grad(u)), fd.FacetNormal(space.mesh())
        along = u - fd.dot(u, normal) * normal
        ice = 0.6 * h * (1e-10 + (fd.inner(strain, strain) + fd.tr(strain) ** 2) / 2) ** (2 / 3)
        bed = 0.02 * (1 - self._x[0] / 5.5e4) * fd.inner(u, u) ** (2 / 3)
        walls = fd.Constant(0) * fd.inner(along, along) ** (2 / 3) + 10 * fd.dot(u, normal) ** 2
        energy = (ice + bed - 1.4e-4 * h * u[0]) * fd.dx + walls * fd.ds((3, 4))
        problem = fd.NonlinearVariationalProblem(
            fd.derivative(energy, u),
            u,
            fd.DirichletBC(space, fd.Constant((20, 0)), 1),
            form_compiler_parameters={"quadrature_degree": 6},
        )
        own = DIRECT | {"ksp_type": "gmres", "snes_linesearch_type": "nleqerr"}
        return solving(fd.NonlinearVariationalSolver(problem, solver_parameters=own | options))

    def advance(self) -> None:
        """Thin the ice."""
        (x, y), time = self._x, self._time.assign(float(self._time) + 1)
        loss = 12 * time * fd.sin(x / 1.6e4) * (1 + 0.2 * fd.cos(y / 4e3))
        self._thickness.interpolate(650 - x / 250 - loss)


class Mud:
    """A regularised Herschel-Bulkley mud in a square duct, under a pressure that pulses."""

    def __init__(self, n: int) -> None:
        self.unknown = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 2))
        self._old, self._gradient, self._step = fd.Function(self.unknown), fd.Constant(4.0), 0

    def solver(self, options: Options) -> Solve:
        """Take a backward Euler step, of which a pulse has forty."""
        w, space = self.unknown, self.unknown.function_space()
        v, rate = fd.TestFunction(space), fd.sqrt(fd.inner(fd.grad(w), fd.grad(w)) + 1e-4)
        stress = (rate**-0.4 + 0.3 / rate) * fd.grad(w)
        F = (40 * (w - self._old) - self._gradient) * v + fd.inner(stress, fd.grad(v))
        walls = fd.DirichletBC(space, 0, "on_boundary")
        problem = fd.NonlinearVariationalProblem(F * fd.dx(degree=4), w, walls)
        return solving(fd.NonlinearVariationalSolver(problem, solver_parameters=DIRECT | options))

    def advance(self) -> None:
        """Go on to the next time."""
        self._step += 1
        self._old.assign(self.unknown)
        self._gradient.assign(4 + 2 * np.sin(np.pi * self._step / 20))
