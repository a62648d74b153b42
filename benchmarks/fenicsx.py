"""Measure the figures of docs/dolfinx.md. Run it on an idle machine, without mpiexec.

python -m benchmarks.fenicsx [--docs]
"""

from mpi4py import MPI  # isort: skip

import itertools
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from petsc_auxflow import attach, preset

from .results import publish, table

_PREFIXES = (f"bench{number}_" for number in itertools.count())
_NEWTON = {"snes_type": "newtonls", "snes_python_type": False, "snes_linesearch_type": "bt"}
_REPEATS = 3


def scalar(domain: Any) -> tuple[Any, list[Any], list[Any]]:
    """A thinning fluid in a duct, mild enough for Newton's method from zero."""
    V = fem.functionspace(domain, ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    mu = (1e-2 + ufl.inner(ufl.grad(u), ufl.grad(u))) ** -0.25
    F = (mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - 4 * v) * ufl.dx
    return F, [u], [fem.dirichletbc(0.0, _wall(V), V)]


def stokes(domain: Any) -> tuple[Any, list[Any], list[Any]]:
    """The same fluid, stirred in a box, as two blocks."""
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    u, p, v, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    rate, dx, x = ufl.sym(ufl.grad(u)), ufl.dx(degree=4), ufl.SpatialCoordinate(domain)
    work = (1e-2 + ufl.inner(rate, rate)) ** -0.25 * ufl.inner(rate, ufl.grad(v))
    F = [(work - p * ufl.div(v) - 30 * x[1] * v[0]) * dx, -q * ufl.div(u) * dx]
    return F, [u, p], [fem.dirichletbc(fem.Function(V), _wall(V))]


def _wall(V: Any) -> Any:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))


def _problem(F: Any, unknowns: list[Any], bcs: list[Any], options: dict[str, Any]) -> Any:
    u, prefix = unknowns if len(unknowns) > 1 else unknowns[0], next(_PREFIXES)
    options = {k: v for k, v in options.items() if v is not False}
    problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options)
    attach(problem.solver, form=F)
    return problem


def _seconds(problem: Any, unknowns: list[Any]) -> float:
    for u in unknowns:
        u.x.array[:] = 0
    start = time.perf_counter()
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    return time.perf_counter() - start


def steps() -> str:
    """The time of a step and of a solve, as multiples of those of DOLFINx's Newton."""
    world, rows = MPI.COMM_WORLD, []
    cases = {
        "2D, P1, GAMG": (scalar(mesh.create_unit_square(world, 320, 320)), "gamg"),
        "3D, P1, GAMG": (scalar(mesh.create_unit_cube(world, 36, 36, 36)), "gamg"),
        "2D, P1, MUMPS": (scalar(mesh.create_unit_square(world, 224, 224)), "mumps"),
        "2D Stokes, MUMPS": (stokes(mesh.create_unit_square(world, 48, 48)), "mumps"),
    }
    for name, (given, linear) in cases.items():
        changes: list[dict[str, Any]] = [_NEWTON, {"snes_auxflow_correctors": 0}, {}]
        problems = [_problem(*given, preset(linear) | change) for change in changes]
        rounds = [[_seconds(p, given[1]) for p in problems] for _ in range(1 + _REPEATS)][1:]
        times = list(map(statistics.median, zip(*rounds, strict=True)))
        counts = [problem.solver.getIterationNumber() for problem in problems]
        each = [t / n / (times[0] / counts[0]) for t, n in zip(times, counts, strict=True)]
        whole = f"{times[2] / times[0]:.2f} ({counts[2]} against {counts[0]})"
        rows.append([name, f"{problems[0].x.getSize():,}", *(f"{r:.2f}" for r in each[1:]), whole])
    return table(["case", "unknowns", "a step", "with its correctors", "the solve (steps)"], rows)


def memory() -> None:
    """Print the peak memory of all ranks after 100 solves from zero, and after 1000."""
    given = stokes(mesh.create_unit_square(MPI.COMM_WORLD, 6, 6))
    problem = _problem(*given, preset("mumps"))
    for count in (100, 900):
        for _ in range(count):
            _seconds(problem, given[1])
        peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{peak / 1024:.1f}")


def main() -> None:
    """Measure, and write the report."""
    if MPI.COMM_WORLD.size > 1:
        return memory()
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "benchmarks.fenicsx"]
    early, late = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    text = f"Two ranks take {early} MB after 100 Stokes solves, and {late} MB after 1,000."
    (folder := Path("output/dolfinx")).mkdir(parents=True, exist_ok=True)
    page = "dolfinx.md" if "--docs" in sys.argv else None
    return publish({"steps": steps(), "memory": text}, folder, page)


main()
