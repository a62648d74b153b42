"""Run a formula over many points: in NumPy piece by piece, or as one compiled loop."""

import functools
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import Array
from .compiled.build import Module, Unbuilt, module_of
from .compiled.trace import Listing, Traced
from .pointwise import Sum, Tree, mapped, taken

Formula = Callable[..., tuple[Any, ...]]
_CHUNK = 12000
"""Points in a piece: a dozen temporaries of this size fit in a cache of 1 MB."""
_LOOP = """
EXPORT void run(long size, const size_t *places, const double *numbers, double *sums) {{
  double *const *rows = (double *const *)places;
  V totals[{sums} + 1] = {{0}};
  for (long i = 0; i < size; i += L) {{
    const long count = size - i;
    {body}
  }}
  EACH(s, {sums}) EACH(l, L) sums[s] += totals[s][l];
}}
"""


def pieces(size: int) -> Iterator[slice]:
    """Cut some points into at least one piece, whose temporaries fit in cache."""
    return (slice(start, start + _CHUNK) for start in range(0, max(size, 1), _CHUNK))


def in_pieces(formula: Formula, size: int, given: Tree) -> list[Any]:
    """Return an array for each result of a formula, or a number for each `Sum`."""
    results: list[Any] = []
    for part in pieces(size):
        found = formula(*(taken(given, part) if size > _CHUNK else given))
        results = results or [
            0.0 if isinstance(a, Sum) else np.empty((*a.shape[:-1], size)) for a in found
        ]
        for i, a in enumerate(found):
            if isinstance(a, Sum):
                results[i] += a.density.sum()
            else:
                results[i][..., part] = a
    return results


class _Kernel(NamedTuple):
    module: Module
    shapes: list[tuple[int, ...] | None]
    """That of each result at a point, or None for a sum."""


class Kernels:
    """The compiled formulas of one law. Numbers are their arguments, and so may change."""

    def __init__(self) -> None:
        self._made: dict[Hashable, _Kernel] = {}
        self.failure = ""
        """Why NumPy does the work after all."""

    def run(self, formula: Formula, size: int, given: Tree) -> list[Any]:
        """As `in_pieces` does."""
        arrays: list[Array] = []
        numbers: list[float] = [0.0]

        def kind(leaf: Any) -> Hashable:
            if isinstance(leaf, np.ndarray):
                arrays.append(leaf if leaf.strides[-1] == leaf.itemsize else leaf.copy())
                return leaf.dtype.char, *leaf.shape[:-1]
            if isinstance(leaf, float):
                numbers.append(leaf)
                return float
            return leaf

        if (key := (formula, mapped(kind, given))) not in self._made and not self.failure:
            try:
                self._made[key] = _kernel_for(formula, given)
            except Unbuilt as why:
                self.failure = str(why)
        if self.failure:
            return in_pieces(formula, size, given)
        module, shapes = self._made[key]
        results = [np.empty((*shape, size)) for shape in shapes if shape is not None]
        places = np.array([row for a in (*arrays, *results) for row in _places(a)], np.uintp)
        module.call("run", size, places, np.array(numbers), sums := np.zeros(len(shapes)))
        found, totals = iter(results), iter(sums)
        return [next(totals if shape is None else found) for shape in shapes]


def _places(a: Array) -> Iterator[int]:
    start = a.ctypes.data
    return (start + row * a.strides[0] for row in range(len(a) if a.ndim > 1 else 1))


def _kernel_for(formula: Formula, given: Tree) -> _Kernel:
    listing, rows, numbers = Listing(), 0, 0

    def places(count: int) -> list[str]:
        nonlocal rows
        rows += count
        return [f"rows[{row}] + i" for row in range(rows - count, rows)]

    def symbol(leaf: Any) -> Any:
        nonlocal numbers
        if isinstance(leaf, np.ndarray):
            assert leaf.dtype == float
            loads = (f"load({at}, count)" for at in places(len(leaf) if leaf.ndim > 1 else 1))
            return Traced(listing, list(map(listing.value, loads)), leaf.ndim)
        numbers += isinstance(leaf, float)
        return Traced(listing, [f"all(numbers[{numbers}])"]) if isinstance(leaf, float) else leaf

    shapes: list[tuple[int, ...] | None] = []
    for result in formula(*mapped(symbol, given)):
        value = listing.apply("{}", "VV", result.density if isinstance(result, Sum) else result)
        if isinstance(result, Sum):
            total = f"totals[{shapes.count(None)}]"
            listing.lines.append(f"{total} += (V)(present(count) & (M){value.rows[0]});")
        else:
            pairs = zip(places(len(value.rows)), value.rows, strict=True)
            listing.lines += [f"store({at}, {row}, count);" for at, row in pairs]
        shapes.append(None if isinstance(result, Sum) else (len(value.rows),) * (value.ndim - 1))
    loop = _LOOP.format(sums=shapes.count(None), body="\n    ".join(listing.lines))
    return _Kernel(module_of(_functions() + loop), shapes)


@functools.cache
def _functions() -> str:
    return (Path(__file__).with_name("compiled") / "functions.h").read_text()
