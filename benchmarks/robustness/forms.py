"""The forms. All their numbers are Constants, so the programs of one form share its kernels."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake import avg, div, dot, exp, inner, jump, sqrt
from ufl.algorithms import expand_derivatives

Expr = Any
dx, ds, dS = (measure(degree=4) for measure in (fd.dx, fd.ds, fd.dS))
PENALTY = 30
POWER, PLASTIC, NEWTONIAN = range(3)


class Form:
    """A dimensionless problem on the unit square or cube, written in the program's own units.

    `lagged` is the copy of the unknown that the viscosity sees. Replacing it by the unknown
    gives the residual, and doing so after differentiating gives Picard's matrix.
    """

    def __init__(self, element: str, boundary: str, extra: str) -> None:
        self.numbers: dict[str, Any] = defaultdict(lambda: fd.Constant(1.0))
        self.element, self.weak, self.extra = element, boundary == "weak", extra
        self.mesh = _MESHES.get(element, lambda: fd.UnitSquareMesh(10, 10))()
        self.unit_mesh = self.mesh.coordinates.dat.data_ro.copy()
        self.x = fd.SpatialCoordinate(self.mesh) / self.numbers["length"]
        self.n, self.h = fd.FacetNormal(self.mesh), 0.1
        self.stiff = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        self.stiff.interpolate(fd.conditional(abs(self.x[0] - 0.45) < 0.15, 1, 0))
        spaces = self._spaces()
        space = fd.MixedFunctionSpace(spaces) if spaces[1:] else spaces[0]
        self.z, self.lagged = fd.Function(space), fd.Function(space)
        self.walls = [fd.Function(part) for part in spaces]
        self.load = fd.Cofunction(space.dual())
        fields, old = self._dimensionless(self.z), self._dimensionless(self.lagged)
        tests = [self.numbers[f"row {i}"] * v for i, v in enumerate(fd.TestFunctions(space))]
        builders: dict[str, Any] = {"Stokes": self._stokes, "edge": self._magnet}
        builders |= {"Radau": self._radau, "structure": self._thixotropic}
        build = builders.get(extra) or builders.get(element, self._scalar)
        self.held: list[int] = [] if self.weak else [0]
        lagged = build(fields, old, tests)
        self.F = fd.replace(lagged, {self.lagged: self.z})
        picard = expand_derivatives(fd.derivative(lagged, self.z))
        self.picard = fd.replace(picard, {self.lagged: self.z})
        where = (1, 2, 3) if element == "Stokes" else "on_boundary"
        parts = [space.sub(i) if spaces[1:] else space for i in range(len(spaces))]
        self.bcs = [fd.DirichletBC(parts[i], self.walls[i], where) for i in self.held]

    def _spaces(self) -> list[Any]:
        mesh, linear = self.mesh, fd.FunctionSpace(self.mesh, "CG", 1)
        if self.element == "Stokes":
            return [fd.VectorFunctionSpace(mesh, "CG", 2), *[linear] * (1 + (self.extra == "heat"))]
        families = {"Q2": ("CG", 2), "DG": ("DG", 1), "edge": ("N1curl", 1)}
        space = fd.FunctionSpace(mesh, *families.get(self.element, ("CG", 1)))
        second = {"Radau": [space], "structure": [fd.FunctionSpace(mesh, "DG", 0)]}
        return [space, *second.get(self.extra, [])]

    def _dimensionless(self, z: Any) -> list[Expr]:
        return [self._plain(part, i) for i, part in enumerate(fd.split(z))]

    def _plain(self, part: Expr, i: int) -> Expr:
        shifted = part if part.ufl_shape else part - self.numbers[f"offset {i}"]
        return shifted / self.numbers[f"unit {i}"]

    def grad(self, u: Expr) -> Expr:
        """Return the dimensionless gradient."""
        return self.numbers["length"] * fd.grad(u)

    def mu(self, q: Expr) -> Expr:
        """Return a Herschel-Bulkley law, which has the power laws in it, or a viscoplastic one."""
        c, choose = self.numbers, fd.conditional
        s = q + c["eps"] ** 2
        power = c["solvent"] + s ** (c["p"] / 2 - 1)
        power += choose(c["yield"] > 0, c["yield"] / sqrt(s), 0)
        plastic = c["solvent"] + 1 / (c["eps"] + sqrt(s) / c["yield"])
        law = choose(c["kind"] < PLASTIC, power, choose(c["kind"] < NEWTONIAN, plastic, 1))
        return (1 + (c["contrast"] - 1) * self.stiff) * law

    def _nitsche(self, mu: Expr, flux: Callable[[Expr], Expr], u: Expr, v: Expr, on: Any) -> Any:
        miss = u - self._plain(self.walls[0], 0)
        terms = PENALTY / self.h * inner(miss, v) - inner(dot(flux(u), self.n), v)
        return self.numbers["length"] * mu * (terms - inner(dot(flux(v), self.n), miss)) * on

    def _scalar(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u,), (w,), (v,), c, grad = fields, old, tests, self.numbers, self.grad
        size, flux = c["extra"], grad
        if self.extra == "Hall":
            self.tensor = fd.Constant([[1, 0], [0, 1]])
            flux = lambda u: self.tensor * grad(u)  # noqa: E731
        mu = self.mu(dot(flux(w), grad(w)))
        mu *= exp(-size * w) if self.extra == "law in u" else 1
        others = {
            "mass": 100 * size * u * v,
            "advection": 20 * size * grad(u)[0] * v,
            "Burgers": 20 * size * (w * grad(u)[0] + w * w * u) * v,
        }
        F = (mu * dot(flux(u), grad(v)) + others.get(self.extra, 0) - c["load"] * v) * dx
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

    def _magnet(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u,), (w,), (v,), c, (x, y) = fields, old, tests, self.numbers, self.x
        b, lagged, test = (c["length"] * fd.curl(a) for a in (u, w, v))
        source = c["load"] * fd.as_vector([0.5 - y, x - 0.5])
        return (self.mu(lagged**2) * b * test + dot(c["extra"] * u - source, v)) * dx

    def _stokes(self, fields: list[Expr], old: list[Expr], tests: list[Expr]) -> Any:
        (u, p, *_), (w, *_), (v, q, *_), c = fields, old, tests, self.numbers
        size, length = c["extra"], c["length"]

        def strain(u: Expr) -> Expr:
            return fd.sym(self.grad(u))

        measured, stress, mass = strain(w), strain(u), length * div(u)
        if self.extra == "compressible":  # the flux is not parallel to the invariant's gradient
            measured, stress = fd.dev(measured), stress - mass / 3 * fd.Identity(2)
            mass += size * u[1]
        rate = inner(measured, measured)
        mu, F = self.mu(rate), 0
        if self.extra == "law in p":
            mu *= 1 + 0.3 * size * fd.tanh(old[1] / 10)
        if self.extra == "heat":
            self.held.append(2)
            (T, s), mu = (fields[2], tests[2]), mu * exp(-2 * size * old[2])
            heat = (5 * dot(w, self.grad(T)) - size * mu * rate) * s
            F += (heat + dot(self.grad(T), self.grad(s)) - 3 * T * v[1]) * dx
        if self.extra == "convection":
            F += 150 * size * dot(self.grad(u) * w, v) * dx
        force = c["load"] * (v[0] * self.x[1] - v[1])
        F += (mu * inner(stress, strain(v)) - p * length * div(v) - q * mass - force) * dx
        if self.weak:
            miss, on = u - self._plain(self.walls[0], 0), ds((1, 2, 3))
            F += self._nitsche(mu, strain, u, v, on)
            F += length * (p * dot(v, self.n) + q * dot(miss, self.n)) * on
        return F


_MESHES = {
    "Q2": lambda: fd.UnitSquareMesh(7, 7, quadrilateral=True),
    "P1": lambda: fd.UnitSquareMesh(20, 20),
    "P1 3D": lambda: fd.UnitCubeMesh(7, 7, 7),
}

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
]
"""An element, how its boundary values are imposed, and the further terms."""
