"""Fill S: the terms that have tables go into slots, and the others are kept while they last."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from ...numerics import Array, Index, Mask
from ...petsc import native, storage
from ...petsc.runtime import as_vec
from .cells import CellTables, Uncovered
from .slots import Slots


class Filler:
    """Serves one matrix at a time, for as long as its pattern and its Dirichlet rows stay."""

    def __init__(self) -> None:
        self._key: object = None
        self._fixed: Mask = np.empty(0, bool)
        self._slots: list[Slots] = []
        self._sheets: list[storage.Sheet] = []
        self._kept: list[tuple[Index, Array]] | None = None
        """The entries of the other terms that are not zero, in each sheet."""
        self.why = ""
        """Why the last matrix could not be filled."""

    def fits(self, terms: Sequence[CellTables], matrix: PETSc.Mat, fixed: Mask) -> bool:
        """Find the slots, if that has not been done, and tell whether there are all."""
        blocks = storage.blocks_of(matrix).values()
        if not storage.is_sparse(matrix):
            self.why = f"the matrix is of the type {matrix.getType()}"
        elif not all(block.assembled for block in blocks):
            self.why = "the matrix had no pattern yet"
        else:
            key = [(block.id, native.pattern_of(block)) for block in blocks]
            is_new = key != self._key or not np.array_equal(fixed, self._fixed)
            if matrix.comm.tompi4py().allreduce(is_new):
                self._key, self._fixed, self._kept, self._slots = key, fixed, None, []
                self._sheets = list(storage.sheets_of(matrix))
                try:
                    self._slots, self.why = [Slots(cells, matrix, fixed) for cells in terms], ""
                except Uncovered as why:
                    self.why = str(why)
            return bool(self._slots)
        return False

    def forget(self) -> None:
        """Note that the other terms have changed."""
        self._kept = None

    def fill_others(
        self, matrix: PETSc.Mat, assemble: Callable[[], object] | None, lasts: bool
    ) -> None:
        """Set a matrix that fits to the other terms, with ones on the diagonal of Dirichlet rows.

        If they may last, they are kept until `forget`.
        """
        if self._kept is not None:
            for sheet, (places, entries) in zip(self._sheets, self._kept, strict=True):
                with sheet.values() as values:
                    values[:] = 0
                    values[places] = entries
            return
        if assemble:
            assemble()
        else:
            matrix.zeroEntries()
            with as_vec(layout := matrix.createVecLeft(), self._fixed.astype(float)) as ones:
                matrix.setDiagonal(ones)
            layout.destroy()
        self._kept = [_entries_of(sheet) for sheet in self._sheets] if lasts else None

    def add(self, matrix: PETSc.Mat, blocks: Sequence[Callable[[], Array]]) -> None:
        """Add the blocks of each term, which finishes the matrix."""
        for slots, made in zip(self._slots, blocks, strict=True):
            slots.add(made())
        matrix.assemble()


def _entries_of(sheet: storage.Sheet) -> tuple[Index, Array]:
    with sheet.values() as values:
        places = np.flatnonzero(values)
        return places, values[places]
