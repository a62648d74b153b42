"""What the front ends of lifted forms have in common, and the analyses that they share."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

import ufl
from petsc4py import PETSc

from ...core.history import History
from ...core.problem import Field, FrontEnd, Problem
from ...core.stage import Stage
from ...forms.describe import describe, laws_of
from ...forms.detect import Refusals
from ...options import Settings
from ...petsc import native
from ...petsc.runtime import as_vec, event
from ..opaque import OpaqueProblem
from .filling import Filling
from .host import Host
from .lifting import Lifting
from .unlifted import UnliftedProblem

Analyse = Callable[[PETSc.SNES, Settings, Refusals], FrontEnd]
"""Reads the same form again, and does not lift some terms."""
_MOST_KEPT = 8
"""Analyses on one mesh. Each holds point values, and few programs rebuild more forms in turn."""
S = TypeVar("S")
L = TypeVar("L", bound=Lifting)


class LiftedFrontEnd(FrontEnd):
    """A lifted form, bound to one solver's data, boundary conditions and matrices."""

    def __init__(self, user: Host, filling: Filling, again: Analyse, balance: bool) -> None:
        self._filling, lifting = filling, filling.lifting
        self.user, self.lifting, self._again, self.balance = user, lifting, again, balance
        self.history = lifting.histories.get(user.unknown, History())

    def remember(self, history: History) -> None:
        self.history, self.lifting.histories[self.user.unknown] = (
            history,
            history._replace(kept=None),
        )

    def has_own_steps(self, snes: PETSc.SNES, has_bounds: bool) -> bool:
        return bool(self.lifting.quads) or not native.has_jacobian(snes)

    def as_given(self, stage: Stage) -> Problem:
        in_ts = native.type_of_ts(stage.snes)  # whose unknown need not be the state
        return OpaqueProblem(stage) if in_ts else UnliftedProblem(stage, self.user)

    @contextmanager
    def between_solves(self, snes: PETSc.SNES) -> Iterator[PETSc.Vec]:
        with as_vec(snes.getSolution(), self.values_of(self.user.unknown)) as x:
            yield x

    def without(self, faults: dict[int, str], snes: PETSc.SNES, settings: Settings) -> FrontEnd:
        return self._again(snes, settings, self.lifting.refusing(faults))

    def like_unknown(self, values: PETSc.Vec, name: str) -> Field:
        return self.user.like_unknown(values, name)

    def describe(self) -> list[str]:
        degrees = [quad.rule["quadrature_degree"] for quad in self.lifting.quads]
        lines = describe(self.lifting.structure, self._names(), degrees, self.lifting.guarded)
        paths = [f"term {i}, {quad.path()}" for i, quad in enumerate(self.lifting.quads)]
        return lines + paths + [f"the last S was assembled by {self._filling.path}"] * bool(paths)

    def laws(self) -> list[str]:
        return [", ".join(law[1:]) for law in laws_of(self.lifting.structure, self._names())]

    def _names(self) -> dict[ufl.classes.Expr, str]:
        """Return the user's names for the expressions of the lifted forms."""
        raise NotImplementedError


class Analysis(NamedTuple, Generic[S, L]):
    """What is known of all forms with one signature."""

    stand_ins: S
    """They take the place of a form's Functions and Constants."""
    lifting: L | None
    why: str
    """Why no term is lifted, if none is."""


def shared(
    kept: dict[Hashable, Analysis[S, L]], key: Hashable, analyse: Callable[[], Analysis[S, L]]
) -> Analysis[S, L]:
    """Return the analysis that is kept under a key, or a new one if there is none to spare."""
    found = kept.pop(key, None)
    if found is None or (found.lifting is not None and found.lifting.is_busy):
        with event("AuxFlowDetect"):
            found = analyse()
    kept[key] = found
    if len(kept) > _MOST_KEPT:
        del kept[next(iter(kept))]
    return found
