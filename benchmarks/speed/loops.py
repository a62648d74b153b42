"""A warm time loop: viscoplastic mantle convection, case 2 of Tosi and others (2015)."""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd

from petsc_auxflow import preset

_RAYLEIGH, _CONTRAST, _YIELD_STRESS, _LEAST_VISCOSITY = 100, 1e5, 1.0, 1e-3
_COURANT = 1.0
_NEWTON = {k: v for k, v in preset("mumps").items() if not k.startswith("snes_")}
METHODS: dict[str, dict[str, Any]] = {
    "AuxFlow": preset("mumps"),
    "Newton": _NEWTON | {"snes_linesearch_type": "basic"},
    "Newton, bt": _NEWTON | {"snes_linesearch_type": "bt"},
    "Newton, lagged": _NEWTON | {"snes_linesearch_type": "bt", "snes_lag_jacobian": 2},
}


class Convection:
    """Q2-Q1 flow and Q2 temperature in a free-slip box. Each step solves for both in turn."""

    def __init__(self, n: int) -> None:
        self.mesh = mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self.flow, self._cell = fd.Function(space), 1 / n
        x, y = fd.SpatialCoordinate(mesh)
        self.T = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        self.T.interpolate(1 - y + 0.05 * fd.cos(fd.pi * x) * fd.sin(fd.pi * y))
        self._old, self._dt = fd.Function(self.T), fd.Constant(0.0)
        T, s, u = self.T, fd.TestFunction(self.T.function_space()), fd.split(self.flow)[0]
        rate = (T - self._old) / self._dt + fd.dot(u, fd.grad(T))
        heat = (rate * s + fd.inner(fd.grad(T), fd.grad(s))) * fd.dx(degree=5)
        walls = [fd.DirichletBC(T.function_space(), 4 - side, side) for side in (3, 4)]
        self._heat = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(heat, T, walls),
            solver_parameters={"snes_type": "ksponly"},
        )

    def stokes(self, options: dict[str, Any]) -> Any:
        """Build the form of the flow, and its solver."""
        space = self.flow.function_space()
        (u, p), (v, q) = fd.split(self.flow), fd.TestFunctions(space)
        strain = fd.sym(fd.grad(u))
        creep = fd.exp(-fd.ln(fd.Constant(_CONTRAST)) * self.T)
        plastic = _LEAST_VISCOSITY + _YIELD_STRESS / fd.sqrt(fd.inner(strain, strain) + 1e-10)
        stress = 4 / (1 / creep + 1 / plastic) * strain
        F = fd.inner(stress, fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - _RAYLEIGH * self.T * v[1]
        slip = [fd.DirichletBC(space.sub(0).sub(i), 0, (2 * i + 1, 2 * i + 2)) for i in (0, 1)]
        constants = fd.VectorSpaceBasis(constant=True, comm=self.mesh.comm)
        return fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(F * fd.dx(degree=5), self.flow, slip),
            solver_parameters=options,
            nullspace=fd.MixedVectorSpaceBasis(space, [space.sub(0), constants]),
        )

    def advance(self) -> None:
        """Carry the temperature one step along the flow."""
        self._dt.assign(_COURANT * self._cell / abs(self.flow.dat.data_ro[0]).max())
        self._old.assign(self.T)
        self._heat.solve()


def loop(n: int, steps: int, rebuilt: bool) -> dict[str, dict[str, Any]]:
    """Solve for the flow of each step with every method in turn, from the same guess."""
    model = Convection(n)
    model.stokes(METHODS["AuxFlow"]).solve()
    kept = {name: model.stokes(options) for name, options in METHODS.items()}
    solver_of: Callable[[str], Any] = (
        (lambda name: model.stokes(METHODS[name])) if rebuilt else kept.__getitem__
    )
    totals = {name: dict.fromkeys(("seconds", "solves", "back_solves"), 0.0) for name in METHODS}
    for step in range(-1, steps):  # the first compiles
        model.advance()
        guess = model.flow.copy(deepcopy=True)
        for name in reversed(list(totals)):  # AuxFlow's answer is the one that goes on
            model.flow.assign(guess)
            start = time.perf_counter()
            try:
                (solver := solver_of(name)).solve()
            except fd.ConvergenceError:
                del totals[name]
                continue
            seconds, snes = time.perf_counter() - start, solver.snes
            ours = snes.getPythonContext() if name == "AuxFlow" else None
            counts = (ours.matrices, ours.back_solves) if ours else (snes.getIterationNumber(), 0)
            for key, value in zip(list(totals[name]), (seconds, *counts), strict=True):
                totals[name][key] += value * (step >= 0)
    return totals
