"""One lifted flux: its law, its tables, and the hooks that put S in its Jacobian's place."""

from collections.abc import Iterator
from ctypes import addressof
from typing import Any, NamedTuple

import numpy as np

from ...numerics import HALF_DIGITS, Array
from ...numerics.pointlaw import TermLaw
from ..tables.cells import CellTables, StrainTerm, Uncovered
from .detect import BEYOND, find_law, sample_of
from .mesh import Plex
from .points import WIDEST, Arguments, Hook, Role, SampledLaw, functions_in
from .weakform import FluxKey, cells_of

_SIGNS = 8
"""The strain rates at which the sign of a viscosity is read."""


class Sighting(NamedTuple):
    """What one evaluation of the residual has shown of a term."""

    record: Arguments
    offset: Array
    """The strain of the Dirichlet values, which are not in the solver's vector."""

    def law(self, sign: float) -> TermLaw:
        """Return the law with the data of that evaluation."""
        numbers = np.arange(len(self.record.rows), dtype=float)
        return TermLaw(self.record.viscosity, (numbers,), sign)


class Term:
    """It has its tables once its law has been found."""

    sign = 1.0
    """That of its viscosity."""

    def __init__(self, plex: Plex, key: FluxKey) -> None:
        self.key, self._plex, self.field = key, plex, key.region.fields[key.field]
        self.cells = cells_of(plex.dm, key.label, key.value)
        self._components = key.region.components()
        if (size := self._components[key.field] * plex.dim) > WIDEST:
            raise Uncovered("its field has too many components")
        self.law = SampledLaw(functions_in(key.flux(), size), key.field)

    def find(self, record: Arguments, f: Array) -> None:
        """Find its law, or raise `Uncovered`. The record is from the residual f."""
        plex, at = self._plex, sample_of(record)
        if plex.ranks.any(
            len(record.rows) % max(self.cells.size, 1), not at.size and self.cells.size
        ):
            raise Uncovered("the residual does not visit each of its points once")
        # Loads add up to a flux through a section of the mesh, and the guess may carry one already.
        places = plex.dm.getBoundingBox()
        section = np.prod(sorted(high - low for low, high in places)[:-1])
        load = plex.ranks.total(abs(f[plex.by_field[self.field]]).sum())[0] / section
        present = np.nan_to_num(abs(record.fluxes(at, record.gradients[at])), posinf=0)
        find_law(record, max(load, plex.ranks.largest(present.max(initial=0))[0]), plex.ranks)
        rates = np.geomspace(self.law.reach, self.law.scale / BEYOND, _SIGNS).repeat(at.size)
        signs = np.sign(np.nan_to_num(record.viscosity(rates**2, np.tile(at, _SIGNS))))
        self.sign = -1.0 if plex.ranks.total(signs[rates <= self.law.scale].sum())[0] < 0 else 1.0

    def tabulate(self) -> None:
        """Make the tables. This may raise on some ranks alone, and waits for none."""
        key, strain, dim = self.key, self.law.strain, self._plex.dim
        self.given = given = self._plex.discretisation(key.region, key.field, self.cells)
        rows, columns = np.nonzero(strain)
        entries = zip(rows.tolist(), columns.tolist(), strict=True)
        self.tables = CellTables(given, [StrainTerm(i, j // dim, 1 + j % dim) for i, j in entries])
        self.factors, is_held = strain[rows, columns], given.unknowns.min(axis=1) < 0
        self._is_held = np.repeat(is_held[given.field.nodes].any(axis=1), len(given.rule))

    def connect(self) -> None:
        """Do the collective part of that."""
        plex = self._plex
        self.tables.connect(plex.dm.comm, plex.owned)
        self.weights = self.tables.strain(self.factors, np.zeros(plex.owned), None, True)[3]
        self.extent = float(plex.ranks.total(self.weights.sum())[0] ** (1 / plex.dim) / 4)

    def read(self, record: Arguments, x: Array) -> Sighting:
        """Raise `Uncovered` unless PETSc's loop has met the strains that the tables give for x."""
        ranks, own = self._plex.ranks, self.tables.strain(self.factors, x, None, False)[0]
        if ranks.any(len(record.rows) != self.tables.size):
            raise Uncovered("the residual does not visit each of its points once")
        offset = self.law.strain @ record.gradients.T - own
        most = ranks.largest(abs(record.gradients).max(initial=0), abs(x).max(initial=0))
        if ranks.any(abs(offset[:, ~self._is_held]) > HALF_DIGITS * (most @ [1, 1 / self.extent])):
            raise Uncovered("its unknowns are constrained or rotated on their way to the cells")
        return Sighting(record, np.where(self._is_held, offset, 0))

    def flux_hook(self, role: Role, record: Arguments | None) -> tuple[Any, Hook]:
        """Return the list of its flux, and what is to stand in it."""
        law, place = addressof(self.law), record.address if record else None
        return self.key.flux(), Hook(self.law.flux, role, law=law, record=place)

    def jacobian_hooks(self, is_lagged: bool, **arrays: Array) -> Iterator[tuple[Any, Hook]]:
        """Do the same for its derivatives, with any of the arrays m, k, g and c."""
        own, components = self.key.field, self._components
        places = {name: array.ctypes.data for name, array in arrays.items()}
        for is_preconditioner, row, column, n, listed in self.key.derivatives():
            role = Role.LAGGED_COUPLING if is_lagged else Role.COUPLING
            if (row, column, n) == (own, own, 3):
                role = Role.TANGENT
            elif row != own or n < 2:
                role = Role.PRECONDITIONER
            if is_preconditioner or role != Role.PRECONDITIONER:
                outputs = components[row] * components[column] * self._plex.dim ** n.bit_count()
                functions, law = functions_in(listed, outputs, True), addressof(self.law)
                yield listed, Hook(functions, role, 0, self.tables.size, law, **places)
