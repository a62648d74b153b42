"""Single measurements. Each runs in a process of its own, started by `launch`."""

import gc
import importlib
import itertools
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

Record = dict[str, Any]
MOST_SOLVES = 200
_PAPERS_COUNT = 13
"""The solves that the paper reports for p = 4 on its finest L-shape, with the starting one."""
_BEHIND = 1.5
"""A peer is stopped once it has taken this many times as long as another."""
_QUICK = 4
"""Runs of fewer seconds than this are noisy, and so are repeated."""
_CLOSE = 1.15
"""A peer within this factor of the fastest one may be the fastest, and is timed again."""
_TYPICAL_C = {"glacier": 1e-20, "ice_sheet": 1e-20, "scaled_glacier": 0.1}
_MARK = "RESULT "


def launch(
    function: str,
    ranks: int = 1,
    environment: dict[str, str] | None = None,
    **arguments: Any,
) -> Record:
    """Call a function in new processes, and return its result.

    It is one of this module, or is named with its module.
    """
    command = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    command += [sys.executable, "-m", __name__, function, json.dumps(arguments)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    variables = os.environ | threads | (environment or {})
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{function}({arguments}) failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.rpartition(_MARK)[2].splitlines()[0])


def setting_of(
    case: str,
    n: int | list[int],
    law: list[Any],
    linear: str,
    tolerance: float = 1e-8,
    for_peers: bool = True,
) -> Any:
    """Build a problem. Its solvers stop when the residual is `tolerance` of the zero guess's."""
    import firedrake as fd

    from petsc_auxflow import laws, preset
    from petsc_auxflow.driver.meshes.builtin import valley

    from .flows import CASES
    from .peers import Setting

    numeric = getattr(laws, law[0])(*law[1:])
    if isinstance(n, list):  # the cells of the glacier along each axis
        model = replace(CASES[case], mesh=lambda _, comm: valley(n, comm)).model(numeric)
    else:
        model = CASES[case].model(numeric, n)
    viscosity = float(numeric.mu(_TYPICAL_C.get(case, 1.0)))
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


def runner(setting: Any, name: str, first_step: float | None = None) -> Callable[[float], Record]:
    """Return a function that solves from zero within a time limit, and says how it went."""
    from .coupled import CoupledPseudo
    from .peers import PEERS

    if first_step is None:
        peer, _, variant = name.partition("; ")
        return Stages(setting.model, PEERS[peer](replace(setting, variant=variant or None))).run
    paper = CoupledPseudo(setting.model, first_step, setting.options["snes_atol"])

    def run(limit: float) -> Record:
        setting.model.solution.zero()
        start = time.perf_counter()
        solves, converged = paper.solve(_PAPERS_COUNT)
        return {"solves": solves, "seconds": time.perf_counter() - start, "converged": converged}

    return run


class Stages:
    """Runs the stages of a solver one after the other."""

    def __init__(self, model: Any, stages: list[Any]) -> None:
        self._model, self._stages, self._krylov, self._deadline = model, stages, 0, 0.0
        self._ksps = [(s.snes.getNPC() if s.snes.hasNPC() else s.snes).getKSP() for s in stages]
        for stage, ksp in zip(stages, self._ksps, strict=True):
            stage.snes.setMonitor(self._watch)
            if ksp.getType() != "preonly":  # which would compute norms for a monitor
                ksp.setMonitor(self._count)

    def _count(self, ksp: Any, iteration: int, norm: float) -> None:
        self._krylov += iteration > 0

    def _watch(self, snes: Any, *_: Any) -> None:
        late = snes.comm.size == 1 and time.perf_counter() > self._deadline
        if late and not snes.getConvergedReason():
            snes.setConvergedReason(snes.ConvergedReason.DIVERGED_FUNCTION_COUNT)

    def run(self, limit: float) -> Record:
        """Solve from zero, with nothing inherited from the last run but symbolic factors."""
        from petsc4py import PETSc

        from petsc_auxflow.driver.parallel import cause_of, is_petscs
        from petsc_auxflow.driver.run import solve
        from petsc_auxflow.petsc.runtime import with_fast_products

        self._model.solution.zero()
        tuned = ExitStack()
        for stage, ksp in zip(self._stages, self._ksps, strict=True):
            if ksp.getPC().getType() == "gamg":  # a peer gets all that AuxFlow tells GAMG
                ksp.getPC().reset()
                tuned.enter_context(with_fast_products(matrix := stage.snes.getJacobian()[1]))
                matrix.setOption(matrix.Option.SYMMETRIC, True)
                matrix.setOption(matrix.Option.SYMMETRY_ETERNAL, True)
        start, self._krylov = time.perf_counter(), 0
        self._deadline = start + limit
        try:
            with tuned:
                records = [solve(stage) for stage in self._stages]
        except PETSc.Error as error:  # as when GAMG meets a Jacobian that has underflowed
            if not is_petscs(cause_of(error)):
                raise  # a bug in our Python must not be published as a method's failure
            return {"solves": 0, "seconds": 0, "converged": False, "out_of_time": False}
        last = records[-1]
        return {
            "solves": sum(record["iterations"] for record in records),
            "back_solves": last["back_solves"],
            "krylov": self._krylov,
            "seconds": time.perf_counter() - start,
            "converged": last["status"] == "converged",
            "out_of_time": last["reason"] == "DIVERGED_FUNCTION_COUNT",
        }


def compare(peers: list[str], patience: float, **problem: Any) -> Record:
    """Time AuxFlow and each peer, and then the variants of each peer that is not far behind.

    A peer is stopped at `patience` times AuxFlow's time. AuxFlow and the fastest peers are then
    timed again, in alternation.
    """
    from .peers import VARIANTS

    setting = setting_of(**problem)
    runners = {"AuxFlow": runner(setting, "AuxFlow")}
    runners["AuxFlow"](math.inf)  # which compiles any kernel that the tiny mesh did not need
    runs = {"AuxFlow": [runners["AuxFlow"](math.inf)]}

    def seconds(name: str) -> float:
        return runs[name][0]["seconds"] if runs[name][0]["converged"] else math.inf

    def enter(name: str, factor: float) -> None:
        fastest = min(map(seconds, list(runs)[1:]), default=math.inf)
        runners[name] = runner(setting, name)
        runs[name] = [runners[name](min(patience * seconds("AuxFlow"), factor * fastest))]
        for peer in list(runners)[1:]:
            if not seconds(peer) < _CLOSE * min(fastest, seconds(name)):
                del runners[peer]
        gc.collect()  # with its factorisations

    for name in peers:
        enter(name, _BEHIND)
    bases = sorted((name for name in peers if not name.startswith("Picard")), key=seconds)
    for base, variant in itertools.product(bases, VARIANTS):
        if seconds(base) <= _BEHIND * seconds(bases[0]):  # a variant may reverse their order
            enter(f"{base}; {variant}", _CLOSE)
    repeats = 3 if seconds("AuxFlow") < _QUICK else 1
    for name in list(runners) * repeats:
        runs[name].append(runners[name](math.inf))
    return {
        name: found[0] | {"seconds": statistics.median(r["seconds"] for r in found[-repeats:])}
        for name, found in runs.items()
    } | {"unknowns": setting.model.solution.function_space().dim()}


def against_paper(first_step: float, **problem: Any) -> Record:
    """Time AuxFlow, and the paper's configuration."""
    setting = setting_of(**problem)
    ours = runner(setting, "AuxFlow")
    ours(0)
    return {"AuxFlow": ours(math.inf), "paper": runner(setting, "paper", first_step)(math.inf)}


def cost(repeats: int, **problem: Any) -> Record:
    """Time AuxFlow in alternation with one linear solve to 1e-8, at a constant viscosity."""
    setting = setting_of(**problem, for_peers=False)
    linear = Stages(setting.model, [setting.linear_start({"ksp_rtol": 1e-8})]).run
    runners = [runner(setting, "AuxFlow"), linear]
    rounds = [[run(math.inf) for run in runners] for _ in range(1 + repeats)][1:]
    ours, theirs = (statistics.median(pair[i]["seconds"] for pair in rounds) for i in (0, 1))
    return rounds[0][0] | {"seconds": ours, "linear_seconds": theirs}


def growth(path: str, solves: int) -> Record:
    """Solve again and again, and return the memory of all ranks after a tenth and at the end."""
    from mpi4py import MPI

    from .repeats import PATHS

    work, found = PATHS[path](), []
    for count in (solves // 10, solves - solves // 10):
        for _ in range(count):
            work()
        found.append(MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    return {"early": found[0] / 1024, "late": found[1] / 1024}


def time_loop(model: str, size: list[Any], steps: int, rebuilt: bool = False) -> Record:
    """Time a loop, which is named by its module and class."""
    module, name = model.split(".")
    kind = getattr(importlib.import_module(f".{module}", __package__), name)
    from .timeloop import AUXFLOW, race

    (solve := (rehearsal := kind(*size)).solver(AUXFLOW))()  # some kernels are needed only late
    for _ in range(steps):
        rehearsal.advance()
        solve()
    return race(kind(*size), steps, rebuilt)


def warm_up(peers: list[str], first_step: float | None = None, **problem: Any) -> Record:
    """Compile every kernel, on a small mesh, and return how much longer each first call took."""
    setting, seconds = setting_of(**problem), {}
    setting.options.update(snes_max_it=15, snes_auxflow_kernels=True)
    for name in peers + ["paper"] * (first_step is not None):
        start = time.perf_counter()
        run = runner(setting, name, first_step if name == "paper" else None)
        run(1e9)
        seconds[name] = time.perf_counter() - start - run(1e9)["seconds"]
    return seconds


def single(peer: str = "AuxFlow", repeats: int = 1, **problem: Any) -> Record:
    """Solve with one solver, and add the peak memory and the communication."""
    import firedrake  # noqa: F401
    from mpi4py import MPI

    libraries = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    setting = setting_of(**problem, for_peers=False)
    run = runner(setting, peer)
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
    run, own = runner(setting_of(**problem), "AuxFlow"), [0]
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
    module, _, name = name.rpartition(".")
    home = vars(importlib.import_module(f".{module}", __package__)) if module else globals()
    result = home[name](**arguments)
    if sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
        print(_MARK + json.dumps(result))
