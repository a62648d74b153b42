"""The linear solves of one nonlinear solve, by the SNES's own KSP."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...frontends.protocol import Complement, Linearisation, Problem
from ...numerics import HALF_DIGITS, Array
from ...petsc import factors, members, native
from ...petsc.reasons import Diverged, Reason
from ...petsc.runtime import as_vec, event
from ...schur import PCSchur
from ..state import Step, Strain
from . import breakdown, effort
from .effort import KeptMatrix

_ROUGH = 1e-3
"""The tolerance of a solve that only estimates an error."""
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


class Correction(NamedTuple):
    """The outcome of a back-solve."""

    d: Array
    unsolved: Array
    """S d + residual, on the rows that have no Dirichlet value."""


@dataclass(frozen=True)
class _PointBlocks:
    """The row M δc - 2 M Du:Dδu = 0. Its residual is zero, as c is updated before each solve."""

    problem: Problem
    step: Step
    increment: Callable[[PETSc.Vec, Array], Array]

    def eliminate(self, r_c: None, r_u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        return r_u

    def recover(self, r_c: None, u: PETSc.Vec, transpose: bool) -> Step:
        """Return the step, whose strain holds δc = 2 Du:Dδu."""
        return along(self.problem, self.step, self.increment(u, self.step.residual))


def along(problem: Problem, step: Step, d: Array) -> Step:
    """Return a step with another δu. The kernel for its strain measures its end as well."""
    origin = step.origin
    end, e = problem.measure(origin.x + d if problem.is_passive else origin.x, d)
    strain, norm = Strain.of(origin, e), problem.ranks.norm(d)
    return replace(step, d=d, norm=norm, strain=strain, end=end if problem.is_passive else None)


class LinearSolver:
    """Turns a linearisation into a step, and solves again with the matrix that it then holds."""

    def __init__(self, problem: Problem, tally: Tally, kept: KeptMatrix | None) -> None:
        """`kept` is from the last solve of the same problem."""
        self._problem, self._layout, self.tally = problem, problem.layout, tally
        self._snes = snes = problem.snes
        self._ksp = ksp = problem.ksp
        self.is_direct = ksp.getPC().getType() in factors.FACTORISATIONS
        self.is_krylov = ksp.getType() != "preonly"
        self.is_constrained = problem.ranks.any(~problem.lifted)
        self._is_free = effort.has_free_tolerance(snes, ksp)
        intact = kept and kept.ksp == ksp and kept.complement.matrix.stateGet() == kept.version
        self.kept = kept if intact and native.has_operators(ksp.getPC()) else None
        self.lags, self.earlier = effort.Lags(snes, ksp), 0
        """The back-solves of this solve with other matrices than the one that is kept."""

    def solve(
        self, linearisation: Linearisation, m0: Array, residual: Array, rtol: float | None = None
    ) -> Step:
        """Solve S δu = -residual, where the residual has the viscosity m0.

        `rtol` is enough for the caller, and is used unless the user has set a tolerance.
        """
        problem, ksp = self._problem, self._ksp
        old = self.kept if self.kept and self.kept.linearisation else None
        self.kept, self.earlier = None, self.tally.back_solves
        nothing = Step.of_nothing(linearisation.at, linearisation, m0, residual)
        blocks = _PointBlocks(problem, nothing, self._increment)
        with (
            native.without_lags(self._snes),
            self._assembled(linearisation) as complement,
            self._vectors(complement, residual) as (rhs, solution),
            self._within(rtol),
        ):
            if factors.holds_nan(complement.preconditioning):
                cause = breakdown.explain(ksp, linearisation, holds_nan=True)
                raise Diverged(Reason.DIVERGED_LINEAR_SOLVE, cause)
            ksp.setOperators(complement.matrix, complement.preconditioning)
            for reusable in (old, None):
                lagged = self.lags.keeps_preconditioner(reusable is not None)
                basis = effort.prepare_preconditioner(ksp.getPC(), linearisation, reusable, lagged)
                solve = partial(PCSchur(ksp).solve, blocks, None, rhs, solution)
                step = factors.with_workspace(ksp, solve)
                if ksp.getConvergedReason() > 0 or basis is linearisation.m:
                    break
                factors.forget(ksp)
            self._check(step.norm, linearisation, complement.matrix)
            rate = effort.rate_of(ksp)
            unsolved = self._correction(complement, rhs, solution).unsolved
            stiffness = self._other_stiffness(complement, step)
        self._keep(linearisation, complement, basis, rate)
        return replace(step, unsolved=unsolved, stiffness=stiffness)

    def back_solve(self, residual: Array, rtol: float = _ROUGH) -> Correction:
        """Solve S d = -residual with the matrix that is kept."""
        assert self.kept is not None
        ksp, tally = self._ksp, self.tally
        usual = tally.last_iterations or round(-self.kept.rate * np.log10(rtol))
        with (
            event("AuxFlowBackSolve"),
            self._lent() as complement,
            self._vectors(complement, residual) as (rhs, solution),
            self._within(rtol),
            _as_back_solve(self._snes, ksp, 2 * usual + _SPARE_ITERATIONS),
        ):
            ksp.setOperators(complement.matrix, complement.preconditioning)
            ksp.solve(rhs, solution)
            tally.back_solves += 1
            tally.iterations += ksp.getIterationNumber()
            self._increment(solution, residual)
            return self._correction(complement, rhs, solution)

    def adopt(self, jacobian: Complement) -> None:
        """Count a solve that PETSc's Newton has made, and keep the user's matrix."""
        self._count()
        self.earlier = self.tally.back_solves
        self._keep(None, jacobian, np.empty(0), effort.rate_of(self._ksp))

    def _keep(
        self, given: Linearisation | None, complement: Complement, basis: Array, rate: float
    ) -> None:
        is_factorised = self.is_direct and self._ksp.getConvergedReason() > 0
        cost = effort.cost_of_factor(self._ksp.getPC()) if is_factorised else 0.0
        version = complement.matrix.stateGet()
        self.kept = KeptMatrix(self._ksp, given, complement, version, basis, rate, cost)

    def times(self, v: Array) -> Array:
        """Multiply by the matrix that is kept."""
        with self._lent() as complement:
            scale = np.where(self._problem.fixed, 1, complement.row_scale)
            return self._times(complement.matrix, v) / scale

    @property
    def may_be_singular(self) -> bool:
        """Whether what a back-solve leaves can be blamed on the matrix, and not on the solver."""
        assert self.kept is not None
        matrix = self.kept.complement.matrix
        parts = [matrix, *(_diagonal_blocks(matrix) if matrix.getType() == "nest" else ())]
        return self.is_direct or any(m.getNullSpace() or m.getTransposeNullSpace() for m in parts)

    def tolerance(self, progress: float = 1.0, needed: float = 0.0) -> float:
        """Return the linear tolerance that suits the progress of the nonlinear iteration."""
        rate = self.kept.rate if self.kept else effort.FIRST_RATE
        return effort.tolerance(rate, progress, needed, self.is_constrained)

    @property
    def is_cheap(self) -> bool:
        """Whether a back-solve costs less than a step's, since it is direct or may be rough."""
        return self.is_exact or (self._is_free and self.is_krylov)

    @property
    def is_exact(self) -> bool:
        """Whether the matrix that is kept has been factorised, so that a back-solve is cheap."""
        return self.is_direct and self.kept is not None and self.kept.rate <= 1

    def goal(self, first_fnorm: float) -> float:
        """Return the residual at which PETSc's test will pass."""
        rtol, atol, _, _ = self._snes.getTolerances()
        return float(max(rtol * first_fnorm, atol))

    def with_stiffness(self, step: Step) -> Step:
        """Return a step of the matrix that is kept, with what the other terms store in it."""
        if self._problem.traits.pure:
            return step
        with self._lent() as complement:
            return replace(step, stiffness=self._other_stiffness(complement, step))

    def _assembled(self, linearisation: Linearisation) -> AbstractContextManager[Complement]:
        return self._problem.complement(linearisation)

    def _increment(self, solution: PETSc.Vec, residual: Array) -> Array:
        """An inexact solve leaks into the Dirichlet rows, where no residual would notice."""
        solution.array_w[self._problem.fixed] = -self._problem.boundary_defect(residual)
        return solution.array_r.copy()

    @contextmanager
    def _lent(self) -> Iterator[Complement]:
        """Lend the matrix that is kept. Only what reads the forms needs more of the front end."""
        assert self.kept is not None
        parts = [self.kept.complement.matrix, *factors.nested(self._ksp.getPC())]
        reads_forms = any(part.getType() in ("python", "mg") for part in parts)
        if self.kept.linearisation is None or not reads_forms:
            yield self.kept.complement
        else:
            with self._problem.complement(self.kept.linearisation, assemble=False) as complement:
                yield complement

    @contextmanager
    def _vectors(
        self, complement: Complement, residual: Array
    ) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        with (
            as_vec(self._layout, -residual * complement.row_scale) as rhs,
            as_vec(self._layout, 0.0) as solution,
        ):
            yield rhs, solution

    @contextmanager
    def _within(self, rtol: float | None) -> Iterator[None]:
        if rtol is None or not self._is_free:
            yield
            return
        given = self._ksp.getTolerances()[0]
        self._ksp.setTolerances(rtol=max(rtol, given))
        try:
            yield
        finally:
            self._ksp.setTolerances(rtol=given)

    def _correction(self, complement: Complement, rhs: PETSc.Vec, d: PETSc.Vec) -> Correction:
        fixed = self._problem.fixed
        unsolved = self._times(complement.matrix, d.array_r) - rhs.array_r
        unsolved = np.where(fixed, 0, unsolved / np.where(fixed, 1, complement.row_scale))
        return Correction(d.array_r.copy(), unsolved)

    def _check(self, norm: float, linearisation: Linearisation, matrix: PETSc.Mat) -> None:
        ksp, failures = self._ksp, members.of(self._snes, members.Failures)
        failed = ksp.getConvergedReason() < 0
        self._count()
        failures.linear += failed
        if (failed and 0 <= failures.most_linear <= failures.linear) or not norm < np.inf:
            row_sums = self._times(matrix, np.ones_like(linearisation.at.x))
            cause = breakdown.explain(
                ksp, linearisation, self._problem.ranks.any(~np.isfinite(row_sums))
            )
            factors.forget(ksp)
            raise Diverged(Reason.DIVERGED_LINEAR_SOLVE, cause)

    def _count(self) -> None:
        self.tally.solves += 1
        self.tally.last_iterations = self._ksp.getIterationNumber()
        self.tally.iterations += self.tally.last_iterations

    def _times(self, matrix: PETSc.Mat, values: Array) -> Array:
        with as_vec(self._layout, values) as x, as_vec(self._layout, 0.0) as y:
            matrix.mult(x, y)
            return y.array_r.copy()

    def _other_stiffness(self, complement: Complement, step: Step) -> float:
        """Return δu·Sδu less its viscous part."""
        problem, points = self._problem, step.origin.points
        if problem.traits.pure or not points.law.slices:
            return 0.0
        primal = step.d * problem.lifted
        forces = self._times(complement.matrix, primal) * np.sign(complement.row_scale)
        local = problem.sign * (primal @ forces), points.weights @ step.stored()
        whole, viscous = problem.ranks.total(*local)
        return whole - viscous if abs(whole - viscous) > HALF_DIGITS * abs(viscous) else 0.0


def _diagonal_blocks(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    return filter(None, (matrix.getNestSubMatrix(i, i) for i in range(matrix.getNestSize()[0])))


@contextmanager
def _as_back_solve(snes: PETSc.SNES, ksp: PETSc.KSP, iterations: int) -> Iterator[None]:
    """Make a solve that is no step. It may stop at a limit, but not at an absolute tolerance."""
    adaptive, (rtol, atol, _, most) = snes.getUseEW(), ksp.getTolerances()
    ksp.setTolerances(min(rtol, _ROUGH) if adaptive else rtol, 0, max_it=min(most, iterations))
    reused = native.reuses_preconditioner(ksp)
    ksp.getPC().setReusePreconditioner(True)
    snes.setUseEW(False)
    try:
        yield
    finally:
        ksp.setTolerances(rtol, atol, max_it=most)
        ksp.getPC().setReusePreconditioner(reused)
        snes.setUseEW(adaptive)
