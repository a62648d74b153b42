"""Write C from a formula in NumPy's terms, by running it on symbols. So it is stated only once."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..dual import Dual, Value, where

_ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_COMPARISONS |= {"equal": "==", "not_equal": "!="}
_LOGIC = {"and": "{} & {}", "or": "{} | {}", "not": "~{}", "invert": "~{}"}


class Listing:
    """The statements for L points, as they are written."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._active = "present(count)"
        """Marks the points whose results are wanted here."""

    def value(self, text: str, is_mask: bool = False) -> str:
        """Give an expression a name."""
        self.lines.append(f"{'M' if is_mask else 'V'} t{len(self.lines)} = {text};")
        return f"t{len(self.lines) - 1}"

    def apply(self, template: str, kinds: str, *arguments: Value) -> "Traced":
        """Evaluate a template. `kinds` has V or M for the result, and then for each argument."""
        rows = [_rows(a, kind == "M") for a, kind in zip(arguments, kinds[1:], strict=True)]
        count = max(map(len, rows))
        texts = map(template.format, *(a * (count // len(a)) for a in rows))
        ndim = max(getattr(a, "ndim", 1) for a in arguments)
        return Traced(self, [self.value(t, kinds[0] == "M") for t in texts], ndim, kinds[0] == "M")

    def copies(self, values: Sequence[Value]) -> list["Traced"]:
        """Return variables that begin with some values."""
        return [self.apply("{}", "MM" if _is_mask(a) else "VV", a) for a in values]

    def assign(self, variables: Sequence["Traced"], values: Sequence[Value]) -> None:
        """Set variables, all at once, at the points that are active."""
        pairs = zip(variables, values, strict=True)
        active = Traced(self, [self._active], is_mask=True)
        chosen = [where(active, new, old) for old, new in pairs]
        for variable, value in zip(variables, chosen, strict=True):
            rows = zip(variable.rows, _rows(value, variable.is_mask), strict=True)
            self.lines += [f"{name} = {row};" for name, row in rows]

    @contextmanager
    def block(self, mask: Value = True, passes: int = 1) -> Iterator[Callable[[Value], None]]:
        """Write a loop that runs while any point is active. Lend what lets some points leave it."""
        outer = self._active
        inner = self._active = self.value(f"{outer} & {_rows(mask, True)[0]}", True)
        self.lines.append(f"for (int pass = 0; pass < {passes} && any({inner}); pass++) {{")
        yield lambda done: self.lines.append(f"{inner} &= ~{_rows(done, True)[0]};")
        self.lines.append("}")
        self._active = outer


class Traced(NDArrayOperatorsMixin):
    """A number or a mask at each point, or with two dimensions a tensor with some rows."""

    def __init__(
        self, listing: Listing, rows: Sequence[str], ndim: int = 1, is_mask: bool = False
    ) -> None:
        self.listing, self.rows, self.ndim, self.is_mask = listing, rows, ndim, is_mask

    def __bool__(self) -> bool:
        raise TypeError("A formula at the points cannot branch. Use `where` or `patched`.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Value, **kwargs: Value) -> Value:
        name, apply = ufunc.__name__.removeprefix("logical_"), self.listing.apply
        if any(isinstance(a, Dual) for a in args):
            return NotImplemented
        if method == "reduce":  # over the rows of a tensor
            return functools.reduce(ufunc, (Traced(self.listing, [row]) for row in self.rows))
        if logic := _LOGIC.get(name.removeprefix("bitwise_")):
            return apply(logic, "M" * (1 + len(args)), *args)
        if name in _COMPARISONS:
            return apply(f"{{}} {_COMPARISONS[name]} {{}}", "MVV", *args)
        template = f"v_{name}({', '.join(['{}'] * len(args))})"
        if name in _ARITHMETIC or name == "negative":
            template = f"{{}} {_ARITHMETIC[name]} {{}}" if name in _ARITHMETIC else "-{}"
        return apply(template, ("M" if name == "isfinite" else "V") + "V" * len(args), *args)

    def __array_function__(self, function: Any, types: object, args: Value, kwargs: Value) -> Value:
        if function is np.where and _is_mask(args[1]) and _is_mask(args[2]):
            return self.listing.apply("({0} & {1}) | (~{0} & {2})", "MMMM", *args)
        if function is np.where:
            return self.listing.apply("choose({}, {}, {})", "VMVV", *args)
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        if function is np.full_like:
            return self.listing.apply("{1}", "VVV", *args)
        if function is np.einsum:  # as `inner` calls it
            return np.add.reduce(args[1] * args[2])
        return NotImplemented


def _is_mask(a: Value) -> bool:
    return a.is_mask if isinstance(a, Traced) else isinstance(a, bool | np.bool_)


def _rows(a: Value, as_mask: bool) -> list[str]:
    if isinstance(a, Traced):
        assert a.is_mask or not as_mask
        return [row if a.is_mask == as_mask else f"(V)({row} & (M)all(1))" for row in a.rows]
    if as_mask:
        return [f"((M){{0}} - {int(a)})"]
    number = float(a)
    return [f"all({number.hex() if math.isfinite(number) else f'{np.sign(number)} / 0.0'})"]
