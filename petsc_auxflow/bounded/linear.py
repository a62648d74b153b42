"""Linear solves in which some unknowns are held on their bounds, and others have springs."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..frontends.protocol import Complement, Linearisation, Problem, State
from ..iteration.linear.effort import KeptMatrix
from ..iteration.linear.solver import LinearSolver, Tally
from ..iteration.state import Step
from ..numerics import Array, Mask
from ..petsc import native
from ..petsc.runtime import as_vec, event
from .box import Box
from .matrices import copy_of, diagonal_of, restrained


class Restraint(NamedTuple):
    """What the bounds do to a matrix."""

    held: Mask
    springs: Array | None = None
    """What is added to the diagonal. Such a matrix is not that of the user's problem."""
    is_tethered: bool = False
    """Whether the springs are yet to be chosen, so that they just keep a free body in place."""
    stiffness: Array | None = None
    """The size of the diagonal without all this, once the matrix has been assembled."""
    is_jacobian: bool = False
    """Whether the matrix is the user's Jacobian, and not that of the lifted forms."""


class BoundedSolver(LinearSolver):
    """By default it holds the unknowns that rest on a bound."""

    def __init__(self, problem: Problem, tally: Tally, kept: KeptMatrix | None, box: Box) -> None:
        last = kept.restraint if kept and isinstance(kept.restraint, Restraint) else None
        super().__init__(problem, tally, kept if last and last.springs is None else None)
        self.box = box
        self.restraint = last if last and self.kept else Restraint(box.pinned)
        """That of the last matrix."""

    def solve(
        self,
        linearisation: Linearisation,
        m0: Array,
        residual: Array,
        rtol: float | None = None,
        restraint: Restraint | None = None,
        *,
        tethers: bool = False,
    ) -> Step:
        old = self.restraint
        self.restraint = new = restraint or self._resting(linearisation, residual, tethers)
        has_springs = new.is_tethered or new.springs is not None or old.springs is not None
        if has_springs or new.is_jacobian or self._problem.ranks.any(new.held != old.held):
            self.kept = None  # its preconditioner is for another matrix
        step = super().solve(linearisation, m0, np.where(new.held, 0, residual), rtol)
        assert self.kept is not None
        self.kept = self.kept._replace(restraint=self.restraint)
        return step

    def solve_jacobian(
        self,
        at: State,
        residual: Array,
        restraint: Restraint | None = None,
        *,
        cold: bool = False,
        tethers: bool = False,
    ) -> Step:
        """Solve with the user's Jacobian at a state."""
        given = replace(Linearisation.frozen(at, np.ones_like(at.q)), cold=cold)
        restraint = restraint or self._resting(given, residual, tethers)
        step = self.solve(given, given.m, residual, None, restraint._replace(is_jacobian=True))
        assert self.kept is not None
        self.kept = self.kept._replace(linearisation=None)
        return step

    def with_stiffness(self, step: Step) -> Step:
        step = super().with_stiffness(step)
        return replace(step, stiffness=self._sprung(step)) if self._problem.traits.pure else step

    def _resting(self, linearisation: Linearisation, residual: Array, tethers: bool) -> Restraint:
        """A cold solve lets go of what has no load, and tethers what nothing else holds."""
        box, problem = self.box, self._problem
        held = box.resting(linearisation.at.x, residual)
        if not linearisation.cold:
            return Restraint(held)
        held = held & (residual != 0) | box.pinned
        is_loose = problem.ranks.any(problem.fields.floating(problem.fixed | held) & box.is_bounded)
        return Restraint(held, is_tethered=is_loose or tethers)

    @contextmanager
    def _assembled(self, linearisation: Linearisation) -> Iterator[Complement]:
        x, lifted = linearisation.at.x, super()._assembled
        with (
            nullcontext(self._jacobian(x))
            if self.restraint.is_jacobian
            else lifted(linearisation) as whole
        ):
            with event("AuxFlowBounds"):
                result = self._restrained(whole)
            yield result

    def _jacobian(self, x: Array) -> Complement:
        snes, stage = self._snes, self._problem.stage
        native.set_up_matrices_once(snes)
        A, P, _ = snes.getJacobian()
        with as_vec(self._layout, stage.unknown(x)) as unknown:
            snes.computeJacobian(unknown, A, P)
        copy = copy_of(A)
        return Complement(copy, copy if P == A else copy_of(P), stage.scale * stage.weight)

    def _restrained(self, complement: Complement) -> Complement:
        """A held row keeps its diagonal, so that a back-solve can still move it a little."""
        (A, P, row_scale), ranks, restraint = complement, self._problem.ranks, self.restraint
        scale, bounded = row_scale * self.box.signs, self.box.is_bounded
        stiffness = np.where(bounded, abs(diagonal_of(P, self._layout) / scale), 0)
        usable = (stiffness > 0) & (stiffness < np.inf)
        total, count = ranks.total(stiffness[usable].sum(), usable.sum())
        typical = total / count if count else 1.0
        if restraint.is_tethered:  # together they are as stiff as one node, and so as the body
            restraint = restraint._replace(springs=bounded * typical / max(count, 1))
        self.restraint = restraint._replace(stiffness=stiffness)
        springs = 0 if restraint.springs is None else restraint.springs
        added = scale * np.where(restraint.held, np.where(usable, stiffness, typical), springs)
        matrix = restrained(A, self._layout, restraint.held, added)
        other = matrix if P == A else restrained(P, self._layout, restraint.held, added)
        return Complement(matrix, other, row_scale)

    @contextmanager
    def _lent(self) -> Iterator[Complement]:
        with super()._lent():
            assert self.kept is not None
            yield self.kept.complement

    def _increment(self, solution: PETSc.Vec, residual: Array) -> Array:
        solution.array_w[(self.restraint.held | self._problem.fixed) & (residual == 0)] = 0
        if self.restraint.is_jacobian:
            return solution.array_r.copy()
        return super()._increment(solution, residual)

    def _other_stiffness(self, complement: Complement, step: Step) -> float:
        if self._problem.traits.pure or self.restraint.is_jacobian:
            return self._sprung(step)
        return super()._other_stiffness(complement, step)

    def _sprung(self, step: Step) -> float:
        springs = self.restraint.springs
        return 0.0 if springs is None else float(self._problem.ranks.total(springs @ step.d**2)[0])
