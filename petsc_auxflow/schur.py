"""PCSchur: eliminate c, solve for u with a KSP, and recover c."""

from typing import TYPE_CHECKING, Any, Protocol

from petsc4py import PETSc

from .petsc.runtime import entered, event, print_lines

if TYPE_CHECKING:
    from .petsc.blocks import MatrixBlocks


class SchurBlocks(Protocol):
    """The off-diagonal parts of [[M, B], [C, K]], whose first unknown is c."""

    def eliminate(self, r_c: Any, r_u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        """Return r_u - C M⁻¹ r_c."""

    def recover(self, r_c: Any, u: PETSc.Vec, transpose: bool) -> Any:
        """Return M⁻¹ (r_c - B u)."""


class PCSchur:
    """Solves [[M, B], [C, K]] (c, u) = (r_c, r_u) for a diagonal or block-diagonal M.

        S = K - C M⁻¹ B,    S u = r_u - C M⁻¹ r_c,    c = M⁻¹ (r_c - B u)

    On its own, it forms S from the blocks of its matrix, and its KSP has the prefix `schur_`:

        -ksp_type preonly -pc_type python -pc_python_type petsc_auxflow.PCSchur
        -schur_ksp_type cg -schur_pc_type gamg

    AuxFlow passes in the SNES's own KSP, and a complement that its front end has assembled.
    """

    def __init__(self, ksp: PETSc.KSP | None = None) -> None:
        self.ksp = ksp
        """The solver for the Schur complement."""
        self._blocks: MatrixBlocks | None = None
        self._rows: PETSc.IS | None = None

    def setIS(self, c: PETSc.IS) -> None:
        """Name the rows of c, for a matrix that is neither nested nor from a mixed space."""
        self._rows, self._blocks = c, None

    def solve(
        self, blocks: SchurBlocks, r_c: Any, r_u: PETSc.Vec, u: PETSc.Vec, transpose: bool = False
    ) -> Any:
        """Solve the block system: write its second unknown to u, and return c."""
        assert self.ksp is not None
        with event("PCSchurSolve"):
            rhs = blocks.eliminate(r_c, r_u, transpose)
            u.zeroEntries()
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(rhs, u)
            return blocks.recover(r_c, u, transpose)

    def setUp(self, pc: PETSc.PC) -> None:
        """Form the complement from the present values of the matrix."""
        from .petsc.blocks import MatrixBlocks

        with entered(pc.comm), event("PCSchurSetUp"):
            if self._blocks is None or not self._blocks.fits(pc):
                self._blocks = MatrixBlocks(pc, self._rows)
            complement = self._blocks.update()
        if self.ksp is None:
            self.ksp = PETSc.KSP().create(pc.comm)
            self.ksp.incrementTabLevel(1, pc)
            self.ksp.setOptionsPrefix((pc.getOptionsPrefix() or "") + "schur_")
            self.ksp.setOperators(complement)
            self._blocks.configure(self.ksp)
        if self.ksp.getOperators()[0].getSizes() != complement.getSizes():
            self.ksp.reset()
        self.ksp.setOperators(complement)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inverse of the block matrix."""
        self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the inverse of its transpose."""
        self._apply(pc, x, y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show how c is eliminated, and the inner solver."""
        if self._blocks is not None and self.ksp is not None:
            print_lines(viewer, [self._blocks.describe(), "KSP for the Schur complement:"])
            self.ksp.view(viewer)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        if self._blocks is None or self._blocks.is_stale():
            self.setUp(pc)
        assert self._blocks is not None and self.ksp is not None
        r_c, r_u = self._blocks.split(x)
        u = self._blocks.u
        self._blocks.join(self.solve(self._blocks, r_c, r_u, u, transpose), u, y)
        reason = self.ksp.getConvergedReason()
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            y.set(float("inf"))
