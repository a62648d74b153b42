"""Step in as a DOLFINx script's SNES comes to solve, whether a NonlinearProblem made it or not."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

from ..frontends.dolfinx.analysis import analyse
from ..frontends.dolfinx.given import Given, remember_constructor
from ..frontends.dolfinx.layout import Layout
from ..numerics.points import Ranks
from .compilation import Compilation
from .discovery import discover, record_forms
from .ledger import Entry, Ledger, Maker, Origin
from .solvers import caller, compare, counted, law_of, obstacle_of, switch, timed

_SNES: Any = PETSc.SNES


class _LikeSNES(type):
    """The solvers that PETSc hands out, as that of a TS, stay instances of `PETSc.SNES`."""

    def __instancecheck__(cls, instance: object) -> bool:
        is_ours = cls is PETSc.SNES
        return isinstance(instance, _SNES) if is_ours else super().__instancecheck__(instance)


def watch(current: Callable[[], Ledger], is_users: Callable[[str], bool]) -> None:
    """Make a script's solvers fill the current ledger. `is_users` takes a module's name."""
    compilation = Compilation([("dolfinx.jit", "ffcx_jit")])

    class SNES(_SNES, metaclass=_LikeSNES):
        """The methods of a compiled class cannot be replaced, so this takes its name."""

        def create(self, *arguments: object, **keywords: object) -> "SNES":
            super().create(*arguments, **keywords)
            if not sys._getframe(1).f_globals.get("__name__", "").startswith("petsc_auxflow."):
                maker = Maker.PROBLEM if remember_constructor(self) else Maker.USER
                self.setAttr("auxflow_origin", Origin(*caller(is_users), False, maker))
            return self

        def solve(self, b: PETSc.Vec | None = None, x: PETSc.Vec | None = None) -> None:
            if self.getAttr("auxflow_origin") is None:
                return super().solve(b, x)
            ledger = current()
            prepare = functools.partial(_prepare, self, x or self.getSolution(), ledger)
            with timed(ledger, compilation, prepare) as entry, counted(entry, self):
                super().solve(b, x)
            if ledger.earlier:
                _compare(self, ledger, entry)

    SNES.__module__, SNES.__qualname__ = _SNES.__module__, "SNES"
    for module in [m for m in list(sys.modules.values()) if type(m) is type(sys)]:
        if vars(module).get("SNES") is _SNES:  # PETSc itself, and whoever has imported the name
            vars(module)["SNES"] = SNES
    record_forms()
    _watch_newton_solver(current, is_users, compilation)


def _prepare(snes: PETSc.SNES, x: PETSc.Vec, ledger: Ledger) -> Entry:
    """Decide on a solver before its first solve, and return its entry."""
    if snes.getAttr("auxflow_entry") is None:
        test = PETSc.Options(snes.getOptionsPrefix()).getString("snes_convergence_test", "")
        if Given.of(snes).form is None and x:
            discover(snes, x)
        law, obstacle = "", "its form was not found"
        if (given := Given.of(snes)).form is not None and given.u is not None:
            law, obstacle = law_of(functools.partial(analyse, given, snes))
        obstacle = obstacle or obstacle_of(snes, test)
        if ledger.switches and not obstacle:
            switch(snes)
        entry = Entry(snes.getOptionsPrefix() or "", snes.getAttr("auxflow_origin"), law, obstacle)
        snes.setAttr("auxflow_entry", ledger.enter(entry))
    return snes.getAttr("auxflow_entry")


def _compare(snes: PETSc.SNES, ledger: Ledger, entry: Entry) -> None:
    x, u = snes.getSolution().array_r.copy(), Given.of(snes).u
    ranks = Ranks(snes.comm.tompi4py())
    is_known = u is not None and not ranks.any(Layout(u).ends[-1] != x.size)
    compare(ledger, entry, x, Layout(u).components if is_known else [[slice(None)]], ranks)


def _watch_newton_solver(
    current: Callable[[], Ledger], is_users: Callable[[str], bool], compilation: Compilation
) -> None:
    """List the solves of DOLFINx's deprecated solver, so that the report can say what to do."""
    create, solve = NewtonSolver.__init__, NewtonSolver.solve

    @functools.wraps(create)
    def created(solver: NewtonSolver, *arguments: object, **keywords: object) -> None:
        create(solver, *arguments, **keywords)
        solver._auxflow_origin = Origin(*caller(is_users), False, Maker.NEWTON_SOLVER)

    @functools.wraps(solve)
    def solved(solver: NewtonSolver, u: object) -> tuple[int, bool]:
        new = Entry("", solver._auxflow_origin, "", "it is no SNES", method="NewtonSolver")
        ledger = current()
        with timed(ledger, compilation, lambda: ledger.enter(new)) as entry:
            entry.failures += 1  # it raises if it fails
            steps, converged = solve(solver, u)
            entry.failures -= converged
            entry.steps += steps
        return steps, converged

    NewtonSolver.__init__, NewtonSolver.solve = created, solved
