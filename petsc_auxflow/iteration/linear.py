"""The linear solves of one nonlinear solve, by the SNES's own KSP."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import Diverged
from ..frontends.protocol import Linearisation, Problem, Strain
from ..numerics import Array
from ..runtime import as_vec
from ..schur import PCSchur
from .state import Step

_KSP_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIV")}

_CANCELLATION = 1e-10
"""A difference of two sums over all points is noise below this share of either."""


@dataclass
class Tally:
    """What the linear solver has done in one nonlinear solve."""

    solves: int = 0
    iterations: int = 0
    failures: int = 0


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
        # An inexact solve leaks into the Dirichlet rows, where no residual would notice.
        u.array_w[self.problem.fixed] = -self.problem.boundary_defect(self.residual)
        d, at = u.array_r.copy(), self.linearisation.at
        return d, self.problem.measure(at.x, d)[1]._replace(q=at.q)


class LinearSolver:
    """Turns a linearisation into a step."""

    def __init__(self, problem: Problem, snes: PETSc.SNES, layout: PETSc.Vec, tally: Tally) -> None:
        self._problem, self._snes, self._layout, self._tally = problem, snes, layout, tally

    def solve(self, linearisation: Linearisation, m0: Array, residual: Array) -> Step:
        """Solve S δu = -residual, where the residual has the viscosity m0."""
        problem, ksp = self._problem, self._snes.getKSP()
        with (
            problem.complement(linearisation) as (matrix, preconditioning, row_scale),
            as_vec(self._layout, -residual * row_scale) as rhs,
            as_vec(self._layout, 0.0) as solution,
        ):
            ksp.setOperators(matrix, preconditioning)
            blocks = _PointBlocks(problem, linearisation, residual)
            d, strain = PCSchur(ksp).solve(blocks, None, rhs, solution)
            norm = problem.ranks.norm(d)
            self._check(ksp, norm)
            stiffness, imbalance = 0.0, math.inf
            if problem.traits.pure:
                imbalance = problem.ranks.norm(self._times(matrix, d) - rhs.array_r)
            elif linearisation.at.points.law.slices:
                stiffness = self._other_stiffness(matrix, linearisation, d, strain)
        return Step(linearisation, m0, residual, d, norm, strain, stiffness, imbalance)

    def _check(self, ksp: PETSc.KSP, norm: float) -> None:
        reason, tally = ksp.getConvergedReason(), self._tally
        tally.solves += 1
        tally.iterations += ksp.getIterationNumber()
        tally.failures += reason < 0
        if reason < 0 and 0 <= self._snes.getMaxKSPFailures() <= tally.failures:
            name = _KSP_REASONS.get(reason, str(reason))
            raise Diverged("DIVERGED_LINEAR_SOLVE", f"the linear solver failed with {name}")
        if not np.isfinite(norm):
            raise Diverged("DIVERGED_LINEAR_SOLVE", "the linear solver returned NaN or infinity")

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
        return whole - viscous if whole - viscous > _CANCELLATION * viscous else 0.0
