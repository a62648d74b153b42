"""The `Problem` of one solve of a DOLFINx problem."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ...core.problem import Posed
from ...core.stage import Stage
from ...core.step import Linearisation
from ...forms.describe import Unlifted
from ...linear.multigrid.mass import MASS
from ...numerics import Array
from ...petsc.runtime import as_vec, lent
from ..lifted.filling import Fill
from ..lifted.problem import LiftedProblem
from ..lifted.scaling import is_iterative
from ..lifted.timestep import beyond_form
from .matrices import Assembly, Filled
from .verify import Verified


class DolfinxProblem(Verified, LiftedProblem):
    """The guess is given its Dirichlet values, so the frozen forms need no lifting of those."""

    def __init__(self, assembly: Assembly, stage: Stage, balance: bool) -> None:
        super().__init__(stage, assembly.user, assembly.filling, assembly.lifting.traits, balance)
        self._assembly = assembly
        self.is_passive &= not assembly.user.given.in_ts

    def posed(self, guess: Array, own: Array | None = None) -> Posed:
        user = self._user
        if not (self.terms or user.is_verified or user.given.in_ts):
            self.is_theirs_near_guess(self._form_residual)
        if user.given.in_ts or not user.given.has_own_function:
            return super().posed(user.with_dirichlet_values(guess) if self.terms else guess)
        start, own = self.start_from(guess)
        if self.terms and self.ranks.any(start != guess):
            return super().posed(start)
        return super().posed(guess, own)

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        in_ts = self._user.given.in_ts
        beyond = beyond_form(self, x, self.fixed, self._form_residual) if in_ts else 0.0
        with self._frozen(linearisation):
            self._move_to(x)
            return self.on_free_rows(self._assembly.lifting.assembled("residual")) + beyond

    def _form_residual(self, x: Array) -> Array:
        self._user.move_to(x, self.layout)
        self._refresh()
        return self.on_free_rows(self._assembly.lifting.assembled("form"))

    def has_jacobian(self) -> bool:
        return super().has_jacobian() and not self._assembly.mass.is_used

    def has_steady_data(self) -> bool:
        return not self._user.has_callbacks

    @property
    def is_checked(self) -> bool:
        return super().is_checked and (self._user.is_verified or not self.terms)

    def check(self, guess: Array, f: Array, x: Array) -> dict[int, str]:
        if not (self._user.is_verified or self.is_theirs(x, self._form_residual)):
            return dict.fromkeys(range(self.terms), Unlifted.NOT_THEIRS)
        return {} if self.is_checked else super().check(guess, f, x)

    @contextmanager
    def _frozen(self, linearisation: Linearisation) -> Iterator[None]:
        with (
            self._lifting.frozen(linearisation, self._signs, self.extents),
            lent(MASS, self._assembly.mass),
        ):
            yield

    def _refresh(self) -> None:
        self._assembly.lifting.layout.refresh(self._user)

    def _load_increment(self, d: Array | float) -> None:
        self._user.load(self._assembly.lifting.blocks.increments, d)

    def _viscous_forces(self) -> Array:
        return self._assembly.lifting.assembled("forces")

    def _other_forces(self, x: Array) -> Array:
        self._move_to(x)
        return self._assembly.lifting.assembled("rest")

    def _filled(self) -> list[Filled]:
        return self._assembly.filled(self.snes, self.layout)

    def _their_preconditioner(self) -> PETSc.Mat | None:
        """Return a preconditioning matrix that only the user's Jacobian function can fill."""
        A, P, _ = self.snes.getJacobian()
        is_apart = P and P != A and self.ksp.getPC().getType() != "bddc"
        return P if is_apart and len(self._filled()) == 1 else None

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        filled = self._filled()
        return filled[0].matrix, self._their_preconditioner() or filled[-1].matrix

    def _assemble(self, x: Array, diagonal: float, fill: Fill) -> None:
        assembly = self._assembly
        dofs = self._user.dirichlet_dofs()
        theirs = self.snes.getJacobian()[:2]
        if self._their_preconditioner():
            with as_vec(self.layout, self.stage.unknown(x)) as state:
                self.snes.computeJacobian(state, *theirs)
        for filled, given, way in zip(self._filled(), theirs, (fill, None), strict=False):
            filled.assemble(dofs, self.fixed, diagonal, given, way)
        assembly.mass.is_stale = True
        if is_iterative(pc := self.ksp.getPC()):
            assembly.splits.supply(pc, self._matrices()[1])
