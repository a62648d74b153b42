"""What follows from a viscosity: its derivative, its potentials and the paper's indices."""

import copy
import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import AuxFlowError
from ..numerics import ACCUMULATED, TINY, Array
from ..numerics.dual import Dual, Value, slope_of, value_of
from ..numerics.integrate import integrate
from .functions import is_ufl, sqrt

_SOUND = 1e200
"""Viscosities and slopes beyond this, or its inverse, have lost digits to the range of floats."""


def above(bound: float, default: Any = dataclasses.MISSING, *, or_equal: bool = False) -> Any:
    """Declare a parameter that must be finite and greater than `bound`."""
    return dataclasses.field(default=default, metadata={"bound": bound, "or_equal": or_equal})


@dataclasses.dataclass(frozen=True)
class Law:
    """A viscosity mu(c) of the squared strain rate c = |Du|², for the flux mu(|Du|²) Du.

    The methods take numbers, arrays or UFL expressions. Parameters are numbers or Firedrake
    Constants; in a law that is used in UFL only, they may be any UFL expression.
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "bound" not in field.metadata or (value := self._number(field.name)) is None:
                continue
            bound, or_equal = field.metadata["bound"], field.metadata["or_equal"]
            if not math.isfinite(value) or value < bound or (value == bound and not or_equal):
                relation = "at least" if or_equal else "greater than"
                raise AuxFlowError(
                    f"{type(self).__name__}: {field.name} must be finite and {relation} "
                    f"{bound:g}, not {value:g}."
                )

    def _mu(self, c: Value) -> Value:
        raise NotImplementedError

    def _phi(self, t: Value) -> Value:
        return _antiderivative(self._mu, t * t) / 2

    def _psi(self, c: Value) -> Value:
        return _antiderivative(lambda s: sqrt(abs(self.dmu(s)) / 2), c)

    def mu(self, c: Value) -> Value:
        """Return the viscosity."""
        return self._call("_mu", c)

    def dmu(self, c: Value) -> Value:
        """Return the derivative of the viscosity with respect to c."""
        if is_ufl(c):
            import ufl

            variable = ufl.variable(c)
            return ufl.diff(ufl.as_ufl(self._mu(variable)), variable)
        c = np.asarray(c, dtype=float)
        return slope_of(self.mu(Dual(c, np.ones_like(c)))) + np.zeros_like(c)

    def phi(self, t: Value) -> Value:
        """Return the energy density φ of the strain rate t = |Du|, with φ'(t) = mu(t²) t."""
        return self._call("_phi", t)

    def psi(self, c: Value) -> Value:
        """Return ψ(c), the integral of √(|mu'|/2) from 0 to c, which defines the metric."""
        return self._call("_psi", c)

    @property
    def indices(self) -> tuple[float, float]:
        """S⁻ and S⁺, the infimum and supremum of t φ''(t) / φ'(t)."""
        index, _ = self._samples()
        return round(float(index.min()), 9) + 0.0, round(float(index.max()), 9)

    @property
    def rate(self) -> float:
        """The predicted rate λ of the gradient flow; asymptotic unless the law is `covered`."""
        index, convexity = self._samples()
        return round(float(np.nanmin([1.0, *index, *convexity])), 9) + 0.0

    @property
    def covered(self) -> bool:
        """Whether the paper's theorems prove that the discrete flow converges at `rate`."""
        index, convexity = self._samples()
        low, high = self.indices
        thinning = low >= 1 / 3 - ACCUMULATED and high < 1
        thickening = low > 1 and high <= 3
        # The paper's two conditions on mu'' both say: convexity <= min(index, 1).
        is_convex = bool(np.all(convexity <= np.minimum(index, 1) + ACCUMULATED))
        return (thinning or thickening) and is_convex

    def _samples(self) -> tuple[Array, Array]:
        """Sample t φ''/φ' and 1 + c mu''/(2 mu') over all strain rates that floats can hold."""
        c = np.logspace(-120, 120, 96001)
        with np.errstate(all="ignore"):
            result = self.mu(Dual(Dual(c, c), Dual(c, c)))  # derivatives with respect to log c
            mu = value_of(value_of(result)) + 0 * c
            first, second = slope_of(value_of(result)) + 0 * c, slope_of(slope_of(result)) + 0 * c
            sound = (mu > 1 / _SOUND) & (mu < _SOUND) & np.isfinite(first)
            curved = abs(first) > 1 / _SOUND
            convexity = np.where(curved, (1 + second / first) / 2, np.nan)
            return (1 + 2 * first / mu)[sound], convexity[sound]

    def _call(self, method: str, x: Value) -> Value:
        if is_ufl(x):
            return getattr(self, method)(x)
        law = self._with_numbers() if self._symbolic else self
        return getattr(law, method)(x if isinstance(x, Dual) else np.asarray(x, dtype=float))

    @cached_property
    def _symbolic(self) -> list[str]:
        return [f.name for f in dataclasses.fields(self) if is_ufl(getattr(self, f.name))]

    def _with_numbers(self) -> "Law":
        """Return a copy that holds the present values of this law's Constants."""
        law = copy.copy(self)
        for name in self._symbolic:
            if (value := self._number(name)) is None:
                raise AuxFlowError(f"{name} varies in space, so this law works in UFL only.")
            law.__dict__[name] = value
        law.__dict__["_symbolic"] = []
        return law

    def _number(self, name: str) -> float | None:
        """Return a parameter as a number, or None if it is a field."""
        value = getattr(self, name)
        try:
            return float(value)
        except (TypeError, ValueError):
            if is_ufl(value):
                return None
            message = f"{type(self).__name__}: {name} must be a number, not {value!r}."
            raise AuxFlowError(message) from None


def _antiderivative(f: Callable[[Value], Value], c: Value) -> Value:
    """Integrate f from 0 to c: adaptively on arrays, and by a fixed graded rule in UFL."""
    if is_ufl(c):
        nodes, weights = np.polynomial.legendre.leggauss(24)
        rule = zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
        return c * sum(3 * w * s**5 * f(c * s**6) for s, w in rule)
    end = np.ravel(c)
    with np.errstate(all="ignore"):
        total = integrate(lambda s, _: f(np.maximum(s, TINY)), np.zeros_like(end), end)
    return total.reshape(np.shape(c))[()]
