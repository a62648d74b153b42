"""A DOLFINx problem in which nothing is lifted."""

import ufl
from dolfinx import fem
from petsc4py import PETSc

from ...core.problem import Problem
from ...core.stage import Stage
from ...forms.scalarise import Expr
from ...numerics import Array
from ..lifted.unlifted import UnliftedFrontEnd, UnliftedProblem
from ..opaque import OpaqueProblem
from .blocks import assembler
from .user import UserProblem
from .verify import Verified


class DolfinxUnlifted(UnliftedFrontEnd[UserProblem]):
    """Its steps are Newton's."""

    def as_given(self, stage: Stage) -> Problem:
        if self.user.given.in_ts:  # whose unknown need not be the state
            return OpaqueProblem(stage)
        return self._oriented(_Problem(stage, self.user))

    def has_own_steps(self, snes: PETSc.SNES, has_bounds: bool) -> bool:
        user = self.user
        if user.residual and not (user.given.in_ts or user.is_verified):
            problem = _Problem(Stage.plain(snes, snes.getSolution()), user)
            user.residual = user.residual if problem.verify_form() else {}
        return super().has_own_steps(snes, has_bounds)

    def _is_only_the_form(self) -> bool:
        user = self.user
        return user.is_verified and not (user.has_callbacks or user.given.in_ts)

    def _blocks(self) -> list[tuple[ufl.Form, Expr]]:
        user = self.user
        return [(user.residual.get((i,), ufl.Form([])), u) for i, u in enumerate(user.unknowns)]


class _Problem(Verified, UnliftedProblem):
    def verify_form(self) -> bool:
        """Compare the user's residual with the form, which their library has compiled already."""
        user = self._user
        blocks = [user.residual.get((number,)) for number in range(len(user.spaces))]
        assemble = assembler(user, fem.form(blocks, **user.given.options()))

        def form(x: Array) -> Array:
            user.move_to(x, self.layout)
            return self.on_free_rows(assemble())

        return self.is_theirs_near_guess(form)
