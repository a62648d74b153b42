"""Problems with bounds, under AuxFlow and under PETSc's two solvers for them."""

import contextlib
import math
import statistics
import time
from itertools import product
from typing import Any

import firedrake as fd
from petsc4py import PETSc

from petsc_auxflow import preset

from .measure import Record
from .timeloop import work_of

PEERS = {
    f"{kind}, {search}": {"snes_type": f"vinewton{kind}", "snes_linesearch_type": search}
    for kind, search in product(("rsls", "ssls"), ("bt", "basic"))
}
_MOST_STEPS, _COARSE, _REPEATS = 200, 32, 3


class Obstacle:
    """A p-Laplacian on the unit square, with a load and bounds of one of four kinds."""

    def __init__(self, case: str, n: int, p: float, step: float | None = None) -> None:
        """With a time `step`, it is one step of backward Euler."""
        self.space = V = fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1)
        self.u, self.old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        self.phase, self.p = fd.Constant(0.0), fd.Constant(p)
        x, y = fd.SpatialCoordinate(V.mesh())
        square, swing = (x - 0.5) ** 2 + (y - 0.5) ** 2, fd.sin(self.phase)
        none = fd.Constant(PETSc.INFINITY)
        load, *self._formulas = {
            "obstacle": (-1 + 0.5 * swing, 0.1 - 1.6 * square, none),
            "obstacle, no load": (0, 0.2 + 0.05 * swing - 2 * square, none),
            "two bounds": (
                20 * (1 + swing / 2) * fd.sin(2 * fd.pi * x),
                -0.05 - 0.2 * (y - 0.5) ** 2,
                fd.Constant(0.06),
            ),
            "ice-free region": (fd.conditional(square < 0.04, 1 + swing / 2, -0.6), 0 * none, none),
        }[case]
        self.bounds = fd.Function(V), fd.Function(V)
        self.move(0.0)
        mu = fd.inner(fd.grad(self.u), fd.grad(self.u)) ** (self.p / 2 - 1)
        if step:  # the peers' Jacobian would be 0/0 where there is no ice
            mu = (fd.inner(fd.grad(self.u), fd.grad(self.u)) + 1e-8) ** (self.p / 2 - 1)
        rate = (self.u - self.old) / step if step else 0
        F = (mu * fd.inner(fd.grad(self.u), fd.grad(v)) + (rate - load) * v) * fd.dx(
            degree=2 if step else 1
        )
        self._problem = fd.NonlinearVariationalProblem(
            F, self.u, fd.DirichletBC(V, 0, "on_boundary")
        )

    def move(self, phase: float) -> None:
        """Change the load or the obstacle."""
        self.phase.assign(phase)
        for bound, formula in zip(self.bounds, self._formulas, strict=True):
            bound.interpolate(fd.as_ufl(formula) + 0 * self.phase)

    def solver(self, linear: str, name: str = "AuxFlow") -> Any:
        """Return AuxFlow or a peer, with the linear solver of a preset."""
        options = preset(linear) | {"snes_max_it": _MOST_STEPS} | PEERS.get(name, {})
        return fd.NonlinearVariationalSolver(self._problem, solver_parameters=options)

    def run(self, solver: Any, guess: Any, limit: float = math.inf) -> Record:
        """Time a solve, which is stopped after some seconds."""
        snes, start = solver.snes, time.perf_counter()

        def watch(*_: Any) -> None:
            if time.perf_counter() - start > limit and not snes.getConvergedReason():
                snes.setConvergedReason(snes.ConvergedReason.DIVERGED_FUNCTION_COUNT)

        snes.monitorCancel()
        snes.setMonitor(watch)
        self.u.assign(guess)
        with contextlib.suppress(fd.ConvergenceError, PETSc.Error):
            solver.solve(bounds=self.bounds)
        seconds, (solves, back_solves) = time.perf_counter() - start, work_of(snes)
        record = {"seconds": seconds, "solves": solves, "back_solves": back_solves}
        return record | {"converged": snes.getConvergedReason() > 0}

    def is_near(self, right: Any) -> bool:
        """Tell whether the unknown is within 1e-4 of the range of an answer."""
        values = right.dat.data_ro
        return bool(abs(self.u.dat.data_ro - values).max() <= 1e-4 * (values.max() - values.min()))


def from_zero(case: str, n: int, exponents: list[float], linear: str) -> Record:
    """Count AuxFlow's work for each exponent."""
    problem, runs = Obstacle(case, n, 2), []
    for p in exponents:
        problem.p.assign(p)
        runs.append(problem.run(problem.solver(linear), 0))
    return {"runs": runs}


def race(case: str, n: int, p: float, linear: str, patience: float) -> Record:
    """Time AuxFlow from zero, and each peer from two guesses that cost it nothing.

    Those are the solution with no bounds, and the one on a coarse mesh.
    """
    coarse = Obstacle(case, _COARSE, p)
    coarse.run(coarse.solver(linear), 0)
    problem = Obstacle(case, n, p)
    guesses = {"coarse": fd.Function(problem.space).interpolate(coarse.u)}
    for name in PEERS:  # which loads their kernels
        coarse.run(coarse.solver(linear, name), coarse.u, 0)
    problem.solver(linear).solve()
    guesses["free"] = problem.u.copy(deepcopy=True)
    runs = [problem.run(problem.solver(linear), 0) for _ in range(_REPEATS)]
    ours = runs[0] | {"seconds": statistics.median(run["seconds"] for run in runs)}
    found, right = {"AuxFlow": ours}, problem.u.copy(deepcopy=True)
    for kind, guess in guesses.items():
        best: Record = {"converged": False, "seconds": patience * ours["seconds"]}
        for name in PEERS:
            run = problem.run(problem.solver(linear, name), guess, best["seconds"])
            if run["converged"] and problem.is_near(right) and run["seconds"] < best["seconds"]:
                best = run | {"name": name}
        found[kind] = best
    found["AuxFlow, coarse"] = problem.run(problem.solver(linear), guesses["coarse"])
    return found


def loop(case: str, n: int, p: float, steps: int) -> Record:
    """Time kept solvers, each from the same guess. The data swing once in 30 steps."""
    problem = Obstacle(case, n, p, step=0.05)
    solvers = {name: problem.solver("mumps", name) for name in (*PEERS, "AuxFlow")}
    totals = {name: dict.fromkeys(("seconds", "solves", "back_solves"), 0.0) for name in solvers}
    for step in range(-3, steps):  # the first three find the state, and compile
        problem.move(2 * math.pi * step / 30)
        problem.old.assign(problem.u)
        ours = problem.run(solvers["AuxFlow"], problem.old)
        assert ours["converged"]
        right, runs = problem.u.copy(deepcopy=True), {"AuxFlow": ours}
        for name in [name for name in PEERS if name in totals and step >= -1]:
            runs[name] = problem.run(solvers[name], problem.old)
            if step >= 0 and not (runs[name]["converged"] and problem.is_near(right)):
                del runs[name], totals[name]
        problem.u.assign(right)
        for name, run in runs.items() if step >= 0 else ():
            totals[name] = {key: total + run[key] for key, total in totals[name].items()}
    return totals
