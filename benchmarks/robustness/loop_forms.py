"""The forms of the time loops: two scalar unknowns, each with units of its own."""

import functools
from collections import defaultdict
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl import dot, grad

Expr = Any


class Kind(NamedTuple):
    """What a form is made of. All else is a Constant."""

    physics: str
    law: str
    """Which unknowns have a viscosity: none, the first, each, or both under a joint invariant."""
    storage: str
    """As two fields, or as the components of one vector."""
    dimension: int = 2

    @property
    def has_bounds(self) -> bool:
        """Whether both unknowns are kept above zero, and the first below a ceiling."""
        return self.physics in ("decay chain", "resonance", "membranes")


KINDS = [
    *(Kind("transport", law, "fields") for law in ("none", "first", "each")),
    *(Kind("transport", law, "vector") for law in ("none", "first", "joint")),
    *(Kind("transport", "first", storage, 1) for storage in ("fields", "vector")),
    *(Kind(name, law, "fields") for name in ("roots", "relaxation") for law in ("none", "each")),
    Kind("insulated", "each", "vector"),
    *(
        Kind(name, law, "fields")
        for name in ("decay chain", "resonance")
        for law in ("none", "first")
    ),
    Kind("membranes", "none", "vector"),
]


class Form:
    """One step of backward Euler for the dimensionless unknowns a and b."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.numbers: dict[str, Any] = defaultdict(lambda: fd.Constant(1.0))
        mesh = fd.UnitIntervalMesh(400) if kind.dimension == 1 else fd.UnitSquareMesh(12, 12)
        scalar, self._x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        pair = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
        self.space = space = pair if kind.storage == "vector" else scalar * scalar
        self.z, self.old, c, x = fd.Function(space), fd.Function(space), self.numbers, self._x
        self.bump = fd.Function(scalar).interpolate(np.prod([fd.sin(fd.pi * s) for s in x]))
        now, old = (
            [(z[i] - c[f"offset {i}"]) / c[f"unit {i}"] for i in (0, 1)] for z in (self.z, self.old)
        )
        tests, fluxes, others = fd.TestFunction(space), self._fluxes(*now), self._others(*now)
        self.F = sum(
            c[f"row {i}"]
            * (
                (c["inertia"] * (now[i] - old[i]) / c["dt"] + others[i]) * tests[i]
                + dot(fluxes[i], grad(tests[i]))
            )
            for i in (0, 1)
        ) * fd.dx(degree=2)
        walls = [
            c[f"offset {i}"] + c[f"unit {i}"] * c["wall"] * (1 + c["tilt"] * x[0]) for i in (0, 1)
        ]
        held = () if kind.physics == "insulated" else (0, 1)
        self.bcs = [fd.DirichletBC(space.sub(i), walls[i], "on_boundary") for i in held]

    def _fluxes(self, a: Expr, b: Expr) -> list[Expr]:
        c, law, (qa, qb) = self.numbers, self.kind.law, (dot(grad(u), grad(u)) for u in (a, b))
        invariants = {"none": [], "first": [qa], "each": [qa, qb], "joint": [qa + qb] * 2}[law]
        mus = [*((c["eps"] ** 2 + q) ** (c["p"] / 2 - 1) for q in invariants), 1, 1]
        if self.kind.physics in ("transport", "relaxation") and law in ("none", "first"):
            mus[1] = 1 + c["bend"] * b * b
        return [mus[0] * grad(a), c["coefficient"] * mus[1] * grad(b)]

    def _others(self, a: Expr, b: Expr) -> list[Expr]:
        c, x = self.numbers, self._x[0]
        load, rate, wind = c["load"], c["rate"], c["wind"]
        return {
            "transport": [a**3 - load * (1 + x), rate * a * a * b + wind * b.dx(0) - x],
            "roots": [
                -rate * load * a * (1 - a),
                -c["coefficient"] * rate * load * b * (1 - b * b),
            ],
            "relaxation": [0, 0],
            "insulated": [load * (x - 0.5), c["coefficient"] * load * (x * x - 1 / 3)],
            "decay chain": [a + wind * a.dx(0) - load * (4 * x - 1), b - 1e3 * rate * a - 1],
            "resonance": [-3 * rate * a - load * (4 * x - 1), b - 5 * a + x],
            "membranes": [rate * (a - b) - load * (8 * x - 2), rate * (b - a) - 1 + 3 * x],
        }[self.kind.physics]

    def assign(self, numbers: dict[str, float]) -> None:
        """Set some Constants."""
        for name, value in numbers.items():
            self.numbers[name].assign(value)

    def read(self) -> Any:
        """Return the dimensionless unknowns, with a row for each."""
        parts = zip(self._arrays(self.z), self._affine(), strict=True)
        return np.array([(part - offset) / unit for part, (unit, offset) in parts])

    def write(self, function: fd.Function, values: Any) -> fd.Function:
        """Set a Function to dimensionless values, and return it."""
        for part, row, (unit, offset) in zip(
            self._arrays(function), values, self._affine(), strict=True
        ):
            part[:] = offset + unit * row
        return function

    def _affine(self) -> list[tuple[float, float]]:
        return [
            (float(self.numbers[f"unit {i}"]), float(self.numbers[f"offset {i}"])) for i in (0, 1)
        ]

    def _arrays(self, function: fd.Function) -> Any:
        return function.dat.data.T if self.kind.storage == "vector" else function.dat.data


form_for = functools.cache(Form)
