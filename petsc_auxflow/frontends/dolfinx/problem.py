"""The `Problem` of one solve of a NonlinearProblem."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...numerics import Array
from ..lifted.problem import LiftedProblem
from ..lifted.scaling import is_iterative
from ..protocol import Linearisation
from ..stage import Stage
from .subdomains import share_dirichlet_rows, subdomain_matrix

if TYPE_CHECKING:
    from .frontend import DolfinxFrontEnd

_SAME = 1e-6
"""The share by which two compilations of one residual may differ, with their round-off."""


class DolfinxProblem(LiftedProblem):
    """The guess is given its Dirichlet values, so the frozen forms need no lifting of those."""

    def __init__(self, front: DolfinxFrontEnd, stage: Stage) -> None:
        super().__init__(stage, front.user, front.lifting, front.lifting.traits, front.balance)
        self._front = front

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        with self._frozen(linearisation):
            self.show(x)
            return self._as_residual(self._front.residual())

    def has_jacobian(self) -> bool:
        return super().has_jacobian() and not self._front.mass.is_used

    def check(self, guess: Array, f: Array, x: Array) -> dict[int, str]:
        self._refuse_other_form(x)
        return super().check(guess, f, x)

    def _refuse_other_form(self, x: Array) -> None:
        """Make sure that the form that was attached is the problem's."""
        theirs, ours = self.residual(x), self._as_residual(self._front.attached_residual())
        both = np.isfinite(theirs) & np.isfinite(ours) & ~self.fixed
        # At a solution both are round-off, so the terms that cancel there give the size.
        others = np.nan_to_num(self._other_forces(x), posinf=0, neginf=0)
        gap, *sizes = (self.ranks.norm(v[both]) for v in (theirs - ours, theirs, others))
        state = self.measure(x)[0]
        stress = np.nan_to_num(state.points.law.mu(state.q) * state.q, posinf=0)
        sizes.append(state.points.integral(stress)[0] / (self.ranks.norm(x) or 1))
        if gap > _SAME * max(sizes):
            raise AuxFlowError(
                "The form that was attached is not this problem's: their residuals differ by "
                f"{gap:.3g}. Attach the F that the NonlinearProblem was made from."
            )

    def _as_residual(self, f: Array) -> Array:
        if b := self.snes.getRhs():
            f -= b.array_r
        f[self.fixed] = 0
        return f

    @contextmanager
    def _frozen(self, linearisation: Linearisation) -> Iterator[None]:
        with (
            self._lifting.frozen(linearisation, self._signs, self.extents),
            self._front.mass.lent(),
        ):
            yield

    def _load_increment(self, d: Array | float) -> None:
        self._front.user.load(self._front.lifting.blocks.increments, d)

    def _viscous_forces(self) -> Array:
        return self._front.forces()

    def _other_forces(self, x: Array) -> Array:
        self.show(x)
        return self._front.other_forces()

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        A, P, _ = self.snes.getJacobian()
        front = self._front
        if self.ksp.getPC().getType() == "bddc":
            if front.subdomains is None:
                front.subdomains = subdomain_matrix(front.user, front.complement, A)
            if front.preconditioner is None:
                return front.subdomains, front.subdomains
            P = front.subdomains
        return A, A if front.preconditioner is None else P

    def _assemble(self, x: Array, diagonal: float) -> None:
        front, matrices = self._front, self._matrices()
        for matrix, form in zip(matrices, (front.complement, front.preconditioner), strict=True):
            if form is not None:
                matrix.zeroEntries()
                assemble_matrix(matrix, form, front.user.bcs, diag=diagonal)
                matrix.assemble()
                if matrix is front.subdomains:
                    share_dirichlet_rows(matrix, self.fixed, diagonal)
        front.mass.is_stale = True
        if is_iterative(pc := self.ksp.getPC()):
            front.splits.supply(pc, matrices[1])
