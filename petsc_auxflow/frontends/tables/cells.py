"""The cells of one viscous term, and the kernels that are compiled for their element."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from ...numerics import LAST_DIGITS, Array, Index
from ...numerics.compiled.build import Module, module_of
from ...petsc.runtime import as_vec
from ..once import once

MOST_NODES = 64
"""Those of a cubic hexahedron. Beyond that, the sum factorisation of a form compiler wins."""
MOST_ENTRIES = int(np.iinfo(np.int32).max)
"""A rank's slots are numbered in 32 bits, which halves their memory."""


class Uncovered(Exception):
    """The tables cannot stand for a form. The text says why."""


class Shapes(NamedTuple):
    """Scalar basis functions on some cells."""

    nodes: Index
    """The numbers of each cell's nodes, on this rank."""
    table: Array
    """At each point of the reference cell, the values and then each derivative."""


class Discretisation(NamedTuple):
    """All that a finite element library has to tell of a term."""

    field: Shapes
    unknowns: Index
    """For each node, where its components are in the solver's whole vector, or -1 for a zero."""
    geometry: Shapes
    places: Callable[[], Array]
    """Returns the present coordinates of the geometry's nodes."""
    rule: Array
    """The weights of the points."""


class StrainTerm(NamedTuple):
    """A component of the strain holds a component of the field, or a derivative of that."""

    row: int
    component: int
    atom: int
    """0 for the value, and 1 + d for the derivative along the axis d."""


class Pattern(NamedTuple):
    """The pairs of nodes that share a cell."""

    pairs: NDArray[np.int32]
    slots: NDArray[np.int32]
    """For each cell, the numbers of its pairs."""


@cache
def source_of(name: str) -> str:
    """Return a file of C from this folder."""
    return Path(__file__).with_name(name).read_text()


class CellTables:
    """Point values are in the order of the cells, and in each in that of the rule."""

    def __init__(self, given: Discretisation, strain: Sequence[StrainTerm]) -> None:
        """This may raise `Uncovered` or `Unbuilt` on some ranks alone, and waits for none."""
        (size, nodes), points = given.field.nodes.shape, len(given.rule)
        used = sorted({term.component for term in strain})
        if nodes > MOST_NODES or size * nodes * (nodes + 1) // 2 > MOST_ENTRIES:
            raise Uncovered("its element has too many nodes")
        self.unknowns, self.size = given.unknowns.take(used, axis=1), size * points
        self._rows = 1 + max(term.row for term in strain)
        self._places, self._rule = given.places, np.array(given.rule, float)
        self._basis, self._shapes = (
            _snapped(given.field.table),
            _snapped(given.geometry.table[:, 1:]),
        )
        self._nodes, self._corners = (
            np.ascontiguousarray(shapes.nodes, np.int32) for shapes in (given.field, given.geometry)
        )
        atoms = [term.atom for term in strain]
        terms = (f"X({j}, {i}, {used.index(a)}, {p})" for j, (i, a, p) in enumerate(strain))
        macros = {
            **dict(zip(("D", "G"), self._shapes.shape[1:], strict=True)),
            "AFFINE": int(np.all(self._shapes == self._shapes[0])),
            **{"W": len(used), "N": nodes, "S": self._rows, "FIRST": min(min(atoms), 1)},
            "LAST": self._shapes.shape[1] if max(atoms) else 0,
            "STRAIN(X)": " ".join(terms),
        }
        lines = (f"#define {name} {value}\n" for name, value in macros.items())
        self._kernels = module_of("".join(lines) + source_of("cells.c"))
        self.finder: Module = module_of(source_of("slots.c"))

    def connect(self, comm: PETSc.Comm, owned: int) -> None:
        """Learn the layout of the solver's vector. This and the methods on that are collective."""
        self._whole = PETSc.Vec().createMPI((owned, None), comm=comm)
        self._near = PETSc.Vec().createSeq(self.unknowns.size, comm=PETSc.COMM_SELF)
        rows, self._absent = self.unknowns.ravel(), np.flatnonzero(self.unknowns < 0)
        wanted, places = (
            PETSc.IS().createGeneral(a.astype(PETSc.IntType), PETSc.COMM_SELF)
            for a in (rows[rows >= 0], np.flatnonzero(rows >= 0))
        )
        self._scatter = PETSc.Scatter().create(self._whole, wanted, self._near, places)
        self.owners = self._whole.getOwnershipRanges()

    def at_nodes(self, x: Array | Index, absent: float = 0.0) -> Array:
        """Return the values of the unknown that the cells need, until the next call."""
        self._whole.array_w[:], self._near.array_w[self._absent] = x, absent
        self._scatter.scatter(self._whole, self._near)
        return self._near.array_r

    def strain(self, factors: Array, x: Array, d: Array | None, weighs: bool) -> list[Array]:
        """Return the strain of x and its square, that of any d, and the weights if wanted."""
        moves, shape = d is not None, (self._rows, self.size)
        du = np.empty(0) if d is None else self.at_nodes(d).copy()
        g, q, e, weights = map(np.empty, (shape, self.size, shape * moves, self.size * weighs))
        self._call("strain", factors, self.at_nodes(x), g, q, moves, du, e, weighs, weights)
        return [g, q, e, weights]

    def forces(self, factors: Array, flux: Array) -> Array:
        """Return ∫ σ:Dφ on the rows that this rank owns."""
        self._near.zeroEntries()
        self._call("forces", factors, *self._tensor(flux), self._near.array)
        with as_vec(self._whole, 0.0) as result:
            self._scatter.scatter(self._near, result, addv=True, mode=True)
            return result.array_r.copy()

    def blocks(self, factors: Array, sign: float, m: Array, k: Array, g: Array) -> Array:
        """Return the blocks of the pattern's pairs. With their transposes, they add up to S."""
        (pairs, slots), width = self.pattern(), self.unknowns.shape[1]
        values = np.zeros((len(pairs), width * width))
        if not self._call("blocks", factors, sign, m, k, *self._tensor(g), slots, values):
            raise MemoryError
        return values

    @once
    def pattern(self) -> Pattern:
        """Find the pairs of nodes. Of the room for as many as there can be, little is touched."""
        size, nodes = self._nodes.shape
        slots = np.empty((size, nodes * (nodes + 1) // 2), np.int32)
        first = np.full((len(self.unknowns), nodes), -1, np.int32)
        links, pairs = np.empty(slots.size, np.int32), np.empty((slots.size, 2), np.int32)
        count = self.finder.call("number", size, nodes, self._nodes, first, links, pairs, slots)
        return Pattern(pairs[:count].copy(), slots)

    @once
    def section(self) -> int:
        """Return the most nodes that are equally many cells away from a far end of the mesh.

        Each rank sees its own cells alone. That is all of a duct's section, or else still large.
        """
        (size, nodes), start, most = self._nodes.shape, 0, 0
        count, cells = len(self.unknowns), np.repeat(np.arange(size), nodes)
        links = np.ones(cells.size, bool), (self._nodes.ravel(), count + cells)
        graph = sparse.csr_array(links, (count + size,) * 2)
        for _ in range(2 if size else 0):
            steps = shortest_path(graph, "D", directed=False, unweighted=True, indices=start)[
                :count
            ]
            steps = np.nan_to_num(steps, posinf=0).astype(int)
            start, most = int(steps.argmax()), int(np.bincount(steps).max())
        return int(self._whole.comm.tompi4py().allreduce(most, op=max))

    def _tensor(self, values: Array) -> tuple[Array, int]:
        return np.ascontiguousarray(values[: self._rows]), self.size

    def _call(self, name: str, *more: Any) -> Any:
        places = self._places()
        cells = len(self._nodes), len(self._rule), self._nodes, self._corners
        geometry = places, places.shape[1], self._shapes
        return self._kernels.call(name, *cells, *geometry, self._basis, self._rule, *more)


def _snapped(table: Array) -> Array:
    """Make whole numbers exact as form compilers do, so that a constant P1 field has no strain."""
    return np.where(abs(table - np.rint(table)) < LAST_DIGITS, np.rint(table), table).copy()
