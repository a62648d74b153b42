"""What the linear solver asks of PETSc's matrices and of its KSP."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..core.problem import Problem
from ..core.shares import NEGLIGIBLE
from ..core.stage import noise
from ..core.step import Complement
from ..numerics import NOISE, Array, Mask
from ..petsc import factors, native
from ..petsc.inner import assemble_jacobian
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import as_vec


def times(problem: Problem, matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """Multiply by a matrix."""
    with as_vec(problem.layout, values) as x, as_vec(x, 0.0) as y:
        (matrix.multTranspose if transposed else matrix.mult)(x, y)
        return y.array_r.copy()


def users_jacobian(problem: Problem) -> Complement:
    """Assemble it at the unknown that the SNES has."""
    snes, stage = problem.snes, problem.stage
    native.set_up_matrices_once(snes)
    is_outside = assemble_jacobian(snes, stage.layout)
    if native.checks_domain(snes) and problem.ranks.any(is_outside):
        raise Diverged(Reason.DIVERGED_JACOBIAN_DOMAIN, "your Jacobian is outside its domain")
    A, P, _ = snes.getJacobian()
    return Complement(A, P, stage.scale * stage.weight)


def free_level(problem: Problem, matrix: PETSc.Mat, rows: Mask) -> Mask | None:
    """Return some rows if the matrix leaves them free by a constant, and tell its factor so."""
    if not problem.ranks.any(rows):
        return None
    level, rough = (times(problem, matrix, np.where(rows, a, 0)) for a in (1, noise(matrix)))
    if is_free := problem.ranks.norm(level) <= NOISE * problem.ranks.norm(rough):
        factors.allow_null_pivots(problem.ksp.getPC())
    return rows if is_free else None


def has_null_space(matrix: PETSc.Mat) -> bool:
    """Tell whether the user has declared one, for a matrix or for a block on its diagonal."""
    count = matrix.getNestSize()[0] if matrix.getType() == "nest" else 0
    parts = [matrix, *filter(None, (matrix.getNestSubMatrix(i, i) for i in range(count)))]
    return any(part.getNullSpace() or part.getTransposeNullSpace() for part in parts)


def apply_factor(ksp: PETSc.KSP, matrix: PETSc.Mat, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
    """Solve with a factorisation once, where a Krylov method around it would do so twice."""
    if constants := matrix.getTransposeNullSpace():
        constants.remove(rhs)
    ksp.getPC().apply(rhs, solution)
    if constants := matrix.getNullSpace():
        constants.remove(solution)


@contextmanager
def as_back_solve(snes: PETSc.SNES, ksp: PETSc.KSP, iterations: int) -> Iterator[None]:
    """Make a solve that is no step. It may stop at a limit, but not at an absolute tolerance."""
    adaptive, (rtol, atol, _, most) = snes.getUseEW(), ksp.getTolerances()
    ksp.setTolerances(min(rtol, NEGLIGIBLE) if adaptive else rtol, 0, max_it=min(most, iterations))
    reused = native.reuses_preconditioner(ksp)
    ksp.getPC().setReusePreconditioner(True)
    snes.setUseEW(False)
    try:
        yield
    finally:
        ksp.setTolerances(rtol, atol, max_it=most)
        ksp.getPC().setReusePreconditioner(reused)
        snes.setUseEW(adaptive)
