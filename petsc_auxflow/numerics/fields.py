"""The fields of an unknown. Each has units of its own, and each component an offset."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from . import Array, Index, Mask
from .points import Ranks


@dataclass(frozen=True)
class Fields:
    """Measures a vector field by field. Each method is collective."""

    components: list[list[slice | Index]]
    """For each field, the rows of each of its components."""
    size: int
    ranks: Ranks

    def split(self, pools: Mapping[int, list[list[int]]] | None = None) -> "Fields":
        """Make each component a field. For some fields, `pools` has those that stay together."""
        groups = (
            [field[i] for i in pool]
            for number, field in enumerate(self.components)
            for pool in (pools or {}).get(number, [[i] for i in range(len(field))])
        )
        return Fields(list(groups), self.size, self.ranks)

    def sizes(self, v: Array) -> Array:
        """Return each field's largest entry, in size. NaN counts as infinite."""
        size = abs(v)
        parts = ([size[rows].max(initial=0) for rows in field] for field in self.components)
        return self.ranks.largest(*(np.inf if math.isnan(sum(p)) else max(p) for p in parts))

    def totals(self, v: Array) -> Array:
        """Return the sum of each field's entries."""
        return self.ranks.total(*(sum(v[rows].sum() for rows in f) for f in self.components))

    def floating(self, fixed: Mask) -> Mask:
        """Mark the rows of the components that have no fixed row."""
        return self.levelled(fixed.astype(float), fixed) == 0

    def variations(self, x: Array) -> Array:
        """Return the largest range of a component of each field, which no offset changes."""
        parts = [x[rows] for field in self.components for rows in field]
        local = ((part.max(initial=-np.inf), -part.min(initial=np.inf)) for part in parts)
        ends = self.ranks.largest(*local)
        ranges = iter(np.fmax(ends.sum(axis=1), 0))
        return np.array([max([next(ranges) for _ in field]) for field in self.components])

    def norm(self, v: Array, units: Array) -> float:
        """Return the 2-norm with each field in a unit of its own. A unit of zero leaves it out."""
        pairs = zip(self.components, units, strict=True)
        parts = (v[rows] / unit for field, unit in pairs if unit > 0 for rows in field)
        return float(np.sqrt(self.ranks.total(sum(part @ part for part in parts))[0]))

    def spread(self, values: Array) -> Array:
        """Turn one value for each field into one for each row."""
        result = np.empty(self.size)
        for field, value in zip(self.components, values, strict=True):
            for rows in field:
                result[rows] = value
        return result

    def rows_of(self, fields: set[int]) -> Mask:
        """Mark the rows of some fields."""
        return self.spread(np.array([i in fields for i in range(len(self.components))])) > 0

    def holding(self, marked: Mask) -> Mask:
        """Tell which fields have a marked row."""
        return self.sizes(marked.astype(float)) > 0

    def levelled(self, x: Array, fixed: Mask) -> Array:
        """Return for each component one value: its mean on the fixed rows, or else on all."""
        every = [rows for field in self.components for rows in field]
        parts = [(x[rows], x[rows][fixed[rows]]) for rows in every]
        sums = self.ranks.total(*((a.sum(), a.size, b.sum(), b.size) for a, b in parts))
        result = np.empty_like(x)
        for rows, (total, count, held, held_count) in zip(every, sums, strict=True):
            result[rows] = held / held_count if held_count else total / max(count, 1)
        return result


def blocked(start: int, stop: int, block_size: int) -> list[slice | Index]:
    """Return the components of a field whose rows are interlaced."""
    return [slice(start + i, stop, block_size) for i in range(block_size)]
