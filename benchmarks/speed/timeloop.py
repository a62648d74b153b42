"""Time the solves of a time loop with several methods, each from the same guess."""

import time
from collections.abc import Callable
from itertools import product
from typing import Any, Protocol

import firedrake as fd

Options = dict[str, Any]
Solve = Callable[[], Any]
"""Solves from the value that the unknown has, and returns the SNES."""

AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
_SEARCHES = ("basic", "bt")
_LAGS, _LASTING_LAGS = (2, 4), (3, 10, 30)
"""The steps that a Jacobian is kept for: within a solve, and from one solve to the next."""
_WARM_UP = 2
"""The first steps compile kernels, and are not timed."""
_TRIAL, _BEHIND = 5, 1.5
"""After so many steps, a lag leaves the race if it has taken this many times as long as another."""


class Loop(Protocol):
    """A model that solves a nonlinear problem at each of its steps."""

    unknown: fd.Function

    def solver(self, options: Options) -> Solve:
        """Return the model's own solver, with some options changed."""

    def advance(self) -> None:
        """Change the data of the problem, as one step does."""


def _methods(keeps_solver: bool) -> dict[str, Options]:
    methods: dict[str, Options] = {"Newton, default": {}}
    methods |= {f"Newton, {name}": {"snes_linesearch_type": name} for name in _SEARCHES}
    lags = [(lag, False) for lag in _LAGS] + [(lag, True) for lag in _LASTING_LAGS if keeps_solver]
    for (lag, lasts), search in product(lags, _SEARCHES):
        methods[f"lag {lag}{', lasting' * lasts}, {search}"] = {
            "snes_linesearch_type": search,
            "snes_lag_jacobian": lag,
            "snes_lag_jacobian_persists": lasts,
        }
    return methods | {"AuxFlow": AUXFLOW}  # last, so that its answer is the one that goes on


def work_of(snes: Any) -> tuple[int, int]:
    """Return AuxFlow's matrices and back-solves in the last solve, or another method's steps."""
    ours = snes.getPythonContext() if snes.getType() == "python" else None
    return (ours.matrices, ours.back_solves) if ours else (snes.getIterationNumber(), 0)


def race(model: Loop, steps: int, rebuilt: bool = False) -> dict[str, Any]:
    """Return each method's totals, and how far AuxFlow's answers are from Newton's."""
    methods, comm = _methods(not rebuilt), model.unknown.comm
    kept = {} if rebuilt else {name: model.solver(options) for name, options in methods.items()}
    totals = {name: dict.fromkeys(("seconds", "solves", "back_solves"), 0.0) for name in methods}
    model.solver(AUXFLOW)()
    difference = 0.0
    for step in range(-_WARM_UP, steps):
        model.advance()
        guess = model.unknown.copy(deepcopy=True)
        for name in list(totals):
            model.unknown.assign(guess)
            comm.barrier()
            start = time.perf_counter()
            try:
                snes = (kept.get(name) or model.solver(methods[name]))()
            except fd.ConvergenceError:
                del totals[name]
                continue
            seconds = comm.allreduce(time.perf_counter() - start, max)
            for key, value in zip(list(totals[name]), (seconds, *work_of(snes)), strict=True):
                totals[name][key] += value * (step >= 0)
            if name.startswith("Newton"):
                newtons = model.unknown.subfunctions[0].copy(deepcopy=True)
        gap = fd.errornorm(newtons, model.unknown.subfunctions[0]) / fd.norm(newtons)
        difference = max(difference, gap)
        lagged = {name: run["seconds"] for name, run in totals.items() if name.startswith("lag")}
        for name, seconds in lagged.items():
            if step >= _TRIAL and seconds > _BEHIND * min(lagged.values()):
                del totals[name]
    unknowns = model.unknown.function_space().dim()
    return {"methods": totals, "difference": difference, "unknowns": unknowns}
