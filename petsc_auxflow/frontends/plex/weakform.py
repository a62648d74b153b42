"""Read the fluxes out of the weak forms of a DM. petsc4py wraps little of this."""

import ctypes
from collections.abc import Iterator
from ctypes import POINTER, byref
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ...numerics import Array, Index
from ...petsc.native import Int, Pointer, Real, array_at, call, get

_F1 = 2
"""PETSC_WF_F1"""


class _Key(ctypes.Structure):
    _fields_ = [("label", Pointer), ("value", Int), ("field", Int), ("part", Int)]


class DiscreteSystem(NamedTuple):
    """A PetscDS, which says what fields some cells have."""

    ds: Pointer
    label: int | None
    fields: tuple[int, ...]
    """The DM's numbers for them."""

    def element(self, field: int) -> Pointer:
        """Return the discretisation of one of its own fields."""
        call("PetscDSGetDiscretization", self.ds, Int(field), byref(found := Pointer()))
        return found

    def is_finite_elements(self) -> bool:
        """Tell whether all of them are."""
        elements = map(self.element, range(len(self.fields)))
        return all(
            get("PetscObjectGetClassName", a, ctypes.c_char_p) == b"PetscFE" for a in elements
        )

    def constants(self) -> Array:
        """Return the user's."""
        call("PetscDSGetConstants", self.ds, byref(count := Int()), byref(data := POINTER(Real)()))
        return np.array(array_at(data, count.value))

    def components(self) -> list[int]:
        """Count those of each field."""
        elements = map(self.element, range(len(self.fields)))
        return [get("PetscFEGetNumComponents", element, Int) for element in elements]


class FluxKey(NamedTuple):
    """Where a flux is kept. Those of all ranks are in the same order."""

    region: DiscreteSystem
    label: int | None
    value: int
    field: int
    """In the region's numbers."""
    part: int

    def flux(self) -> Any:
        """Return the list of its functions in the weak form itself, to be read or overwritten."""
        return self._lists("Residual", 2, self.field)[1]

    def derivatives(self) -> Iterator[tuple[bool, int, int, int, Any]]:
        """Yield whether it is the preconditioner's, the fields, and n, for each list of gn."""
        fields = range(len(self.region.fields))
        for suffix, row, column in product(("", "Preconditioner"), fields, fields):
            for n, listed in enumerate(self._lists(f"Jacobian{suffix}", 4, row, column)):
                if any(listed):
                    yield bool(suffix), row, column, n, listed

    def name(self) -> str:
        """Describe it as the user would."""
        field = f"field {self.region.fields[self.field]}"
        return f"{field} where {_name(self.label)} is {self.value}" if self.label else field

    def _lists(self, kind: str, count: int, *fields: int) -> list[Any]:
        form = Pointer(get("PetscDSGetWeakForm", self.region.ds))
        found = [(Int(), Pointer()) for _ in range(count)]
        key = Pointer(self.label), *map(Int, (self.value, *fields, self.part))
        call(f"PetscWeakFormGet{kind}", form, *key, *(byref(a) for pair in found for a in pair))
        return [(n.value * Pointer).from_address(at.value or 0) for n, at in found]


def regions_of(dm: PETSc.DM) -> Iterator[DiscreteSystem]:
    """Yield those of a DM."""
    for number in range(get("DMGetNumDS", dm, Int)):
        label, fields, ds = Pointer(), Pointer(), Pointer()
        call("DMGetRegionNumDS", dm, Int(number), *map(byref, (label, fields, ds)), None)
        count = get("PetscDSGetNumFields", ds, Int)
        yield DiscreteSystem(
            ds, label.value, tuple(_indices(fields).tolist() if fields else range(count))
        )


def keys_of(region: DiscreteSystem) -> list[FluxKey]:
    """Return the keys that have a flux."""
    form, count, keys = Pointer(get("PetscDSGetWeakForm", region.ds)), Int(), POINTER(_Key)()
    call("PetscWeakFormGetKeys", form, _F1, byref(count), byref(keys))
    found = [FluxKey(region, k.label, k.value, k.field, k.part) for k in keys[: count.value]]
    call("PetscFreeA", 1, 0, b"", b"", byref(keys))
    found.sort(key=lambda key: (key.field, _name(key.label), key.value, key.part))
    return [key for key in found if any(key.flux())]


def cells_of(dm: PETSc.DM, label: int | None, value: int = 1) -> Index:
    """Return the cells on which a label has a value, or all cells, in PETSc's order."""
    cells = np.arange(*dm.getHeightStratum(0))
    if not label:
        return cells
    call("DMLabelGetStratumIS", Pointer(label), Int(value), byref(points := Pointer()))
    marked = _indices(points) if points else cells[:0]
    call("ISDestroy", byref(points))
    return cells[np.isin(cells, marked)]


def _name(label: int | None) -> str:
    return get("PetscObjectGetName", Pointer(label), ctypes.c_char_p).decode() if label else ""


def _indices(points: Pointer) -> Index:
    call("ISGetIndices", points, byref(data := POINTER(Int)()))
    found = np.array(array_at(data, get("ISGetLocalSize", points, Int)), np.intp)
    call("ISRestoreIndices", points, byref(data))
    return found
