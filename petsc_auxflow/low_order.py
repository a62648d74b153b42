"""PCLowOrder: multigrid for elements of degree 2 and more."""

import sys

from petsc4py import PETSc

from .errors import AuxFlowError
from .linear.multigrid.cycle import Cycle, incomplete_factor, needs_levels
from .linear.multigrid.probe import probe
from .linear.multigrid.space import Space
from .petsc.runtime import entered, event, print_lines
from .petsc.storage import TYPES


class PCLowOrder:
    """Smooths on the given space, and corrects on the one of degree 1, under GAMG.

        -pc_type python -pc_python_type petsc_auxflow.PCLowOrder

    It works under any solver of Firedrake, DOLFINx or a DMPlex. GAMG takes its usual options, and
    the smoother has the prefix `smoother_`. Without a space of lower degree, it is GAMG alone.
    """

    _cycle: Cycle | None = None
    _alone: PETSc.PC | None = None
    """A smoother that has no need of the levels."""
    _needs_levels = False

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the matrix's values. The levels last as long as its pattern and Dirichlet rows."""
        with entered(pc.comm), event("PCLowOrderSetUp"):
            matrix = pc.getOperators()[1]
            if matrix.getType() not in TYPES:
                raise AuxFlowError(
                    f"PCLowOrder needs a matrix of type aij or baij, and not {matrix.getType()}. "
                    "Put it on one field of a fieldsplit, or inside AssembledPC."
                )
            found = probe(matrix)
            if found.is_convective and not self._needs_levels:
                self._alone = self._alone or incomplete_factor(pc)
                self._needs_levels = needs_levels(self._alone, matrix, found.fixed)
                if not self._needs_levels:
                    return
            self._alone = None
            if self._cycle is None or not self._cycle.fits(matrix, found):
                self.reset(pc)
                self._cycle = Cycle(pc, matrix, _space_of(pc, matrix), found)
            self._cycle.update()

    def reset(self, pc: PETSc.PC) -> None:
        """Drop the levels."""
        self._cycle = self._alone = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one cycle."""
        inner = self._cycle.pc if self._cycle and not self._alone else self._alone
        assert inner is not None
        inner.apply(x, y)
        pc.setFailedReason(inner.getFailedReason())

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the same cycle, which is its own transpose if the matrix is."""
        self.apply(pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show what was chosen, and the levels."""
        if self._alone is not None:
            print_lines(viewer, ["ILU alone, as a force does not reach far"])
            self._alone.view(viewer)
        elif self._cycle is not None:
            print_lines(viewer, [self._cycle.description])
            self._cycle.pc.view(viewer)


def _space_of(pc: PETSc.PC, matrix: PETSc.Mat) -> Space | None:
    """Ask the libraries that are in use for the space of the matrix."""
    if sys.modules.get("firedrake"):
        from .frontends.firedrake.space import space_of as in_firedrake

        if space := in_firedrake(pc.getDM(), matrix):
            return space
    if sys.modules.get("dolfinx"):
        from .frontends.dolfinx.space import space_of as in_dolfinx

        if space := in_dolfinx(matrix):
            return space
    from .frontends.plex.space import space_of as in_plex

    return in_plex(pc.getDM(), matrix)
