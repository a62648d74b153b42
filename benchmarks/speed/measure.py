"""Single measurements. Each runs in a process of its own, started by `launch`."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

Record = dict[str, Any]
MOST_SOLVES = 200
_MARK = "RESULT "


def launch(
    function: str, ranks: int = 1, environment: dict[str, str] | None = None, **arguments: Any
) -> Record:
    """Call a function of this module in new processes, and return its result."""
    command = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    command += [sys.executable, "-m", __name__, function, json.dumps(arguments)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, env=os.environ | threads | (environment or {}), capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{function}({arguments}) failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.rpartition(_MARK)[2].splitlines()[0])


def _setting(
    case: str, n: int, law: list[Any], linear: str, tolerance: float = 1e-8, for_peers: bool = True
) -> Any:
    """Build a problem. Its solvers stop when the residual is `tolerance` of the zero guess's."""
    import firedrake as fd

    from petsc_auxflow import laws, preset
    from petsc_auxflow.driver.cases import CASES

    from .peers import Setting

    numeric = getattr(laws, law[0])(*law[1:])
    model = CASES[case].model(numeric, n)
    viscosity = float(numeric.mu(1e-20 if case == "glacier" else 1.0))
    for bc in model.bcs:
        bc.apply(model.solution)
    start = model.viscous(model.u, fd.Constant(viscosity)) + model.other_terms()
    with fd.assemble(start, bcs=model.bcs).dat.vec_ro as residual:
        stop = {"snes_rtol": 0, "snes_stol": 0, "snes_atol": tolerance * residual.norm()}
    options = preset(linear) | stop | {"snes_max_it": MOST_SOLVES, "ksp_max_it": 500}
    if law[0] == "PowerLaw" and for_peers:
        # The peers get, for free, the viscosity whose linear solution has the least energy.
        Setting(model, options, 1.0).linear_start().solve()
        power = fd.assemble(model.invariant(model.u) ** (law[1] / 2) * model.dx)
        viscosity = (power / fd.assemble(fd.action(model.load, model.u))) ** (1 / (law[1] - 1))
    return Setting(model, options, viscosity)


def _runner(setting: Any, name: str, first_step: float | None = None) -> Callable[[float], Record]:
    """Return a function that solves from zero within a time limit, and says how it went."""
    from petsc4py import PETSc

    from petsc_auxflow.driver.run import solve

    from .coupled import CoupledPseudo
    from .peers import PEERS

    deadline = [0.0]
    if first_step is not None:
        paper = CoupledPseudo(setting.model, first_step, setting.options["snes_atol"])
    stages = [] if first_step else PEERS[name](setting)
    krylov = [0]

    def count(ksp: Any, iteration: int, norm: float) -> None:
        krylov[0] += iteration > 0

    def watch(snes: Any, *_: Any) -> None:
        if (
            not snes.getConvergedReason()
            and snes.comm.size == 1
            and time.perf_counter() > deadline[0]
        ):
            snes.setConvergedReason(snes.ConvergedReason.DIVERGED_FUNCTION_COUNT)

    for stage in stages:
        inner = stage.snes.getNPC() if stage.snes.hasNPC() else stage.snes
        inner.getKSP().setMonitor(count)
        stage.snes.setMonitor(watch)

    def run(limit: float) -> Record:
        setting.model.solution.zero()
        start, krylov[0] = time.perf_counter(), 0
        deadline[0] = start + limit
        if first_step is not None:
            solves, converged = paper.solve(setting.options["snes_max_it"])
            return {
                "solves": solves,
                "krylov": solves,
                "seconds": time.perf_counter() - start,
                "converged": converged,
            }
        for stage in stages:  # no solver inherits multigrid's aggregates from its last run
            inner = stage.snes.getNPC() if stage.snes.hasNPC() else stage.snes
            if inner.getKSP().getPC().getType() == "gamg":
                inner.getKSP().getPC().reset()
        try:
            records = [solve(stage) for stage in stages]
        except PETSc.Error:  # as when GAMG meets a Jacobian that has underflowed
            return {
                "solves": 0,
                "krylov": 0,
                "seconds": 0,
                "converged": False,
                "out_of_time": False,
            }
        return {
            "solves": sum(record["iterations"] for record in records),
            "krylov": krylov[0],
            "seconds": time.perf_counter() - start,
            "converged": records[-1]["status"] == "converged",
            "out_of_time": records[-1]["reason"] == "DIVERGED_FUNCTION_COUNT",
            "step_seconds": records[-1]["seconds"] / max(records[-1]["iterations"], 1),
            "most_krylov": int(stages[-1].snes.getConvergenceHistory()[1].max(initial=0)),
        }

    return run


def compare(
    peers: list[str], repeats: int, patience: float, first_step: float | None = None, **problem: Any
) -> Record:
    """Time solvers in alternation. One that takes `patience` times AuxFlow's time is stopped."""
    setting = _setting(**problem)
    runners = {name: _runner(setting, name) for name in peers}
    for run in runners.values():
        run(0)  # allocates; `warm_up` has compiled
    runs: dict[str, list[Record]] = {name: [] for name in runners}
    if first_step is not None:
        runners["paper"], runs["paper"] = _runner(setting, "paper", first_step), []
    for _ in range(repeats):
        for name, run in runners.items():
            limit = patience * runs["AuxFlow"][0]["seconds"] if runs["AuxFlow"] else 1e9
            # Close races are repeated; a solver that is far behind need not be.
            if not runs[name] or (
                runs[name][0]["converged"] and runs[name][0]["seconds"] < 2.5 * limit / patience
            ):
                runs[name].append(run(limit))
    medians = ("seconds", "step_seconds")
    return {
        name: found[0]
        | {key: statistics.median(r[key] for r in found) for key in medians if key in found[0]}
        for name, found in runs.items()
    }


def warm_up(peers: list[str], first_step: float | None = None, **problem: Any) -> Record:
    """Compile every kernel, on a small mesh, and return how much longer each first call took."""
    setting, seconds = _setting(**problem), {}
    setting.options["snes_max_it"] = 15
    for name in peers + ["paper"] * (first_step is not None):
        start = time.perf_counter()
        run = _runner(setting, name, first_step if name == "paper" else None)
        run(1e9)
        seconds[name] = time.perf_counter() - start - run(1e9)["seconds"]
    return seconds


def single(peer: str = "AuxFlow", repeats: int = 1, **problem: Any) -> Record:
    """Solve with one solver, and add the peak memory and the communication."""
    import firedrake  # noqa: F401
    from mpi4py import MPI

    libraries = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    setting = _setting(**problem, for_peers=False)
    run = _runner(setting, peer)
    runs = [run(1e9) for _ in range(repeats)]
    record = runs[-1] | {"seconds": statistics.median(r["seconds"] for r in runs[1:] or runs)}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    record |= {"megabytes": MPI.COMM_WORLD.allreduce(peak) / 1024, "libraries": libraries / 1024}
    return record | {"unknowns": setting.model.solution.function_space().dim()}


def collectives(**problem: Any) -> Record:
    """Count the reductions of one solve, inside the linear solver and outside it."""
    import firedrake  # noqa: F401
    from petsc4py import PETSc

    from petsc_auxflow.numerics.points import Ranks

    PETSc.Log.begin()
    run, own = _runner(_setting(**problem), "AuxFlow"), [0]
    original = Ranks.total

    def counted(ranks: Ranks, *values: float) -> Any:
        own[0] += 1
        return original(ranks, *values)

    def logged() -> list[float]:
        infos = [PETSc.Log.Event(name).getPerfInfo() for name in ("SNESSolve", "PCSchurSolve")]
        return [info["numReductions"] for info in infos]

    Ranks.total = counted  # type: ignore[method-assign, assignment]
    run(1e9)
    before, own[0] = logged(), 0
    record = run(1e9)
    whole, linear = (a - b for a, b in zip(logged(), before, strict=True))
    return record | {"own": own[0] + whole - linear, "linear": linear}


if __name__ == "__main__":
    name, arguments = sys.argv[1], json.loads(sys.argv[2])
    del sys.argv[1:]
    result = globals()[name](**arguments)
    if sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
        print(_MARK + json.dumps(result))
