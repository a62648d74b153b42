"""The pressure's Schur complement at long wavelengths, from the blocks A, B and G ≈ Bᵀ alone.

A unit force on each node drives the velocity w = A⁻¹ 1, which is a permeability over the node's
mass. So B diag(w) G is Darcy's operator: Reynolds's in a duct, and Cahouet and Chabard's in a short
time step. It needs neither a length nor a time step, nor even the mesh.
"""

import numpy as np
from petsc4py import PETSc

from ...core.stage import noise
from ...numerics import ACCUMULATED, NOISE, Array
from ...numerics.points import Ranks
from ...petsc import native
from ...petsc.runtime import as_aij, as_vec, product, with_fast_products, with_options

_ASKEW = 1.0, 2**-0.5, -(3**-0.25)
"""The direction of the force. A wall that lets the fluid slip is not likely to be normal to it."""
_SWEEPS = 3
"""These steps of the power method bring the longest wave out, if it stands out at all."""
_CYCLE = {
    "pc_type": "gamg",
    "pc_gamg_threshold": "0.02",
    "pc_gamg_aggressive_coarsening": "0",
    "pc_gamg_coarse_eq_limit": "1000",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
}
"""A threshold follows the short edges of long cells. Few levels keep a long duct's waves right."""


def driven(schur: PETSc.Mat) -> tuple[Array, Array]:
    """Return a force, and its velocity by the complement's own solver, however rough that is."""
    A = schur.getSchurComplementSubMatrices()[1]
    f, w = A.createVecs()
    f.array_w[:] = force = np.resize(np.resize(_ASKEW, A.getBlockSize()), f.getLocalSize())
    native.call("KSPSolve", native.Pointer(native.get("MatSchurComplementGetKSP", schur)), f, w)
    velocity = w.array_r.copy()
    f.destroy(), w.destroy()
    return force, velocity


class Laplacian:
    """One cycle of multigrid for C - B diag(w) G, where C is any stabilisation."""

    def __init__(self, owner: PETSc.PC, w: Array) -> None:
        _, _, G, B, C = owner.getOperators()[0].getSchurComplementSubMatrices()
        scaled, self.weights = G.convert("aij", PETSc.Mat()), w
        with as_vec(layout := G.createVecLeft(), -w) as scale:
            scaled.diagonalScale(scale)
        self._matrix = matrix = as_aij(B).matMult(scaled)
        scaled.destroy(), layout.destroy()
        if C:
            matrix.axpy(1.0, as_aij(C))
        self._ranks, diagonal = Ranks(owner.comm.tompi4py()), matrix.getDiagonal()
        sums = product(matrix, np.ones(diagonal.getLocalSize()))
        self._is_enclosed = self._ranks.norm(sums) <= NOISE * diagonal.norm()
        self._sign, typical = np.sign(diagonal.sum()), diagonal.sum() / diagonal.size
        # A constant is then in its null space, as is a pressure that no free node feels.
        diagonal.array[:] = np.where(diagonal.array, diagonal.array * (1 + ACCUMULATED), typical)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal)
        matrix.scale(self._sign)
        self.pc = PETSc.PC().create(owner.comm)
        self.pc.incrementTabLevel(1, owner)
        self.pc.setOptionsPrefix(f"{owner.getOptionsPrefix() or ''}darcy_")
        self.pc.setOperators(matrix)
        with with_options(self.pc.getOptionsPrefix(), _CYCLE), with_fast_products(matrix):
            self.pc.setFromOptions()
            self.pc.setUp()
        self._vectors = matrix.createVecs()

    def solve(self, x: Array) -> Array:
        """Apply the cycle."""
        given, found = self._vectors
        given.array_w[:] = x
        given.shift(-given.sum() / given.size if self._is_enclosed else 0)
        self.pc.apply(given, found)
        found.shift(-found.sum() / found.size if self._is_enclosed else 0)
        return self._sign * found.array_r

    def gain(self, mass: Array) -> float:
        """Return by how much a mass with this diagonal overrates the operator's longest wave."""
        total, mass, wave, ratio = self._ranks.total, abs(mass), 1 + noise(self._matrix), 0.0
        for _ in range(_SWEEPS):
            if self._is_enclosed:
                wave = wave - np.divide(*total(mass @ wave, mass.sum()))
            load = mass * wave / np.sqrt(total(mass @ wave**2)[0])
            wave = self._sign * self.solve(load)
            ratio = total(load @ wave)[0]
        return float(ratio)

    def convected(self, schur: PETSc.Mat, x: Array) -> Array:
        """Apply what convection adds to the complement's inverse, which is the skew part of A.

        This is the least-squares commutator of Elman and others, for that part alone.
        """
        _, A, G, B, _ = schur.getSchurComplementSubMatrices()
        u = self.weights * product(G, self.solve(x))
        skew = (product(A, u) - product(A, u, transposed=True)) / 2
        return -self.solve(product(B, self.weights * skew))
