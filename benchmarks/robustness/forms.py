"""The forms. All their numbers are Constants, so the programs of one form share its kernels."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import ufl
from ufl import avg, div, dot, exp, inner, jump, sqrt
from ufl.algorithms import expand_derivatives

from .library import IS_FIREDRAKE, fem
from .materials import SOLIDS, viscosity

Expr = Any
dx, ds, dS = (measure(degree=4) for measure in (ufl.dx, ufl.ds, ufl.dS))
PENALTY = 30


class Form:
    """A dimensionless problem on the unit square or cube, written in the program's own units.

    `lagged` is the copy of the unknown that the viscosity sees. Replacing it by the unknown
    gives the residual, and doing so after differentiating gives Picard's matrix.
    """

    def __init__(self, element: str, boundary: str, extra: str) -> None:
        self.mesh = mesh = fem.box(*_MESHES.get(element, (10, 2, False)))
        self.numbers: dict[str, Any] = defaultdict(lambda: fem.constant(mesh, 1.0))
        self.element, self.weak, self.extra = element, boundary == "weak", extra
        self.unit_mesh = fem.coordinates(mesh).copy()
        self.x = ufl.SpatialCoordinate(mesh) / self.numbers["length"]
        self.n, self.h, (x, y, *_) = ufl.FacetNormal(mesh), 0.1, self.x
        self.cells, band = fem.space(mesh, "DG", 0), abs(x - 0.45) < 0.15
        self.band = fem.interpolated(self.cells, ufl.conditional(band, 1.0, 0.0))
        self.ends = fem.interpolated(self.cells, ufl.conditional(abs(y - 0.5) > 0.3, 1.0, 0.0))
        self.spaces = self._spaces()
        self.space = space = fem.joined(self.spaces)
        self.z, self.lagged, self.load = (
            fem.Function(space),
            fem.Function(space),
            fem.new_load(space),
        )
        self.walls = [fem.Function(part) for part in self.spaces]
        fields, old = self._dimensionless(self.z), self._dimensionless(self.lagged)
        parts = enumerate(self._parts(fem.TestFunction(space)))
        tests = [self.numbers[f"row {i}"] * v for i, v in parts]
        builders: dict[str, Any] = {"Stokes": self._stokes, "edge": self._magnet}
        builders |= {"Radau": self._radau, "structure": self._thixotropic, "creep": self._maxwell}
        builders |= {"vector": self._vector, "vector 3D": self._vector}
        build = builders.get(extra) or builders.get(element, self._scalar)
        self.held: list[int] = [] if self.weak else [0]
        self.unseen: Any = 0
        """The derivative of what a callback computes."""
        lagged = build(fields, old, tests)
        if extra == "TS":  # F is then the equation of one step, whose length is 1
            self.in_time = ufl.replace(lagged, {self.lagged: self.z})
            lagged = ufl.replace(lagged, {self.udot: self.capacity * (self.z - self.old)})
        self.F = ufl.replace(lagged, {self.lagged: self.z})
        picard = expand_derivatives(fem.derivative(lagged, self.z))
        self.picard = ufl.replace(picard, {self.lagged: self.z}) + self.unseen
        self.newton = fem.derivative(self.F, self.z) + self.unseen
        sides = {"Stokes": (1, 2, 3), "vector": (1, 2)}.get(element)
        self.bcs = [fem.dirichlet(space, i, self.walls[i], sides) for i in self.held]

    def update(self) -> None:
        """Compute what the form holds of the unknown, but cannot differentiate."""
        if self.extra == "callback":
            unit, offset = (float(self.numbers[f"{name} 0"]) for name in ("unit", "offset"))
            fem.arrays(self.copy)[0][:] = (fem.arrays(self.z)[0] - offset) / unit

    def _spaces(self) -> list[Any]:
        mesh, linear = self.mesh, fem.space(self.mesh, "CG", 1)
        if self.element == "Stokes":
            return [fem.space(mesh, "CG", 2, True), *[linear] * (1 + (self.extra == "heat"))]
        families = {"Q2": ("CG", 2), "P2": ("CG", 2), "DG": ("DG", 1), "edge": ("N1curl", 1)}
        space = fem.space(mesh, *families.get(self.element, ("CG", 1)), "vector" in self.element)
        more = {"Radau": [space], "structure": [self.cells]}
        more |= {"creep": [fem.space(mesh, "DG", 0, True)]} if self.extra == "creep" else {}
        return [space, *more.get(self.extra, [])]

    def _parts(self, whole: Expr) -> list[Expr]:
        return list(ufl.split(whole)) if self.spaces[1:] else [whole]

    def _dimensionless(self, z: Any) -> list[Expr]:
        return [self._plain(part, i) for i, part in enumerate(self._parts(z))]

    def _plain(self, part: Expr, i: int) -> Expr:
        shifted = part if part.ufl_shape else part - self.numbers[f"offset {i}"]
        return shifted / self.numbers[f"unit {i}"]

    def grad(self, u: Expr) -> Expr:
        """Return the dimensionless gradient."""
        return self.numbers["length"] * ufl.grad(u)

    def mu(self, q: Expr) -> Expr:
        """Return the law, times a contrast in a band across the square, or in an island."""
        c = self.numbers
        stiff = self.band * (1 - c["island"] * self.ends)
        return (1 + (c["contrast"] - 1) * stiff) * viscosity(c, q)

    def _nitsche(self, mu: Expr, flux: Callable[[Expr], Expr], u: Expr, v: Expr, on: Any) -> Any:
        miss = u - self._plain(self.walls[0], 0)
        terms = PENALTY / self.h * inner(miss, v) - inner(dot(flux(u), self.n), v)
        return self.numbers["length"] * mu * (terms - inner(dot(flux(v), self.n), miss)) * on

    def _scalar(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u,), (w,), (v,), c, grad = fields, old, tests, self.numbers, self.grad
        size, flux = c["extra"], grad
        if self.extra == "Hall":
            self.tensor = fem.constant(self.mesh, [[1, 0], [0, 1]])
            flux = lambda u: self.tensor * grad(u)  # noqa: E731
        if self.extra == "layers":
            across = fem.interpolated(self.cells, 0.05 + self.x[1] ** 2)
            flux = lambda u: ufl.as_vector([size * grad(u)[0], across * grad(u)[1]])  # noqa: E731
        mu = self.mu(dot(flux(w), grad(w)))
        mu *= exp(-size * w) if self.extra == "law in u" else 1
        if self.extra == "critical gradient":
            mu *= 1 + 3 * size * ufl.max_value(sqrt(dot(grad(w), grad(w)) + 1e-6) - 0.3 - w * w, 0)
        others = {
            "saturation": 10 * size * ufl.tanh(2000 * (w - 0.02)) * v,
            "mass": 100 * size * u * v,
            "advection": 20 * size * grad(u)[0] * v,
            "Burgers": 20 * size * (w * grad(u)[0] + w * w * u) * v,
            "penalty": 1e3 * size * ufl.max_value(u - 0.05 - self.x[0] / 4, 0) * v,
            "Bratu": -15 * size * exp(w) * v,
        }
        F = (mu * dot(flux(u), grad(v)) + others.get(self.extra, 0) - c["load"] * v) * dx
        for angle in (0.3, 1.4) if self.extra == "slips" else ():
            along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
            slip, lagged, test = (dot(along, grad(a)) for a in (u, w, v))
            F += size * self.mu(lagged**2) * slip * test * dx
        if self.extra == "two rules":
            F += size * (1 + ufl.sin(9 * self.x[0]) / 2) * dot(grad(u), grad(v)) * ufl.dx(degree=2)
        if self.extra == "callback":
            self.copy = fem.Function(self.space)
            F += 100 * size * self.copy * v * dx
            self.unseen = 100 * size * fem.TrialFunction(self.space) / c["unit 0"] * v * dx
        if self.extra == "TS":
            self.old, self.udot = fem.Function(self.space), fem.Function(self.space)
            self.capacity = c["capacity"]
            F += 30 * size * self.udot / c["unit 0"] * v * dx
        if self.extra == "friction":
            self.held = []
            F += c["length"] * 10 * size * (w * w + c["eps"] ** 2) ** (-1 / 3) * u * v * ds
        if self.weak:
            F += self._nitsche(mu, flux, u, v, ds)
        if self.element == "DG":
            inside = avg(mu) * PENALTY / self.h * jump(u) * jump(v)
            for a, b in ((u, v), (v, u)):
                inside -= dot(avg(mu * flux(a)), jump(b, self.n))
            F += c["length"] * inside * dS
        return F

    def _vector(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u,), (w,), (v,), c, grad, (x, y, *_) = fields, old, tests, self.numbers, self.grad, self.x
        size, load = c["extra"], c["load"] * (1 + x * y) * v[0]
        if self.extra in SOLIDS:
            return (inner(SOLIDS[self.extra](grad(u), size), grad(v)) - load / 5) * dx

        def strain(u: Expr) -> Expr:
            """For Hill's invariant, a plane that turns in space is weaker than the rest."""
            D, cos, sin = ufl.sym(grad(u)), ufl.cos(ufl.sin(4 * x) * y), ufl.sin(ufl.sin(4 * x) * y)
            S = ufl.sym(ufl.outer(ufl.as_vector([cos, sin]), ufl.as_vector([-sin, cos])))
            return D - 2 * (1 - size) * inner(S, D) * S if self.extra == "Hill" else D

        F = (self.mu(inner(strain(w), grad(w))) * inner(strain(u), grad(v)) - load) * dx
        if self.extra == "wall friction":
            self.held = []
            slip, lagged = (a - dot(a, self.n) * self.n for a in (u, w))
            drag = 5 * size * (dot(lagged, lagged) + c["eps"] ** 2) ** (-1 / 3) * dot(slip, v)
            F += c["length"] * (drag + 100 * dot(u, self.n) * dot(v, self.n)) * ds
        return F

    def _radau(self, slopes: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        self.held, F = [0, 1], 0
        for a, slope, v in zip(((5 / 12, -1 / 12), (3 / 4, 1 / 4)), slopes, tests, strict=True):
            g, h = (self.grad(a[0] * k[0] + a[1] * k[1]) for k in (slopes, old))
            inertia = 30 * self.numbers["extra"] * slope - self.numbers["load"]
            F += (inertia * v + self.mu(dot(h, h)) * dot(g, self.grad(v))) * dx
        return F

    def _thixotropic(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u, s), (w, t), (v, r), c, grad = fields, old, tests, self.numbers, self.grad
        rate = sqrt(dot(grad(w), grad(w)) + c["eps"] ** 2)
        flow = (0.5 + t) * dot(grad(u), grad(v)) - c["load"] * v
        return (flow + (s + 3 * c["extra"] * s * rate - 1) * r) * dx

    def _maxwell(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        """One step of creep from rest. The law takes the strain less its viscous part."""
        (u, m), (w, k), (v, r), c = fields, old, tests, self.numbers
        stress, lagged = self.grad(u) - m, self.grad(w) - k
        rate = self.mu(dot(lagged, lagged)) * stress
        return (dot(stress, self.grad(v)) - c["load"] * v + dot(c["extra"] * m - rate, r)) * dx

    def _magnet(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u,), (w,), (v,), c, (x, y) = fields, old, tests, self.numbers, self.x
        b, lagged, test = (c["length"] * ufl.curl(a) for a in (u, w, v))
        source = c["load"] * ufl.as_vector([0.5 - y, x - 0.5])
        return (self.mu(lagged**2) * b * test + dot(c["extra"] * u - source, v)) * dx

    def _stokes(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u, p, *_), (w, *_), (v, q, *_), c = fields, old, tests, self.numbers
        size, length = c["extra"], c["length"]

        def strain(u: Expr) -> Expr:
            return ufl.sym(self.grad(u))

        measured, stress, mass = strain(w), strain(u), length * div(u)
        if self.extra == "compressible":  # the flux is not parallel to the invariant's gradient
            measured, stress = ufl.dev(measured), stress - mass / 3 * ufl.Identity(2)
            mass += size * u[1]
        rate = inner(measured, measured)
        mu, F = self.mu(rate), 0
        if self.extra == "law in p":
            mu *= 1 + 0.3 * size * ufl.tanh(old[1] / 10)
        if self.extra == "heat":
            self.held.append(2)
            (T, s), mu = (fields[2], tests[2]), mu * exp(-2 * size * old[2])
            heat = (5 * dot(w, self.grad(T)) - size * mu * rate) * s
            F += (heat + dot(self.grad(T), self.grad(s)) - 3 * T * v[1]) * dx
        if self.extra == "convection":
            F += 150 * size * dot(self.grad(u) * w, v) * dx
        force = c["load"] * (v[0] * self.x[1] - v[1]) - c["gravity"] * v[1]
        F += (mu * inner(stress, strain(v)) - p * length * div(v) - q * mass - force) * dx
        if self.weak:
            miss, on = u - self._plain(self.walls[0], 0), ds((1, 2, 3))
            F += self._nitsche(mu, strain, u, v, on)
            F += length * (p * dot(v, self.n) + q * dot(miss, self.n)) * on
        return F


_MESHES = {
    "Q2": (7, 2, True),
    "P1": (20, 2, False),
    "P1 3D": (7, 3, False),
    "vector 3D": (3, 3, False),
}
"""The cells on a side, the dimension, and whether those are quadrilaterals."""

_EXTRAS = ("none", "mass", "advection", "Burgers", "law in u", "Hall", "friction")
KINDS = [
    *(("P1", "strong", extra) for extra in (*_EXTRAS, "Radau", "structure")),
    *(("Q2", "weak", extra) for extra in ("none", "mass", "Burgers")),
    ("Q2", "strong", "none"),
    ("P1 3D", "strong", "none"),
    ("DG", "weak", "none"),
    ("DG", "weak", "mass"),
    ("edge", "strong", "mass"),
    *(("Stokes", "strong", e) for e in ("none", "convection", "law in p", "heat", "compressible")),
    ("Stokes", "weak", "none"),
    *(("P1", "strong", e) for e in ("layers", "penalty", "Bratu", "callback", "own J", "TS")),
    ("P1", "strong", "iterative"),
    ("P2", "strong", "two rules"),
    *(("vector", "strong", extra) for extra in ("Hill", *SOLIDS)),
    ("vector 3D", "natural", "wall friction"),
    ("Stokes", "strong", "gravity"),
    *(("P1", "strong", e) for e in ("slips", "critical gradient", "saturation", "creep")),
]
"""An element, how its boundary values are imposed, and the further terms."""
if not IS_FIREDRAKE:
    _OTHERS = ("Stokes", "edge", "Radau", "structure", "creep", "callback", "TS")
    KINDS = [kind for kind in KINDS if not set(kind) & set(_OTHERS)]
