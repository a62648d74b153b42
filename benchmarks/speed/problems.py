"""Describe a problem, and take a stored measurement of it."""

from functools import partial
from typing import Any

from ..results import Record, Results
from .measure import launch

GLEN = ["Glen", 3.17e-24, 3, 1e-15]


def power(case: str, n: int, p: float, tolerance: float = 1e-6) -> Record:
    """A p-Laplacian with GAMG. 1e-6 of the load is about the paper's 1e-8 on the L-shape."""
    tolerance = 1e-5 if p < 1.3 else tolerance  # at p = 1.2, less is round-off
    return {"case": case, "n": n, "law": ["PowerLaw", p], "linear": "gamg", "tolerance": tolerance}


def direct(case: str, n: int | list[int], *law: Any) -> Record:
    """Any law with MUMPS."""
    return {"case": case, "n": n, "law": list(law), "linear": "mumps"}


def obtain(results: Results, function: str, **arguments: Any) -> Record:
    """Return what a function of `measure` finds."""
    return results.obtain((function, arguments), partial(launch, function, **arguments))


def compiled(results: Results, function: str, solvers: list[str], **arguments: Any) -> Record:
    """The same, after a run of these solvers on a tiny mesh has filled the kernel cache."""
    if results.get(function, arguments) is None:
        keys = ("case", "law", "linear", "first_step")
        launch("warm_up", peers=solvers, n=2, **{k: arguments[k] for k in keys if k in arguments})
    return obtain(results, function, **arguments)


def counts(run: Record) -> str:
    """Format matrices, and back-solves if there are any."""
    return f"{run['solves']:.0f}" + f" + {run.get('back_solves', 0):.0f}".removesuffix(" + 0")
