"""Time loops in icepack, with its default solvers. Its units are metres, years and megapascals."""

from typing import Any

import firedrake as fd
import icepack
from icepack.constants import gravity, ice_density, water_density

from .timeloop import Options, Solve

_WALLS = {"dirichlet_ids": [1], "side_wall_ids": [3, 4]}


class _Glacier:
    """Each step solves for the velocity, and carries the thickness along with it."""

    model: Any
    step: float
    unknown: fd.Function
    accumulation: Any
    bed: Any = None
    """None for ice that floats."""

    def __init__(self, n: int, length: float, width: float) -> None:
        mesh = fd.RectangleMesh(3 * n // 2, n, length, width)
        self.x, self._scalars = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 2)
        self.unknown = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        self.fields: dict[str, Any] = {}

    def field(self, value: Any) -> fd.Function:
        return fd.Function(self._scalars).interpolate(fd.as_ufl(value))

    def begin(self, thickness: Any, speed: Any, **fields: Any) -> None:
        self.unknown.interpolate(fd.as_vector([speed, 0]))
        self.fields = {name: self.field(value) for name, value in fields.items()}
        self._inflow = self.field(thickness)
        self._transport = icepack.solvers.FlowSolver(self.model, **_WALLS)
        self._set(self.field(thickness))

    def _set(self, thickness: fd.Function) -> None:
        self.fields["thickness"] = thickness
        if self.bed is not None:
            self.fields["surface"] = icepack.compute_surface(thickness=thickness, bed=self.bed)

    def solver(self, options: Options) -> Solve:
        flow = icepack.solvers.FlowSolver(
            self.model, **_WALLS, diagnostic_solver_parameters=options
        )

        def solve() -> Any:
            self.unknown.assign(flow.diagnostic_solve(velocity=self.unknown, **self.fields))
            return flow._diagnostic_solver._solver.snes

        return solve

    def advance(self) -> None:
        self._set(
            self._transport.prognostic_solve(
                self.step,
                thickness=self.fields["thickness"],
                velocity=self.unknown,
                accumulation=self.accumulation,
                thickness_inflow=self._inflow,
            )
        )


class Shelf(_Glacier):
    """A floating shelf between walls, which melts from below."""

    def __init__(self, n: int) -> None:
        super().__init__(n, 2e4, 1.2e4)
        along = self.x[0] / 2e4
        self.model, self.step = icepack.models.IceShelf(), 0.5
        self.accumulation = self.field(-2 * along * (1 + fd.sin(self.x[1] / 2e3)))
        self.begin(500 - 100 * along, 100 + 200 * along, fluidity=icepack.rate_factor(255.0))


class Stream(_Glacier):
    """A stream that slides down a sloping bed, over a sticky patch."""

    def __init__(self, n: int) -> None:
        super().__init__(n, 5e4, 1.2e4)
        along, across = self.x[0] / 5e4, self.x[1] / 1.2e4
        self.model, self.step = icepack.models.IceStream(), 0.5
        self.bed, self.accumulation = self.field(200 - 600 * along), self.field(1.7 - 2.7 * along)
        thickness, speed = 650 - 200 * along, 20 + 2400 * along**2
        patch = 1 + 0.5 * fd.exp(-40 * (along - 0.5) ** 2 - 10 * (across - 0.4) ** 2)
        friction = patch * (0.95 - 0.05 * along) * ice_density * gravity * thickness * 0.016
        fluidity = icepack.rate_factor(255.0)
        self.begin(thickness, speed, fluidity=fluidity, friction=friction / speed ** (1 / 3))


def _schoof_friction(**given: Any) -> Any:
    """Return the dissipation of a power law whose stress is at most half the effective pressure."""
    u, h, s = given["velocity"], given["thickness"], given["surface"]
    water = water_density * gravity * fd.max_value(0, h - s)
    limit = fd.max_value(0, ice_density * gravity * h - water) / 2
    knee, speed = (limit / given["friction"]) ** 3, fd.sqrt(fd.inner(u, u))
    return limit * ((knee ** (4 / 3) + speed ** (4 / 3)) ** (3 / 4) - knee)


class Mismip(_Glacier):
    """The marine ice sheet of MISMIP+ (Asay-Davis and others 2016), as it grows from thin ice."""

    def __init__(self, n: int) -> None:
        super().__init__(n, 6.4e5, 8e4)
        along, across = (self.x[0] / 3e5) ** 2, self.x[1] - 4e4
        ridge = -150 - 728.8 * along + 343.91 * along**2 - 50.57 * along**3
        trough = sum(500 / (1 + fd.exp((2.4e4 + side * across) / 2e3)) for side in (1, -1))
        self.model, self.step = icepack.models.IceStream(friction=_schoof_friction), 5.0
        self.bed, self.accumulation = (
            self.field(fd.max_value(ridge + trough, -720)),
            self.field(0.3),
        )
        self.begin(100, 90 * self.x[0] / 6.4e5, fluidity=20, friction=1e-2)
