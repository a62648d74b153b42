"""What the tables need to know of a DMPlex: its unknowns, elements and geometry."""

import ctypes
from ctypes import POINTER, byref
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...numerics import ACCUMULATED, NOISE, Array, Index
from ...numerics.fields import Fields
from ...numerics.points import Ranks
from ...petsc.native import Int, Pointer, Real, array_at, call, get
from ..tables.cells import Discretisation, Shapes, Uncovered
from .weakform import DiscreteSystem, cells_of

_DOUBLE = 1
"""PETSC_DOUBLE"""


class _Tabulation(ctypes.Structure):
    _fields_ = [
        *((name, Int) for name in ("order", "replicas", "points", "basis", "components", "dim")),
        ("tables", POINTER(POINTER(Real))),
    ]


class Element(NamedTuple):
    """A PetscFE whose components all have the same scalar basis."""

    places: Index
    """For each node and component, its place among the unknowns of a cell."""
    table: Array
    """At each point, the values of that basis and then each derivative."""
    points: Array
    rule: Array

    @classmethod
    def of(cls, region: DiscreteSystem, field: int) -> "Element":
        """Read one, or raise `Uncovered`."""
        element, found = region.element(field), POINTER(_Tabulation)()
        call("PetscFEGetCellTabulation", element, Int(1), byref(found))
        table = found.contents
        shape, dim = (table.points, table.basis, table.components), table.dim
        parts = (array_at(table.tables[n], int(np.prod(shape)) * dim**n) for n in (0, 1))
        whole = np.concatenate([part.reshape(*shape, -1) for part in parts], axis=3)
        sizes = abs(whole).max(axis=(0, 3))
        places = [np.flatnonzero(size > ACCUMULATED * sizes.max()) for size in sizes.T]
        own = [whole[:, basis, component] for component, basis in enumerate(places)]
        is_split = all(basis.size * len(places) == table.basis for basis in places)
        if not (is_split and np.allclose(own, own[0], 0, ACCUMULATED * sizes.max())):
            raise Uncovered("its components do not share one scalar element")
        call("PetscDSGetFieldOffset", region.ds, Int(field), byref(first := Int()))
        data = POINTER(Real)(), POINTER(Real)()
        rule = Pointer(get("PetscFEGetQuadrature", element))
        call("PetscQuadratureGetData", rule, None, None, None, *map(byref, data))
        points, weights = array_at(data[0], shape[0] * dim), array_at(data[1], shape[0])
        given = np.transpose(places) + first.value, own[0].transpose(0, 2, 1).copy()
        return cls(*given, points.reshape(-1, dim).copy(), weights.copy())


class Plex:
    """A DM, as one rank has it. Making one is collective."""

    def __init__(self, dm: PETSc.DM) -> None:
        self.dm, self.ranks, self.dim = dm, Ranks(dm.comm.tompi4py()), dm.getDimension()
        whole, self._local = dm.createGlobalVec(), dm.createLocalVec()
        self.start, end = whole.getOwnershipRange()
        whole.array_w[:], self._local.array_w[:] = np.arange(self.start, end), -1
        dm.globalToLocal(whole, self._local)
        self.rows, self.owned = np.rint(self._local.array_r).astype(np.intp), end - self.start
        """For each local unknown its row in the solver's vector, or -1 if it has a given value."""
        self._local.array_w[:] = np.arange(self.rows.size)
        self.by_field = [part.indices - self.start for part in dm.createFieldDecomposition()[1]]
        """The owned rows of each field."""

    def unknowns(self, region: DiscreteSystem, cells: Index, places: Index) -> Index:
        """Return the local unknown that is at some places in each cell."""
        width = get("PetscDSGetTotalDimension", region.ds, Int)
        found, outputs = np.empty((0, width), np.intp), [POINTER(Real)() for _ in range(3)]
        if cells.size:
            given = self.dm, _listed(cells), self._local, None, None, *map(byref, outputs)
            call("DMPlexGetCellFields", *given)
            found = np.rint(array_at(outputs[0], cells.size * width)).astype(np.intp)
            call("DMPlexRestoreCellFields", *given)
        return np.minimum(abs(found), self.rows.size - 1).reshape(-1, width)[:, places]

    def geometry(self, cells: Index, points: Array) -> tuple[Array, Array]:
        """Return x and its derivatives at some points of the reference cell, in each cell."""
        shape, rule, data = (cells.size, len(points), self.dim), Pointer(), Pointer()
        x, slopes = np.empty(shape), np.empty((*shape, self.dim))
        field = Pointer(get("DMGetCoordinateField", self.dm))
        if cells.size:
            call("PetscQuadratureCreate", Pointer(PETSc.COMM_SELF.tompi4py().handle), byref(rule))
            call("PetscMallocA", 1, False, 0, b"", b"", ctypes.c_size_t(points.nbytes), byref(data))
            ctypes.memmove(data, points.tobytes(), points.nbytes)  # which the rule will free
            call(
                "PetscQuadratureSetData", rule, Int(self.dim), Int(1), Int(len(points)), data, None
            )
            results = Pointer(x.ctypes.data), Pointer(slopes.ctypes.data), None
            call("DMFieldEvaluateFE", field, _listed(cells), rule, _DOUBLE, *results)
            call("PetscQuadratureDestroy", byref(rule))
        return x, slopes

    def discretisation(self, region: DiscreteSystem, field: int, cells: Index) -> Discretisation:
        """Describe a field on some cells.

        The nodes of the geometry are the columns of J at each point, or at one if it is constant.
        So PETSc alone has to know of curved cells and of periodic meshes.
        """
        element = Element.of(region, field)
        local = self.unknowns(region, cells, element.places)
        _, first, nodes = np.unique(local[..., 0], return_index=True, return_inverse=True)
        unknowns = self.rows[local.reshape(-1, local.shape[2])[first]]
        J, count = self.geometry(cells, element.points)[1], len(element.rule)
        shapes = np.eye(count * self.dim).reshape(count, self.dim, -1)
        if np.all(abs(J - J[:, :1]) <= NOISE * abs(J).max(axis=(1, 2), keepdims=True)):
            J, shapes = J[:, :1], np.tile(np.eye(self.dim), (count, 1, 1))
        places = J.transpose(0, 1, 3, 2).reshape(-1, self.dim).copy()
        corners = np.arange(len(places)).reshape(-1, shapes.shape[2])
        geometry = Shapes(corners, np.concatenate([shapes[:, :1], shapes], axis=1))
        own = Shapes(nodes.reshape(local.shape[:2]), element.table)
        return Discretisation(own, unknowns, geometry, lambda: places, element.rule)

    def fields(self, regions: list[DiscreteSystem]) -> Fields:
        """Split each field into its components, where its element keeps those apart."""
        numbers = np.zeros(self.owned, int)
        for region in regions:
            for field in np.flatnonzero(np.array(region.components()) > 1).tolist():
                try:
                    places = Element.of(region, field).places
                except Uncovered:
                    continue
                cells = cells_of(self.dm, region.label)
                rows = self.rows[self.unknowns(region, cells, places)] - self.start
                is_owned = (rows >= 0) & (rows < self.owned)
                numbers[rows[is_owned]] = np.nonzero(is_owned)[2]
        counts = self.ranks.largest(*(numbers[rows].max(initial=0) for rows in self.by_field))
        pairs = zip(self.by_field, counts, strict=True)
        parts = [[rows[numbers[rows] == i] for i in range(1 + int(n))] for rows, n in pairs]
        return Fields([[*part] for part in parts], self.owned, self.ranks)


def _listed(cells: Index) -> PETSc.IS:
    return PETSc.IS().createGeneral(cells.astype(PETSc.IntType), PETSc.COMM_SELF)
