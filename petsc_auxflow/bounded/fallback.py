"""The fall-back within bounds: PETSc's own vinewtonrsls, on the user's callbacks.

It chooses the active sets and searches. Its reduced systems are solved at their full size, so the
user's linear solver keeps its splits, its levels and its symbolic factorisation.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..iteration.secant.scheme import Secant
from ..iteration.state import Iterate, Step
from ..methods.inner import Inner
from ..methods.newton import Newton, NewtonTangent, failure_of_newton, guarded_tangent
from ..methods.polyalgorithm import Method, Polyalgorithm, Turn
from ..numerics import Array
from ..petsc.composition import use_forms
from ..petsc.limits import SNES_RTOL
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import as_vec
from .flow import BoundedFlow
from .linear import Restraint
from .matrices import copy_of
from .scheme import BoundedSecant
from .unchanged import suits_petscs_solvers


class ReducedNewton(Newton):
    """One try of vinewtonrsls."""

    _flow: BoundedFlow
    _type = "vinewtonrsls"
    _solves_itself = False

    def _configure(self, inner: PETSc.SNES) -> None:
        """By default, PETSc takes an unknown within 1e-8 of its bound to be on it, in any units."""
        super()._configure(inner)
        self._bounds = [
            self._stage.unknown(a) for a in (self._flow.box.lower, self._flow.box.upper)
        ]
        inner.setFunction(self._function, self._stage.layout.duplicate())
        self._bound(inner, self._bounds, {"snes_vi_zero_tolerance": "0"})

    def _function(self, inner: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        super()._function(inner, x, f)
        f.array_w[:] = f.array_r * self._flow.box.signs

    def _iterate(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> Iterate:
        iterate, box = super()._iterate(inner, iteration, norms), self._flow.box
        unknown, (lower, upper) = inner.getSolution().array_r, self._bounds
        x = np.where(unknown <= lower, box.lower, np.where(unknown >= upper, box.upper, iterate.x))
        f = box.projected(x := box.clip(x), box.signs * iterate.f)
        return replace(iterate, x=x, f=f, fnorm=self._flow.ranks.norm(f))

    def _tangent(self) -> NewtonTangent:
        self._reduced = _ReducedTangent(self.step_for, self._stage.layout)
        return self._reduced

    def _step(self, at: Iterate, f: Array) -> Step:
        box, linear = self._flow.box, self._flow.linear
        f, restraint = box.signs * f, Restraint(~self._reduced.is_free | box.pinned)
        if not self._is_guarded:
            return linear.solve_jacobian(at, f, restraint)
        tangent = guarded_tangent(at)
        return linear.solve(tangent, tangent.m, f, None, restraint)


class _ReducedTangent(NewtonTangent):
    """Takes vectors of the unknowns that are not held."""

    def __init__(self, solve: Callable[[Array], Array], layout: PETSc.Vec) -> None:
        super().__init__(solve)
        self._rows = np.arange(*layout.getOwnershipRange())
        self.is_free = np.ones(self._rows.size, dtype=bool)

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, *_: object) -> PETSc.Mat:
        """Note the rows. Only the size of the result matters."""
        self.is_free, sizes = np.isin(self._rows, rows.indices), rows.getSizes()
        return PETSc.Mat().createConstantDiagonal((sizes, sizes), 1.0, matrix.comm)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """After a failed search, PETSc asks only whether this is as large as the residual."""
        self.mult(matrix, x, y)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._residual = np.zeros(self._rows.size)
        self._residual[self.is_free] = x.array_r
        y.array_w[:] = self._solve(self._residual)[self.is_free]


class Semismooth(ReducedNewton):
    """One try of vinewtonssls. Its iterates only come near the bounds, so they end no solve."""

    _type = "vinewtonssls"
    _solves_itself = True

    def approach(self) -> Array:
        """Go from the guess to where PETSc's test passes, and return that unknown, or raise."""
        reason, steps = self._iterate_from(self._stage.start)
        if reason < 0:
            raise failure_of_newton(self._ksp, reason, steps)
        return self._stage.unknown(self._run.last.x)

    def _jacobian(self, inner: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """That solver scales the rows and adds to the diagonal, so it gets copies."""
        super()._jacobian(inner, x, A, P)
        A, P, _ = self._snes.getJacobian()
        copies = [copy_of(matrix) for matrix in ((A,) if P == A else (A, P))]
        with as_vec(x, self._flow.box.signs) as signs:
            for copy in copies:
                copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                copy.diagonalScale(signs)
        inner.setJacobian(self._jacobian, copies[0], copies[-1])

    def _update(self, inner: PETSc.SNES, iteration: int) -> None:
        Inner._update(self, inner, iteration)

    def _test(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Show the run the state whose unknowns are on the bounds that they are heading for."""
        run, flow, x = self._run, self._flow, inner.getSolution()
        own, f = x.array_r.copy(), inner.getFunction()[0].array_r * flow.box.signs
        landed = flow.box.landed(self._stage.state(own), f, abs(f))
        iterate = replace(flow.evaluate(landed, run.guess.floored(None)), method="semismooth")
        flow.linear.tally.solves += iteration > 0
        try:
            if iteration == 0:
                self._first_fnorm = norms[2]
                run.move_to(iterate)
            elif run.record(iterate):
                return int(self._snes.getConvergedReason())
            if self._progress:
                self._progress.watch(iterate)
        except Diverged as failure:
            self._failures.append(failure.detached())
            return int(Reason.DIVERGED_INNER)
        x.array_w[:] = own
        self._function(inner, x, inner.getFunction()[0])
        is_small = norms[2] <= SNES_RTOL * self._first_fnorm or norms[1] < SNES_RTOL * norms[0]
        return int(Reason.CONVERGED_FNORM_RELATIVE if is_small and iteration else Reason.ITERATING)


class BoundedPolyalgorithm(Polyalgorithm):
    """The same turns with the methods for bounds, and one of vinewtonssls."""

    _flow: BoundedFlow
    _newtons_kind = ReducedNewton

    def _scheme(self) -> Secant | None:
        if self._problem.terms or self._problem.is_definite:
            return BoundedSecant(self._flow, self._run.settings, self._run.guess, self._past)
        return None

    def _further_turns(self) -> Iterator[Turn]:
        if self._problem.has_jacobian() and suits_petscs_solvers(self._run.snes):
            yield Method.SEMISMOOTH, self._semismooth

    def _semismooth(self) -> None:
        use_forms(self._problem.ksp, None)
        self._flow.linear.kept, half = None, self._progress(1 + self._run.steps_left // 2)
        near = Semismooth(self._run, True, False, half).approach()
        if not self._run.snes.getConvergedReason():
            self._newton(near, True)
