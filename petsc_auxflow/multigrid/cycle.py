"""The levels of PCLowOrder, as PETSc's own PCMG and GAMG."""

import ctypes

from petsc4py import PETSc

from .. import native
from ..numerics.points import Ranks
from ..runtime import copy_null_spaces, with_options
from .entries import block_size
from .galerkin import Galerkin
from .lines import Lines, vertex_lines
from .probe import Probe
from .space import Space

_MANY = 0.02
"""Lines are used if this share of the vertices is on one. Fewer are a mesh's accidents, for which
the dearer smoother does not pay."""
_SWEEP = {"ksp_type": "richardson", "ksp_max_it": "1", "pc_type": "sor"}
_LINES = {
    "ksp_type": "chebyshev",
    "ksp_max_it": "2",
    "pc_type": "asm",
    "pc_asm_type": "basic",
    "pc_asm_overlap": "0",
    "sub_pc_type": "lu",
    "sub_pc_factor_mat_ordering_type": "rcm",
}
_SWEEPS = {"forward": 4, "backward": 8}
"""SOR_LOCAL_FORWARD_SWEEP and SOR_LOCAL_BACKWARD_SWEEP. One of each makes a symmetric cycle."""
_MINIMAL = {"ksp_type": "gmres", "ksp_max_it": "2"}
"""A smoother that minimises the residual cannot diverge, but needs a flexible method around it."""


class Cycle:
    """A V-cycle for one matrix. It is symmetric, unless that matrix is far from being so."""

    def __init__(self, owner: PETSc.PC, matrix: PETSc.Mat, space: Space | None, probe: Probe) -> None:
        self._matrix, self._probe, self._pattern = matrix, probe, _pattern_of(matrix)
        self._prefix = owner.getOptionsPrefix() or ""
        self._galerkin: Galerkin | None = None
        self._lines: Lines | None = None
        self._converted = PETSc.Mat()
        self._defaults = {"mg_levels_pc_type": "sor"}
        if probe.is_convective:
            self._defaults["mg_levels_ksp_type"] = "gmres"
        self.pc = self._gamg = PETSc.PC().create(owner.comm)
        self.pc.incrementTabLevel(1, owner)
        self.description = "GAMG alone, as no Lagrange space of degree 2 or more was found"
        if space is not None:
            lines, share = vertex_lines(space, owner.comm)
            if PETSc.Options(self._prefix).getBool("pc_low_order_lines", share > _MANY):
                self._lines = Lines(matrix, space, lines)
            if self._lines or space.weights.shape[1] * space.components < matrix.getSize()[0]:
                self._add_level(space, share)
        self._gamg.setOptionsPrefix(self._prefix)
        self._is_new = True

    def _add_level(self, space: Space, share: float) -> None:
        self._galerkin = Galerkin(self._matrix, space, self._probe.fixed)
        self.pc.setOptionsPrefix(self._prefix + "low_order_")
        self.pc.setType("mg")
        self.pc.setMGLevels(2)
        self.pc.setMGInterpolation(1, self._galerkin.interpolation)
        self._gamg = self.pc.getMGCoarseSolve().getPC()
        smoother = _SWEEP
        if self._lines:
            # Across flat cells, a smoothed interpolation would fill the coarse matrices.
            smoother, self._defaults["pc_gamg_agg_nsmooths"] = _LINES, "0"
            smoothers = [self.pc.getMGSmoother(1)]
            smoothers[0].getPC().setType("asm")
            smoothers[0].getPC().setASMLocalSubdomains(1, [self._lines.rows])
        else:
            smoothers = [self.pc.getMGSmootherDown(1), self.pc.getMGSmootherUp(1)]
            for ksp, way in zip(smoothers, ("forward", "backward"), strict=True):
                ksp.getPC().setType("sor")
                native.call("PCSORSetSymmetric", ksp.getPC(), _SWEEPS[way])
        for ksp in smoothers:
            ksp.setOptionsPrefix(self._prefix + "smoother_")
        smoother = smoother | (_MINIMAL if self._probe.is_convective else {})
        self._defaults |= {f"smoother_{name}": value for name, value in smoother.items()}
        self._smoothers = smoothers
        self.description = (
            f"smooths {'lines' if self._lines else 'points'}, as {share:.0%} of the vertices have "
            f"a short edge, and corrects on {self._galerkin.interpolation.getSize()[1]:,} unknowns "
            "of degree 1"
        )

    def fits(self, matrix: PETSc.Mat, probe: Probe) -> bool:
        """Tell whether the levels can serve a matrix. A failure would stay in them."""
        if matrix != self._matrix or probe.is_convective > self._probe.is_convective:
            return False
        changes = _pattern_of(matrix) != self._pattern, probe.fixed != self._probe.fixed
        return not Ranks(matrix.comm.tompi4py()).any(*changes, self.pc.getFailedReason())

    def update(self) -> None:
        """Set the levels up for the present values of the matrix."""
        matrix = coarse = self._matrix
        if self._galerkin:
            coarse = self._galerkin.update(matrix)
            self.pc.setOperators(matrix, matrix)
            part = self._lines.update(matrix) if self._lines else matrix
            for ksp in self._smoothers:
                ksp.setOperators(matrix, part)
        elif block_size(matrix) > 1:  # which GAMG cannot take
            coarse = self._converted = matrix.convert("aij", self._converted)
            copy_null_spaces(matrix, coarse)
        self._gamg.setOperators(coarse, coarse)
        with (
            with_options(self._prefix, self._defaults),
            with_options(self._prefix, {"pc_type": "gamg"}, override=True),
        ):
            if self._is_new:
                self._gamg.setFromOptions()
            self.pc.setUp()
        self._is_new = False


def _pattern_of(matrix: PETSc.Mat) -> int:
    return int(native.get("MatGetNonzeroState", matrix, ctypes.c_int64))
