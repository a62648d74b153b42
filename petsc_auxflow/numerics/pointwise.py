"""What formulas at the points use for an `if` and a `while`, on arrays or on a kernel's symbols.

Such a formula takes *trees*: tuples, named or not, of arrays, numbers and anything else. The last
axis of each array is that of the points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import Index
from .compiled.trace import Traced
from .dual import Value

Tree = Any


class Sum(NamedTuple):
    """A result of which only the sum over the points is wanted."""

    density: Value


def mapped(change: Callable[[Any], Any], tree: Tree) -> Tree:
    """Return a tree of the same shape with each leaf changed."""
    if not isinstance(tree, tuple):
        return change(tree)
    return tuple.__new__(type(tree), [mapped(change, branch) for branch in tree])


def taken(tree: Tree, at: Index | slice) -> Tree:
    """Return a tree at some of its points."""
    return mapped(lambda a: a[..., at] if isinstance(a, np.ndarray) else a, tree)


def patched(mask: Value, values: Tree, formula: Callable[..., Tree], *given: Tree) -> Tree:
    """Return a tuple of values, with the results of a formula instead where a mask is set."""
    if isinstance(mask, Traced):
        results = mask.listing.copies(values)
        with mask.listing.block(mask):
            mask.listing.assign(results, formula(*given))
        return results
    if not (at := np.flatnonzero(mask)).size:
        return values
    if at.size == mask.size:
        return formula(*given)
    arrays = [a.copy() for a in values]
    for array, part in zip(arrays, formula(*taken(given, at)), strict=True):
        array[at] = part
    return arrays


def repeated(step: Callable[..., Tree], most: int, state: Tree, *given: Tree) -> Value:
    """Take steps at each point until it is done there, and return the first value of its state.

    A step maps a tuple of values and what is given to the next such tuple and a mask.
    """
    if isinstance(state[0], Traced):
        listing = state[0].listing
        state = listing.copies(state)
        with listing.block(passes=most) as leave:
            following, done = step(state, *given)
            listing.assign(state, following)
            leave(done)
        return state[0]
    result, active = np.empty_like(state[0]), np.arange(state[0].size)
    for _ in range(most):
        state, done = step(state, *given)
        result[active] = state[0]
        if not (left := np.flatnonzero(~done)).size:
            break
        state, given, active = taken((state, given, active), left)
    return result
