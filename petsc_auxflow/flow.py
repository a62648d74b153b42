"""The state of an iteration, and the few operations from which every scheme is built."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .errors import Diverged
from .frontends.protocol import Problem, Strain, Tangent
from .numerics import Array
from .runtime import event, robust_norm
from .schur import PCSchur
from .step import Flux, Step

_KSP_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIV")}


class _PointBlocks:
    """The row M δc - 2 M Du:Dδu = 0. Its residual is zero, as c is updated before each solve."""

    def __init__(self, problem: Problem, x: PETSc.Vec) -> None:
        self._problem, self._x = problem, x

    def eliminate(self, r_c: None, r_u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        self._boundary = self._problem.dirichlet_step(r_u)
        return r_u

    def recover(self, r_c: None, u: PETSc.Vec, transpose: bool) -> Array:
        # An inexact solve leaks into the Dirichlet rows, where no residual would notice.
        u.array_w[self._problem.fixed] = self._boundary
        self.strain = self._problem.measure(self._x, u)
        return 2 * self.strain.b


class Flow:
    """The iterate x, its residual f and strain q, the auxiliary variable c, and the flux."""

    snes: PETSc.SNES
    x: PETSc.Vec
    q: Array
    c: Array

    def __init__(self, problem: Problem, x: PETSc.Vec) -> None:
        self.problem = problem
        self.comm = x.comm.tompi4py()
        self.f, self.d, self.rhs, self.trial, self.work = (x.duplicate() for _ in range(5))
        self.fnorm = self.step_norm = 0.0
        self.load_norm: float | None = None
        """The first residual's norm, if the solve began at zero and that is only the load."""
        self.flux: Flux | None = None
        self.damping = 0.0
        """The λ of the last step; zero if that step was rejected."""
        self.linear_solves = self.linear_iterations = self._failures = 0
        self.linear_residual = 0.0
        self.track_linear_residual = False

    @contextmanager
    def working_on(self, snes: PETSc.SNES, x: PETSc.Vec) -> Iterator[None]:
        """Lend the flow a SNES. Keeping it would tie a cycle that PETSc cannot collect."""
        self.snes, self.x = snes, x
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.problem.restore(x)
            del self.snes, self.x

    def begin(self) -> None:
        """Start a solve from x."""
        self.problem.begin(self.snes, self.x)
        self.linear_solves = self.linear_iterations = self._failures = 0
        self.damping = self.step_norm = 0.0
        self._verified = False
        self.flux = None
        self.c = self.q = self.problem.measure(self.x).q
        self.fnorm = self.residual(self.x, self.f, self.q)
        if not np.isfinite(self.fnorm) and self.problem.law.slices:
            # Where the guess jumps to its boundary values, a steep law may overflow.
            self.frozen_residual(self.x, np.fmin(self.problem.law.mu(self.q), 1e200), self.f)
            self.fnorm = robust_norm(self.f)
        if not np.isfinite(self.fnorm):
            raise Diverged(
                "DIVERGED_FUNCTION_NANORINF",
                "the first residual is NaN or infinite; check the guess, the load, the boundary "
                "values and the coefficients",
            )
        states = self.x.array_r, self.q, self.problem.dirichlet_step(self.f)
        moving = self.total(*map(np.count_nonzero, states)).any()
        self.load_norm = self.fnorm if self.problem.traits.linear and not moving else None

    @property
    def at_rest(self) -> bool:
        """Whether x is still zero, so that f is the residual for any viscosity."""
        return self.load_norm is not None and self.flux is None

    def misses_boundary_values(self) -> bool:
        """Tell whether x lacks its Dirichlet values, as Firedrake's pre_apply_bcs=False allows."""
        return bool(self.total(np.count_nonzero(self.problem.dirichlet_step(self.f)))[0])

    def total(self, *values: Any) -> Array:
        """Sum numbers over the ranks, in one reduction."""
        result = np.array(values, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def integral(self, *densities: Array) -> Array:
        """Integrate point values over the domain."""
        return self.total(*(self.problem.weights @ density for density in densities))

    def means(self, values: Array, weights: Array | None = None) -> Array:
        """Return the weighted mean over each term."""
        w = self.problem.weights if weights is None else self.problem.weights * weights
        parts = self.problem.law.slices
        sums = self.total(*(w[s] @ values[s] for s in parts), *(w[s].sum() for s in parts))
        top, bottom = np.split(sums, 2)
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)

    def spread(self, values: Array) -> Array:
        """Turn one value for each term into one for each point."""
        return np.repeat(values, [s.stop - s.start for s in self.problem.law.slices])

    def residual(self, x: PETSc.Vec, out: PETSc.Vec, q: Array) -> float:
        """Evaluate the user's residual, or its limit where the law is 0/0 at rest."""
        self.snes.computeFunction(x, out)
        norm = robust_norm(out)
        if not np.isfinite(norm) and self.problem.law.slices:
            m = self.problem.law.mu(q)
            m[(q == 0) & ~np.isfinite(m)] = 0
            self.frozen_residual(x, m, out)
            norm = robust_norm(out)
        return norm

    def frozen_residual(self, x: PETSc.Vec, m: Array, out: PETSc.Vec) -> None:
        """Evaluate the residual with the viscosity m."""
        self.problem.freeze(Tangent(m, np.zeros_like(m), self.q), self.q)
        self.problem.frozen_residual(self.snes, x, out)

    def solve(self, tangent: Tangent, m0: Array, residual: PETSc.Vec | None) -> Step:
        """Solve S d = -residual. None stands for the residual with the tangent's viscosity."""
        problem, ksp = self.problem, self.snes.getKSP()
        problem.freeze(tangent, self.q)
        if residual is None:
            problem.frozen_residual(self.snes, self.x, self.rhs)
        else:
            residual.copy(self.rhs)
        self.rhs.scale(-1)
        blocks = _PointBlocks(problem, self.x)
        with problem.complement(self.snes, self.x, self.rhs) as (operator, pmat):
            ksp.setOperators(operator, pmat)
            dc = PCSchur(ksp).solve(blocks, None, self.rhs, self.d)
            self.linear_solves += 1
            self.linear_iterations += ksp.getIterationNumber()
            self._check(ksp)
            if self.track_linear_residual:
                operator.mult(self.d, self.work)
                self.work.axpy(-1, self.rhs)
                self.linear_residual = self.work.norm()
            stiffness = self._other_stiffness(operator, tangent, blocks.strain)
        return Step(tangent, m0, blocks.strain, dc, stiffness)

    def propose(self, damping: float, others: float | None = None) -> PETSc.Vec:
        """Return x + λd. Fields that are not lifted may have a λ of their own."""
        if others is None or others == damping:
            self.trial.waxpy(damping, self.d, self.x)
        else:
            factor = np.where(self.problem.lifted, damping, others)
            self.trial.array_w[:] = self.x.array_r + factor * self.d.array_r
        return self.trial

    def attempt(self, damping: float, others: float | None = None) -> tuple[float, Strain]:
        """Evaluate a proposal, and return its residual norm and strain for `accept`."""
        trial = self.propose(damping, others)
        strain = self.problem.measure(trial, self.d)
        return self.residual(trial, self.work, strain.q), strain

    def accept(self, step: Step, damping: float, fnorm: float, strain: Strain) -> None:
        """Move to the proposal that was evaluated last."""
        if not np.isfinite(fnorm):
            self.problem.measure(self.x)
            raise Diverged(
                "DIVERGED_FUNCTION_NANORINF",
                "after a step, the law overflows or the residual is NaN",
            )
        self.trial.copy(self.x)
        self.f, self.work = self.work, self.f
        if not self._verified:
            self.problem.verify(self.snes, self.x, self.f)
            self._verified = True
        with event("AuxFlowPoints"):
            self.flux = step.flux(damping, strain)
        self.q, self.fnorm, self.damping = strain.q, fnorm, damping

    def advance(self, step: Step, damping: float = 1.0, others: float | None = None) -> None:
        """Move to x + λd."""
        self.accept(step, damping, *self.attempt(damping, others))

    def _check(self, ksp: PETSc.KSP) -> None:
        reason = ksp.getConvergedReason()
        self._failures += reason < 0
        self.step_norm = robust_norm(self.d)
        if reason < 0 and 0 <= self.snes.getMaxKSPFailures() <= self._failures:
            name = _KSP_REASONS.get(reason, str(reason))
            raise Diverged("DIVERGED_LINEAR_SOLVE", f"the linear solver failed with {name}")
        if not np.isfinite(self.step_norm):
            raise Diverged("DIVERGED_LINEAR_SOLVE", "the linear solver returned NaN or infinity")

    def _other_stiffness(self, operator: PETSc.Mat, tangent: Tangent, strain: Strain) -> float:
        if self.problem.traits.pure or not self.problem.law.slices:
            return 0.0
        self.trial.array_w[:] = self.d.array_r * self.problem.lifted
        operator.mult(self.trial, self.work)
        whole, viscous = self.total(
            self.problem.sign * (self.trial.array_r @ self.work.array_r),
            self.problem.weights @ (tangent.m * strain.r + tangent.k * strain.b * strain.b),
        )
        return whole - viscous if whole - viscous > 1e-10 * viscous else 0.0
