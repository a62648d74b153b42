"""The `Problem` of one solve of a Firedrake solver."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from petsc4py import PETSc

from ...core.problem import Posed
from ...core.stage import Stage, evaluate
from ...core.step import Linearisation
from ...numerics import Array
from ...petsc.runtime import as_vec
from ..lifted.filling import Fill
from ..lifted.problem import LiftedProblem
from ..lifted.scaling import is_iterative
from .assembly import Assembly
from .vectors import load, values_of

Lender = Callable[[], AbstractContextManager[PETSc.SNES]]
"""Lends the SNES whose callbacks are Firedrake's."""


class FiredrakeProblem(LiftedProblem):
    """The frozen forms are evaluated by the callbacks of a lent SNES, often the solver's own."""

    def __init__(self, assembly: Assembly, stage: Stage, lender: Lender, balance: bool) -> None:
        super().__init__(stage, assembly.user, assembly.filling, assembly.traits, balance)
        self._assembly, self._lender, self._lent = assembly, lender, stage.snes
        self._versions: list[int | bytes] = []
        user = assembly.user
        self.is_passive &= self.snes.getDM() == user.problem.dm
        self.can_correct &= user.has_plain_rows

    def posed(self, guess: Array, own: Array | None = None) -> Posed:
        self._assembly.appctx.copy()  # guards its expressions, before any form needs the floors
        self._versions = self._assembly.user.data_versions()
        own = self.residual(guess)  # first: it runs the callbacks
        posed = super().posed(guess, own)
        if not self.is_passive and not self.has_steady_data():
            self._assembly.note_derived_data()
        self.traits = self._assembly.traits
        return posed

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        with self._frozen(linearisation), self._user.evaluating_at(x):
            return evaluate(self._lent, self.layout, x)

    def has_steady_data(self) -> bool:
        return not self.ranks.any(self._assembly.user.data_versions() != self._versions)

    @contextmanager
    def _frozen(self, linearisation: Linearisation) -> Iterator[None]:
        context = self._assembly.context()  # first, as its forms may need the floors
        with (
            self._lender() as self._lent,
            self._lifting.frozen(linearisation, self._signs, self.extents),
            context.installed(self._lent.getDM()),
        ):
            yield

    def _refresh(self) -> None:
        self._assembly.binding.refresh()

    def _load_increment(self, d: Array | float) -> None:
        load(self._lifting.du, d)

    def _viscous_forces(self) -> Array:
        return values_of(self._assembly.lifting.forces_assembler()())

    def _other_forces(self, x: Array) -> Array | float:
        return self._assembly.other_forces(x)

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self._assembly.context().matrices

    def _assemble(self, x: Array, diagonal: float, fill: Fill) -> None:
        if is_iterative(self.ksp.getPC()) and self._lifting.quads:
            self._assembly.supply_modes()
            self._assembly.context().weigh_dirichlet_rows(diagonal)
        with as_vec(self.layout, x) as state, self._assembly.filled_by(fill):
            self._lent.computeJacobian(state, *self._matrices())
