"""The levels of PCLowOrder, as PETSc's own PCMG and GAMG."""

import numpy as np
from petsc4py import PETSc

from ...numerics import Array, Mask
from ...numerics.points import Ranks
from ...petsc import native
from ...petsc.runtime import as_vec, copy_null_spaces, with_fast_products, with_options
from ...petsc.storage import block_size
from .entries import renew_inverse_diagonal
from .galerkin import Galerkin
from .lines import Lines, VertexLines, vertex_lines
from .probe import CycleProbe
from .space import Space

_MANY = 0.02
"""Lines are used if this share of the vertices is on one. Fewer are a mesh's accidents, for which
the dearer smoother does not pay."""
_THIN, _WIDEST, _MOST_FACTORISED = 0.9, 300, 500_000
"""A mesh with this share on lines of up to so many vertices is a sheet or a duct. Up to so many
unknowns, its coarse matrix is cheap to factorise, whereas GAMG's aggregates would cut the lines."""
_MOST_LAYERS = 25
"""A longer line is a section, as a rule, whose factor is no band."""
_TOO_FEW = 50
"""GAMG would not coarsen so few unknowns, and a Krylov smoother may break down on them."""
_DRIFT = 0.25
"""The change of the diagonal's logarithm, in the 4-norm, up to which a coarse level is kept."""

_POINTS = {"ksp_type": "richardson", "ksp_max_it": "1", "pc_type": "sor"}
_ILU = {"pc_type": "bjacobi"}
_CONVECTIVE = {"mg_levels_pc_type": "bjacobi", "mg_levels_ksp_type": "gmres"}
"""Gauss-Seidel diverges where convection dominates. Elsewhere it is safer than an incomplete
factorisation, which can break down near a yield surface, where S is very anisotropic."""
_LEFT = 0.75
"""A smoother that leaves less of a constant error is cheaper alone than with coarse levels."""
_SECTIONS = {"sub_pc_factor_mat_ordering_type": "nd"}
_SWEEPS = 4, 8
"""SOR_LOCAL_FORWARD_SWEEP and SOR_LOCAL_BACKWARD_SWEEP, which make the cycle symmetric."""
_LINES = {
    "ksp_type": "chebyshev",
    "ksp_max_it": "2",
    "pc_type": "asm",
    "pc_asm_type": "basic",
    "pc_asm_overlap": "0",
    "sub_pc_type": "lu",
    "sub_pc_factor_mat_ordering_type": "rcm",
}
_ACROSS_FLAT_CELLS = {
    "pc_gamg_threshold": "0.03",
    "pc_gamg_agg_nsmooths": "0",
    "pc_mg_cycle_type": "w",
}
"""GAMG then coarsens along the short edges first. A smoothed interpolation would fill its coarse
matrices, so a W-cycle makes up for the plain one."""
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": "1"}
"""It allows for null pivots, as a problem may be free by a constant or a rigid motion."""


def incomplete_factor(owner: PETSc.PC) -> PETSc.PC:
    """Return an ILU on each rank."""
    pc = PETSc.PC().create(owner.comm)
    pc.setOptionsPrefix(f"{owner.getOptionsPrefix() or ''}low_order_")
    pc.setType("bjacobi")
    return pc


def needs_levels(pc: PETSc.PC, matrix: PETSc.Mat, fixed: Mask) -> bool:
    """Tell whether a smoother leaves the smoothest error. In a time step it may not."""
    ranks, ones = Ranks(pc.comm.tompi4py()), np.where(fixed, 0.0, 1.0)
    pc.setOperators(matrix)
    with as_vec(like := matrix.createVecLeft(), ones) as error:
        matrix.mult(error, like)
        pc.apply(like, error)
        like.destroy()
        return not ranks.norm(error.array_r - ones) < _LEFT * ranks.norm(ones)


class Cycle:
    """A V-cycle for one matrix. By default it is linear, and symmetric if the matrix is."""

    def __init__(
        self, owner: PETSc.PC, matrix: PETSc.Mat, space: Space | None, probe: CycleProbe
    ) -> None:
        self._matrix, self._probe, self._pattern = matrix, probe, native.pattern_of(matrix)
        self._prefix, self._ranks = owner.getOptionsPrefix() or "", Ranks(owner.comm.tompi4py())
        self._galerkin: Galerkin | None = None
        self._lines: Lines | None = None
        self._basis: Array | None = None
        """The diagonal of the matrix that the coarse level was made from."""
        self._converted = PETSc.Mat()
        self._coarse_type, self._defaults = "gamg", {"mg_levels_pc_type": "sor"}
        self.pc = self._coarse = PETSc.PC().create(owner.comm)
        self.pc.incrementTabLevel(1, owner)
        self.description = "GAMG alone, as no Lagrange space of degree 2 or more was found"
        if probe.is_convective:
            self._defaults = dict(_CONVECTIVE)
        if space is not None:
            lines = vertex_lines(space, owner.comm)
            is_wanted = lines.share > _MANY and not probe.is_convective
            if PETSc.Options(self._prefix).getBool("pc_low_order_lines", is_wanted):
                self._lines = Lines(matrix, space, lines.firsts)
            if self._lines or space.weights.shape[1] * space.components < matrix.getSize()[0]:
                self._add_level(space, lines)
        self._coarse.setOptionsPrefix(self._prefix)

    def _add_level(self, space: Space, lines: VertexLines) -> None:
        self._galerkin = Galerkin(self._matrix, space, self._probe.fixed)
        self.pc.setOptionsPrefix(self._prefix + "low_order_")
        self.pc.setType("mg")
        self.pc.setMGLevels(2)
        self.pc.setMGInterpolation(1, self._galerkin.interpolation)
        self._coarse, self._smoothers = self.pc.getMGCoarseSolve().getPC(), self._new_smoothers()
        for ksp in self._smoothers:
            ksp.setOptionsPrefix(self._prefix + "smoother_")
        kind = "lines" if self._lines else "by ILU" if self._probe.is_convective else "points"
        smoother = {"lines": _LINES, "by ILU": _POINTS | _ILU, "points": _POINTS}[kind]
        smoother = smoother | (_SECTIONS if self._lines and lines.length > _MOST_LAYERS else {})
        self._defaults |= {f"smoother_{name}": value for name, value in smoother.items()}
        size = self._galerkin.unknowns
        is_sheet = lines.share > _THIN and lines.length <= _WIDEST
        most = _MOST_FACTORISED if is_sheet else _TOO_FEW
        if size <= most and PETSc.Sys.hasExternalPackage("mumps"):
            self._coarse_type, self._defaults = "lu", self._defaults | _MUMPS
        elif self._lines:
            self._defaults |= _ACROSS_FLAT_CELLS
        self.description = (
            f"smooths {kind}, as {lines.share:.0%} of the vertices have a short edge"
            f"{' and convection dominates' * self._probe.is_convective}, "
            f"and corrects on {size:,} unknowns of degree 1"
        )

    def _new_smoothers(self) -> list[PETSc.KSP]:
        if self._lines:
            ksp = self.pc.getMGSmoother(1)
            ksp.getPC().setType("asm")
            ksp.getPC().setASMLocalSubdomains(1, [self._lines.rows])
            return [ksp]
        smoothers = [self.pc.getMGSmootherDown(1), self.pc.getMGSmootherUp(1)]
        for ksp, sweep in zip(smoothers, _SWEEPS, strict=True):
            ksp.getPC().setType("sor")
            native.call("PCSORSetSymmetric", ksp.getPC(), sweep)
        return smoothers

    def fits(self, matrix: PETSc.Mat, probe: CycleProbe) -> bool:
        """Tell whether the levels can serve a matrix. A failure would stay in them."""
        if matrix != self._matrix or probe.is_convective > self._probe.is_convective:
            return False
        changes = native.pattern_of(matrix) != self._pattern, probe.fixed != self._probe.fixed
        return not self._ranks.any(*changes, self.pc.getFailedReason())

    def update(self) -> None:
        """Set the levels up for the present values of the matrix."""
        matrix = coarse = self._matrix
        is_new, diagonal = self._basis is None, matrix.getDiagonal().array_r.copy()
        is_stale = not self._is_close(diagonal)
        if self._galerkin:
            coarse = self._galerkin.update(matrix) if is_stale else self._galerkin.matrix
            self.pc.setOperators(matrix, matrix)
            renew_inverse_diagonal(matrix)
            part = self._lines.update(matrix) if self._lines else matrix
            for ksp in self._smoothers:
                ksp.setOperators(matrix, part)
        elif block_size(matrix) > 1:  # which GAMG cannot take
            coarse = self._converted = matrix.convert("aij", self._converted)
            copy_null_spaces(matrix, coarse)
        self._coarse.setOperators(coarse, coarse)
        with (
            with_options(self._prefix, self._defaults),
            with_options(self._prefix, {"pc_type": self._coarse_type}, override=True),
            with_fast_products(coarse),
        ):
            if is_new:
                self._coarse.setFromOptions()
            self.pc.setUp()
        self._basis = diagonal if is_stale else self._basis

    def _is_close(self, diagonal: Array) -> bool:
        if self._basis is None:
            return False
        free = ~self._probe.fixed
        drift = np.log(diagonal[free] / self._basis[free])
        total, count = self._ranks.total(np.sum(np.square(np.square(drift))), drift.size)
        return bool(total < _DRIFT**4 * count)
