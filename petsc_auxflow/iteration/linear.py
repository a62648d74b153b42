"""The linear solves of one nonlinear solve, by the SNES's own KSP."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import Diverged
from ..frontends.protocol import Complement, Linearisation, Problem, Strain
from ..numerics import Array
from ..runtime import as_vec, event
from ..schur import PCSchur
from . import breakdown
from .state import Step

_CANCELLATION = 1e-10
"""A difference of two sums over all points is noise below this share of either."""
_SPARE_ITERATIONS = 10
"""A back-solve gets these and twice the step's own: on round-off, a KSP may never converge."""


@dataclass
class Tally:
    """What the linear solver has done in one nonlinear solve."""

    solves: int = 0
    back_solves: int = 0
    iterations: int = 0
    last_iterations: int = 0
    """Those of the last step."""
    failures: int = 0


class Correction(NamedTuple):
    """The outcome of a back-solve. Both residuals are less the matrix's left null space."""

    d: Array
    residual: Array
    unsolved: Array
    """S d + residual"""
    direct: bool
    """Whether a factorisation gave it, so that what is unsolved has no solution."""


@dataclass(frozen=True)
class _PointBlocks:
    """The row M δc - 2 M Du:Dδu = 0. Its residual is zero, as c is updated before each solve."""

    problem: Problem
    linearisation: Linearisation
    residual: Array

    def eliminate(self, r_c: None, r_u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        return r_u

    def recover(self, r_c: None, u: PETSc.Vec, transpose: bool) -> tuple[Array, Strain]:
        """Return δu and its strain, which holds δc = 2 Du:Dδu."""
        d, at = _held(self.problem, u, self.residual), self.linearisation.at
        return d, self.problem.measure(at.x, d)[1]._replace(q=at.q)


def _held(problem: Problem, solution: PETSc.Vec, residual: Array) -> Array:
    """An inexact solve leaks into the Dirichlet rows, where no residual would notice."""
    solution.array_w[problem.fixed] = -problem.boundary_defect(residual)
    return solution.array_r.copy()


class LinearSolver:
    """Turns a linearisation into a step, and solves again with the matrix that it then holds."""

    def __init__(self, problem: Problem, snes: PETSc.SNES, layout: PETSc.Vec, tally: Tally) -> None:
        self._problem, self._snes, self._layout, self._tally = problem, snes, layout, tally
        self._held: Linearisation | None = None

    def solve(self, linearisation: Linearisation, m0: Array, residual: Array) -> Step:
        """Solve S δu = -residual, where the residual has the viscosity m0."""
        problem, ksp, self._held = self._problem, self._snes.getKSP(), None
        with self._system(linearisation, residual, assemble=True) as (complement, rhs, solution):
            ksp.setOperators(complement.matrix, complement.preconditioning)
            blocks = _PointBlocks(problem, linearisation, residual)
            d, strain = breakdown.with_workspace(
                ksp, lambda: PCSchur(ksp).solve(blocks, None, rhs, solution)
            )
            norm = problem.ranks.norm(d)
            self._check(ksp, norm, linearisation, complement.matrix)
            stiffness, imbalance = 0.0, math.inf
            if problem.traits.has_energy:
                unsolved = self._times(complement.matrix, d) - rhs.array_r
                imbalance = problem.ranks.norm(np.where(problem.fixed, 0, unsolved))
            if not problem.traits.pure and linearisation.at.points.law.slices:
                stiffness = self._other_stiffness(complement.matrix, linearisation, d, strain)
        self._held = linearisation
        return Step(linearisation, m0, residual, d, norm, strain, stiffness, imbalance)

    def back_solve(self, residual: Array) -> Correction:
        """Solve S d = -residual with the matrix of the last step."""
        assert self._held is not None
        ksp, tally = self._snes.getKSP(), self._tally
        with (
            event("AuxFlowEstimate"),
            self._system(self._held, residual, assemble=False) as (complement, rhs, solution),
            _at_most(ksp, 2 * tally.last_iterations + _SPARE_ITERATIONS),
        ):
            ksp.solve(rhs, solution)
            tally.back_solves += 1
            tally.iterations += ksp.getIterationNumber()
            d = _held(self._problem, solution, residual)
            complement.matrix.mult(solution, unsolved := rhs.duplicate())
            unsolved.axpy(-1, rhs)
            for vector in (rhs, unsolved):
                vector.array_w[self._problem.fixed] = 0
                if space := complement.matrix.getTransposeNullSpace():
                    space.remove(vector)
            scale = np.where(self._problem.fixed, 1, complement.row_scale)
            parts = -rhs.array_r / scale, unsolved.array_r / scale
            unsolved.destroy()
        return Correction(d, *parts, ksp.getPC().getType() in breakdown.FACTORISATIONS)

    @contextmanager
    def _system(
        self, linearisation: Linearisation, residual: Array, *, assemble: bool
    ) -> Iterator[tuple[Complement, PETSc.Vec, PETSc.Vec]]:
        with (
            self._problem.complement(linearisation, assemble) as complement,
            as_vec(self._layout, -residual * complement.row_scale) as rhs,
            as_vec(self._layout, 0.0) as solution,
        ):
            yield complement, rhs, solution

    def _check(
        self, ksp: PETSc.KSP, norm: float, linearisation: Linearisation, matrix: PETSc.Mat
    ) -> None:
        failed, tally = ksp.getConvergedReason() < 0, self._tally
        tally.solves += 1
        tally.last_iterations = ksp.getIterationNumber()
        tally.iterations += tally.last_iterations
        tally.failures += failed
        if (failed and 0 <= self._snes.getMaxKSPFailures() <= tally.failures) or not norm < np.inf:
            row_sums = self._times(matrix, np.ones_like(linearisation.at.x))
            failure: Diverged = breakdown.explain(ksp, linearisation, row_sums)
            breakdown.forget(ksp)
            raise failure

    def _times(self, matrix: PETSc.Mat, values: Array) -> Array:
        with as_vec(self._layout, values) as x, as_vec(self._layout, 0.0) as y:
            matrix.mult(x, y)
            return y.array_r.copy()

    def _other_stiffness(
        self, matrix: PETSc.Mat, linearisation: Linearisation, d: Array, strain: Strain
    ) -> float:
        """Return δu·Sδu less its viscous part."""
        primal, m, k = d * self._problem.lifted, linearisation.m, linearisation.k
        whole, viscous = self._problem.ranks.total(
            self._problem.sign * (primal @ self._times(matrix, primal)),
            linearisation.at.points.weights @ (m * strain.r + k * strain.b * strain.b),
        )
        return whole - viscous if abs(whole - viscous) > _CANCELLATION * abs(viscous) else 0.0


@contextmanager
def _at_most(ksp: PETSc.KSP, iterations: int) -> Iterator[None]:
    """Limit a KSP's iterations, and make it no error to reach the limit."""
    most, strict = ksp.getTolerances()[3], ksp.getErrorIfNotConverged()
    ksp.setTolerances(max_it=min(most, iterations))
    ksp.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        ksp.setTolerances(max_it=most)
        ksp.setErrorIfNotConverged(strict)
