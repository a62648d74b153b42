"""What the viscous mass lacks of the pressure's Schur complement, at either end of its spectrum.

At long wavelengths that is Darcy's operator, and convection. At the shortest it is a safeguard.
Where the viscosity jumps within a cell, the soft part sets that cell's mass, and the stiff part its
velocity block A. The mass is then too large, by as much as the contrast. The diagonal of
B diag(A)⁻¹ Bᵀ is not, so it takes over on those rows.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...numerics import Array, Index
from ...numerics.points import Ranks
from ...petsc.runtime import event, print_lines, product
from ...petsc.storage import TYPES, block_size, sheets_of
from .darcy import Laplacian, driven
from .entries import pattern
from .space import values_at

_LARGE_GAIN, _GAIN = 30, 3
"""Darcy's operator is added at once above the first gain. Any mass is off by some of that, through
the inf-sup constant, so down to the second it is added only once the mass has proved slow."""
_MANY = 20
"""A matrix that takes so many iterations is slow. A mass that fits needs about half of them."""
_SKEW = 0.25
"""Convection gets a term of its own if it resists a smooth flow by this share of all the rest.
That doubles the cost of an iteration, so it waits until a matrix has been slow."""
_MARGIN = 2
"""No row of the mass may exceed that diagonal by more. At a constant viscosity few do."""


class Supplement:
    """What is added to the inverse of the mass."""

    def __init__(self) -> None:
        self._diagonal: Array | float = 0.0
        self._darcy: Laplacian | None = None
        self._convection: Laplacian | None = None
        self._gain, self._applied = 0.0, 0

    def update(self, pc: PETSc.PC, mass: Array) -> None:
        """Follow a new matrix, whose mass has this diagonal."""
        schur = pc.getOperators()[0]
        is_slow = bool(self._darcy or self._convection) or self._applied >= _MANY
        self._diagonal, self._darcy, self._convection, self._applied = 0.0, None, None, 0
        if schur.getType() != "schurcomplement":
            return
        if all(block.getType() in TYPES for block in schur.getSchurComplementSubMatrices()[1:4]):
            self._diagonal = _excess(schur, mass)
            if is_slow or not self._gain:
                with event("PCViscousMassDarcy"):
                    self._examine(pc, mass, is_slow)

    def apply(self, pc: PETSc.PC, x: Array) -> Array:
        """Multiply."""
        self._applied += 1
        result = self._diagonal * x + (self._darcy.solve(x) if self._darcy else 0.0)
        if self._convection:
            result += self._convection.convected(pc.getOperators()[0], x)
        return result

    def view(self, viewer: PETSc.Viewer) -> None:
        """Say what is in use, and show its cycles."""
        verdict = "is added" if self._darcy else "is left out"
        lines = [f"Darcy's operator {verdict}, at a gain of {self._gain:.3g}"]
        print_lines(viewer, lines + ["a term for convection is added"] * bool(self._convection))
        for part in filter(None, (self._darcy, self._convection)):
            part.pc.view(viewer)

    def _examine(self, pc: PETSc.PC, mass: Array, is_slow: bool) -> None:
        schur, ranks = pc.getOperators()[0], Ranks(pc.comm.tompi4py())
        A = schur.getSchurComplementSubMatrices()[1]
        (force, w), softness = driven(schur), 1 / A.getDiagonal().array_r
        darcy = Laplacian(pc, np.copysign(np.fmax(abs(w / force), abs(softness)), softness))
        self._gain = darcy.gain(mass)
        self._darcy = darcy if self._gain > (_GAIN if is_slow else _LARGE_GAIN) else None
        if is_slow:
            ahead, back = product(A, w), product(A, w, transposed=True)
            if ranks.norm(ahead - back) > _SKEW * ranks.norm(ahead + back):
                self._convection = Laplacian(pc, softness)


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


def _excess(schur: PETSc.Mat, mass: Array) -> Array | float:
    """Return the diagonal to add to the inverse of a mass matrix, which has this diagonal."""
    _, A, gradient, B, C = schur.getSchurComplementSubMatrices()
    if block_size(B) > 1:
        return 0.0
    softness, sums = 1 / abs(A.getDiagonal().array_r), np.zeros_like(mass)
    for part in sheets_of(B):
        squares = np.square(part.tiles()[:, 0]), part.columns, part.starts
        rows = sparse.csr_array(squares, (mass.size, (numbers := part.numbers()).size))
        sums += rows @ values_at(softness, numbers, schur.comm)
    sums *= gradient.norm() / (B.norm() or 1)  # the constraint's rows may have been scaled
    local = _MARGIN * (sums + (abs(C.getDiagonal().array_r) if C else 0))
    is_stiff = (local > 0) & (local < abs(mass))
    return np.where(is_stiff, np.sign(mass) / np.where(is_stiff, local, 1) - 1 / mass, 0)
