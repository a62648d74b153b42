"""Step in as Firedrake's nonlinear solvers come to solve."""

import functools
from collections.abc import Callable

from ..frontends.firedrake.analysis import analyse
from ..frontends.firedrake.context import COMPILERS, Solver, activated, problem_of, user_of
from ..frontends.firedrake.vectors import values_of
from ..numerics.points import Ranks
from .compilation import Compilation
from .ledger import Entry, Ledger, Origin
from .solvers import caller, compare, counted, law_of, obstacle_of, switch, timed


def watch(current: Callable[[], Ledger], is_users: Callable[[str], bool]) -> None:
    """Make Firedrake's solvers fill the current ledger. `is_users` takes a module's name."""
    kind, compilation = Solver, Compilation(COMPILERS)
    create, solve = kind.__init__, kind.solve

    @functools.wraps(create)
    def created(solver: Solver, *arguments: object, **keywords: object) -> None:
        create(solver, *arguments, **keywords)
        is_named = keywords.get("options_prefix") is not None
        solver._auxflow_origin = Origin(*caller(is_users), is_named)

    @functools.wraps(solve)
    def solved(solver: Solver, *arguments: object, **keywords: object) -> object:
        if problem_of(solver).is_linear:
            return solve(solver, *arguments, **keywords)
        ledger, snes = current(), solver.snes
        prepare = functools.partial(_prepare, solver, ledger)
        with timed(ledger, compilation, prepare) as entry, counted(entry, snes):
            result = solve(solver, *arguments, **keywords)
        if ledger.earlier:
            user, ranks = user_of(solver), Ranks(snes.comm.tompi4py())
            compare(ledger, entry, values_of(user.u), user.components, ranks)
        return result

    kind.__init__, kind.solve = created, solved


def _prepare(solver: Solver, ledger: Ledger) -> Entry:
    """Decide on a solver before its first solve, and return its entry."""
    if not hasattr(solver, "_auxflow_entry"):
        with activated(solver) as snes:
            law, obstacle = law_of(functools.partial(analyse, user_of(solver)))
        obstacle = obstacle or obstacle_of(snes, solver.parameters.get("snes_convergence_test"))
        if ledger.switches and not obstacle:
            with activated(solver):
                switch(snes)
        origin = getattr(solver, "_auxflow_origin", Origin("", "", True))
        entry = Entry(snes.getOptionsPrefix() or "", origin, law, obstacle)
        solver._auxflow_entry = ledger.enter(entry)
    return solver._auxflow_entry
