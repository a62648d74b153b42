"""A safeguard for the mass matrix that stands for the pressure's Schur complement.

Where the viscosity jumps within a cell, the soft part sets that cell's mass, and the stiff part
its velocity block A. The mass is then too large, by as much as the contrast. The diagonal of
B diag(A)⁻¹ Bᵀ is not, so it takes over on those rows.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...numerics import Array, Index
from .entries import TYPES, block_size, parts_of, pattern
from .space import values_at

_MARGIN = 2
"""No row of the mass may exceed that diagonal by more. At a constant viscosity few do."""


def stand_in_for_mass(pc: PETSc.PC, mass: PETSc.Mat | None, order: Index) -> PETSc.Mat:
    """Give the rows of a mass matrix that no lifted term covers the diagonal of the blocks."""
    _, A, gradient, B, _ = pc.getOperators()[0].getSchurComplementSubMatrices()
    if mass is None:
        own = np.arange(*B.getOwnershipRange())
        mass = pattern(own.size, 1, own, own, pc.comm)
        mass.setValuesCOO(np.zeros(own.size))
    diagonal = mass.getDiagonal()
    if pc.comm.tompi4py().allreduce(np.any(is_bare := diagonal.array_r[order] == 0)):
        scaled = gradient.duplicate(copy=True)
        (softness := A.getDiagonal()).reciprocal()
        scaled.diagonalScale(softness)
        diagonal.array_w[order[is_bare]] = -B.matMult(scaled).getDiagonal().array_r[is_bare]
        mass.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        mass.setDiagonal(diagonal)
    return mass


def excess(pc: PETSc.PC, mass: Array) -> Array | float:
    """Return the diagonal to add to the inverse of a mass matrix, which has this diagonal."""
    schur = pc.getOperators()[0]
    if schur.getType() != "schurcomplement":
        return 0.0
    _, A, gradient, B, C = schur.getSchurComplementSubMatrices()
    if any(m.getType() not in TYPES for m in (A, gradient, B)) or block_size(B) > 1:
        return 0.0
    softness, sums = 1 / abs(A.getDiagonal().array_r), np.zeros_like(mass)
    for part in parts_of(B):
        squares = np.square(part.values()[:, 0]), part.columns, part.starts
        rows = sparse.csr_array(squares, (mass.size, part.numbers.size))
        sums += rows @ values_at(softness, part.numbers, pc.comm)
    sums *= gradient.norm() / (B.norm() or 1)  # the constraint's rows may have been scaled
    local = _MARGIN * (sums + (abs(C.getDiagonal().array_r) if C else 0))
    is_stiff = (local > 0) & (local < abs(mass))
    return np.where(is_stiff, np.sign(mass) / np.where(is_stiff, local, 1) - 1 / mass, 0)
