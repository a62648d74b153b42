"""What the unknown of a SNES means: the state itself, or something from which a TS makes it."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..numerics import Array, Mask
from ..numerics.points import Ranks
from ..petsc import native
from ..petsc.runtime import as_vec

_NUDGE, _NUDGE_FROM_ZERO = 1e-12, 1e-100
"""Moves x off rest by more than its round-off, and by less than any tolerance."""
_CALLBACKS = {"I2Function": 3, "IFunction": 2, "RHSFunction": 1}
"""A TS's functions, and how many vectors each takes before its result. The first is the state."""


@dataclass(frozen=True)
class Stage:
    """The SNES's function is `scale` F(u), at the state u = guess + weight (x - start).

    Most integrators solve for u. Rosenbrock's solve for an increment and the α methods for the
    end of the step, and a DIRK method first solves for the time derivative, with a weight of zero.
    """

    snes: PETSc.SNES
    layout: PETSc.Vec
    start: Array
    guess: Array
    weight: float = 1.0
    scale: float = 1.0

    @classmethod
    def plain(cls, snes: PETSc.SNES, x: PETSc.Vec) -> "Stage":
        """Return that of a SNES whose unknown is the state."""
        guess = x.array_r.copy()
        return cls(snes, x, guess, guess)

    @classmethod
    def of(cls, snes: PETSc.SNES, x: PETSc.Vec) -> "Stage":
        """Find it by what a TS hands to its callbacks."""
        plain, kind = cls.plain(snes, x), native.type_of_ts(snes)
        if kind == "irk":
            raise AuxFlowError(
                "AuxFlow cannot serve -ts_type irk, which solves for all its stages at once; "
                "use dirk, or Irksome."
            )
        if kind in (None, "python"):
            return plain
        start, ranks = plain.start, Ranks(x.comm.tompi4py())
        with as_vec(x, 0.0) as f:  # this may set the time of the data, and TSPSEUDO counts on it
            snes.computeFunction(x, f)
        with _intercepted(plain) as probe:
            guess, base = probe(start, 0.0)
            sizes = ranks.largest(*(abs(a).max(initial=0) for a in (np.r_[start, guess], base)))
            step, value = np.where(sizes > 0, sizes, 1)
            moved, raised = probe(start + step, 0.0)[0], probe(start, value)[1]
        weight = ranks.largest((moved - guess).max(initial=0))[0] / step
        scale = ranks.largest((raised - base).max(initial=0))[0] / value
        if not ranks.any(guess != start, moved != start + step):
            return cls(snes, x, start, start, scale=scale)
        return cls(snes, x, start, guess, weight, scale)

    def unknown(self, u: Array) -> Array:
        """Return the x of a state."""
        return u if self.guess is self.start else self.start + (u - self.guess) / self.weight

    def state(self, x: Array) -> Array:
        """Return the state of an x."""
        return x.copy() if self.guess is self.start else self.guess + self.weight * (x - self.start)

    def residual(self, u: Array) -> Array:
        """Return F(u)."""
        return evaluate(self.snes, self.layout, self.unknown(u)) / self.scale


def evaluate(snes: PETSc.SNES, layout: PETSc.Vec, x: Array) -> Array:
    """Return a SNES's function at x."""
    result = snes.getFunction()[0] or layout
    with as_vec(layout, x) as state, as_vec(result, 0.0) as f:
        for new, like in ((state, layout), (f, result)):
            new.getDict().update(like.getDict())  # where DOLFINx notes the places of its blocks
        snes.computeFunction(state, f)
        return np.array(f.array_r)


def noise(like: PETSc.Vec | PETSc.Mat) -> Array:
    """Return rough values in (-1, 1) that depend on the global row alone."""
    return _noise(*like.getOwnershipRange())


@lru_cache(maxsize=1)
def _noise(start: int, end: int) -> Array:
    values = np.sin(43758.5453 * np.sin(12.9898 * (1 + np.arange(start, end))))
    values.flags.writeable = False
    return values


def nudged(x: Array, layout: PETSc.Vec, fixed: Mask) -> Array:
    """Return a state beside x that is strained everywhere."""
    return x + noise(layout) * ~fixed * (_NUDGE * abs(x) + _NUDGE_FROM_ZERO)


@contextmanager
def _intercepted(stage: Stage) -> Iterator[Callable[[Array, float], tuple[Array, Array]]]:
    """Lend a function that gives a TS's residual a value, and returns its state and the SNES's."""
    dm, given = stage.snes.getDM(), native.Real()
    own = {name: native.get(f"DMTSGet{name}", dm, native.Pointer, None) for name in _CALLBACKS}
    own = {name: native.Pointer(address) for name, address in own.items() if address}

    def spy(name: str) -> object:
        sign = (-1 if name == "RHSFunction" else 1) * (name == next(iter(own)))

        def callback(ts: int, time: float, u: int, *others: int) -> int:
            if native.get("VecGetSize", native.Pointer(u), native.Int) == seen.getSize():
                native.call("VecCopy", native.Pointer(u), seen)
            native.call("VecSet", native.Pointer(others[-2]), native.Real(sign * given.value))
            return 0

        pointers = [native.Pointer] * (_CALLBACKS[name] + 2)
        return ctypes.CFUNCTYPE(ctypes.c_int, native.Pointer, native.Real, *pointers)(callback)

    def probe(x: Array, value: float) -> tuple[Array, Array]:
        seen.array_w[:], given.value = x, value
        f = stage.residual(x)
        return seen.array_r.copy(), f

    spies = {name: spy(name) for name in own}
    with as_vec(stage.layout, 0.0) as seen:
        try:
            for name, callback in spies.items():
                native.call(f"DMTSSet{name}", dm, callback, None)
            yield probe
        finally:
            for name, address in own.items():
                native.call(f"DMTSSet{name}", dm, address, None)
