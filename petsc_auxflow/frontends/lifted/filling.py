"""Assemble S of a lifted form from the tables, where they cover its terms and its matrix."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from ...core.step import Linearisation
from ...numerics import Array, Mask
from ...numerics.points import Ranks
from ...petsc.runtime import as_vec, event
from ..once import once
from ..tables.matrix import Filler
from .lifting import Lifting
from .quadrature import AT_REST
from .watch import Watch

Fill = Callable[[PETSc.Mat, Callable[[], object]], bool]
"""Takes a matrix, and what assembles the lifting's remainder into it with ones on the diagonal of
the Dirichlet rows. It tells whether it has filled the matrix."""


class Filling:
    """That of one solver. It lasts from one solve to the next."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting, self._filler = lifting, Filler()
        self.path = "the form"
        """What has assembled the last matrix."""

    def fill(
        self,
        layout: PETSc.Vec,
        fixed: Mask,
        rows: Array,
        given: Linearisation,
        signs: list[float],
        matrix: PETSc.Mat,
        assemble: Callable[[], object],
    ) -> bool:
        """Be a `Fill`. The remainder's rows are multiplied by `rows`."""
        lifting, filler, points = self.lifting, self._filler, given.at.points
        terms = [a for a in zip(lifting.quads, points.law.slices, signs, strict=True) if a[0].cells]
        cells = [quad.cells for quad, *_ in terms if quad.cells]
        if not terms or not filler.fits(cells, matrix, fixed):
            self.path = "the form" + f", as {filler.why}" * bool(filler.why)
            return False
        self.path = "slots"
        with event("AuxFlowAssemble"):
            self._fill_remainder(matrix, assemble, points.ranks)
            if points.ranks.any(rows != 1):
                with as_vec(layout, rows) as scale:
                    matrix.diagonalScale(scale)
            k = np.where(given.at.q > AT_REST, given.k, 0)
            tangents = (
                (quad.factors, sign, given.m[part], k[part], given.at.g[:, part])
                for quad, part, sign in terms
            )
            filler.add(
                matrix, [partial(c.blocks, *t) for c, t in zip(cells, tangents, strict=True)]
            )
        if lifting.traits.has_energy and len(lifting.components) == 1:
            matrix.setOption(matrix.Option.SYMMETRIC, True)  # so GAMG need not transpose it
        return True

    def _fill_remainder(
        self, matrix: PETSc.Mat, assemble: Callable[[], object], ranks: Ranks
    ) -> None:
        lifting, watch = self.lifting, self._watch()
        with lifting.unscaled():
            if watch is None or watch.has_changed(ranks):
                self._filler.forget()
            self._filler.fill_others(
                matrix, None if lifting.remainder.empty() else assemble, bool(watch)
            )

    @once
    def _watch(self) -> Watch | None:
        return self.lifting.watch()
