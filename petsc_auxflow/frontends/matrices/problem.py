"""The `Problem` of a SNES that has a strain matrix attached."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...numerics import Array
from ...numerics.pointlaw import PointLaw
from ...options import Settings
from ...runtime import event, raise_together
from ..protocol import Strain, Tangent, Traits
from .complement import Complement
from .inputs import Inputs, square_fault


class MatrixProblem:
    """F(x) = Dᵀ diag(w mu(|g|²)) g + other terms, with g = D x + offset.

    The other terms are never evaluated on their own: they are what the user's residual has
    beyond the viscous one. Only their derivative has to be given.
    """

    sign = 1.0

    def __init__(self, snes: PETSc.SNES, settings: Settings) -> None:
        self._inputs, self._settings = Inputs.of(snes), settings
        self._comm = snes.comm.tompi4py()
        self._complement: Complement | None = None
        self._shift, self._shell = 0.0, PETSc.DMShell().create(snes.comm)
        self._lag = PETSc.Options(snes.getOptionsPrefix()).getInt("snes_lag_preconditioner", 1)

    def fits(self, snes: PETSc.SNES) -> bool:
        """Tell whether the SNES still has the same strain matrix."""
        return bool(Inputs.of(snes).strain == self._inputs.strain)

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        self._inputs = inputs = Inputs.of(snes)
        self._components = inputs.check(x)
        self._law = inputs.resolve_law(snes, self._settings)
        self.weights = inputs.weights.array_r.copy()
        self.law = PointLaw([lambda c, _: self._law.mu(c)], [self.weights.size])
        self._complement = self._complement or Complement(inputs.strain, self._components, x)
        self._state, self._points = x.duplicate(), inputs.strain.createVecLeft()
        self._force = x.duplicate()
        self.fixed = inputs.dirichlet_rows(x)
        self.lifted = self._divergence(_noise(self._points)) != 0
        # The mesh size is about |z| / |Dz| for a rough z, and the domain √N times as large.
        rough = self._strain(_noise(x), offset=False)
        square, volume = self._sum(self.weights @ (rough * rough).sum(1), self.weights.sum())
        self.extents = [float(np.sqrt(x.getSize() * volume / square) / 8)]
        self._impose_dirichlet_values(snes, x)
        self._shift = 0.0 if inputs.mass is None else self._find_shift(snes, x)
        self.traits = self._classify(x)

    def dirichlet_step(self, rhs: PETSc.Vec) -> Array | float:
        return 0.0  # `begin` has set the values

    def measure(self, x: PETSc.Vec, d: PETSc.Vec | None = None) -> Strain:
        with event("AuxFlowMeasure"):
            g = self._strain(x.array_r)
            e = np.zeros_like(g) if d is None else self._strain(d.array_r, offset=False)
            return Strain(*(np.einsum("ij,ij->i", *pair) for pair in ((g, g), (g, e), (e, e))))

    def verify(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Disturb x, and compare the change in the user's residual with the predicted one."""
        g, noise = self._strain(x.array_r), _noise(x) * ~self.fixed
        own, rough = self._sum(np.sum(g * g), np.sum(self._strain(noise, offset=False) ** 2))
        change = noise * (1e-3 * np.sqrt(own / rough) if own else 0.0)
        before, after = (self._viscous_force(values) for values in (x.array_r, x.array_r + change))
        actual = self._user_residual(snes, x.array_r + change) - f.array_r
        predicted = after - before + self._apply_others(x, change)
        error, size, scale = np.sqrt(
            self._sum(
                *(np.sum(v[~self.fixed] ** 2) for v in (actual - predicted, actual, f.array_r))
            )
        )
        if error > (1e-3 if self.traits.linear else 3e-2) * size + 1e-12 * scale:
            raise AuxFlowError(
                f"The attached operator disagrees with the residual, by {error / size:.1e} of its "
                f"change. Check strain, weights, the law ({self._law}), the dirichlet rows, and "
                "that other (or mass, in a TS) holds every further term that depends on x."
            )

    def freeze(self, tangent: Tangent, q: Array) -> None:
        self._tangent = tangent

    def frozen_residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        flux = (self.weights * self._tangent.m)[:, None] * self._strain(x.array_r)
        out.array_w[:] = np.where(
            self.fixed, 0, self._divergence(flux) + self._remainder(snes, x.array_r)
        )

    @contextmanager
    def complement(
        self, snes: PETSc.SNES, x: PETSc.Vec, rhs: PETSc.Vec
    ) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
        assert self._complement is not None
        others = self._others(x)
        with event("AuxFlowProduct"):
            m, k = self.weights * self._tangent.m, self.weights * self._tangent.k
            matrix = self._complement.assemble(self._strain(x.array_r), m, k, others, self.fixed)
        rhs.array_w[self.fixed] = 0
        pc, step = snes.getKSP().getPC(), snes.getIterationNumber()
        pmat = matrix
        if pc.getType() == "bddc":
            pc.setDM(self._shell)  # with a DMDA, it would expect that grid's subdomains
            pmat = self._complement.by_subdomains(others, self.fixed)
        if jacobian := snes.getJacobian()[0]:
            for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
                if space := getattr(jacobian, f"get{kind}")():
                    getattr(matrix, f"set{kind}")(space)
        if self._lag != 1:
            pc.setReusePreconditioner(bool(step % self._lag if self._lag > 0 else step))
        yield matrix, pmat

    def other_energy(self, snes: PETSc.SNES, x: PETSc.Vec) -> float:
        """Return it up to a constant: the load on the Dirichlet rows cannot be seen."""
        primal = x.array_r * self.lifted
        free = primal * ~self.fixed
        force = self._remainder(snes, primal) - self._apply_others(x, free) / 2
        return float(self._sum(force @ free)[0])

    def restore(self, x: PETSc.Vec) -> None:
        """There is no state to put back."""

    def field(self, values: Array, term: int, name: str) -> PETSc.Vec:
        vector = self._inputs.weights.duplicate()
        vector.array_w[:] = values
        vector.setName(name)
        return vector

    def vector(self, solution: Any) -> PETSc.Vec:
        if not isinstance(solution, PETSc.Vec):
            raise AuxFlowError("With plain PETSc, the reference solution must be a Vec.")
        return solution.copy()

    def describe(self) -> list[str]:
        if self._complement is None:
            return []
        points = self._inputs.weights.getSize()
        lines = [
            f"strain matrix: {self._components} components at {points} points",
            f"viscosity: {self._law}",
        ]
        return lines + ["not lifted, treated as Newton would: other"] * (
            self._inputs.other is not None
        )

    def _sum(self, *values: Any) -> Array:
        return self._comm.allreduce(np.array(values, dtype=float))

    def _strain(self, values: Array, offset: bool = True) -> Array:
        self._state.array_w[:] = values
        self._inputs.strain.mult(self._state, self._points)
        if offset and self._inputs.offset is not None:
            self._points.axpy(1, self._inputs.offset)
        return self._points.array_r.reshape(-1, self._components).copy()

    def _divergence(self, flux: Array) -> Array:
        self._points.array_w[:] = flux.ravel()
        self._inputs.strain.multTranspose(self._points, self._force)
        return self._force.array_r.copy()

    def _viscous_force(self, values: Array) -> Array:
        g = self._strain(values)
        return self._divergence((self.weights * self.law.mu((g * g).sum(1)))[:, None] * g)

    def _user_residual(self, snes: PETSc.SNES, values: Array) -> Array:
        self._state.array_w[:] = values
        snes.computeFunction(self._state, self._force)
        return self._force.array_r.copy()

    def _remainder(self, snes: PETSc.SNES, values: Array) -> Array:
        """Return the other terms. Codes differ in whether they read boundary values from x."""
        values = np.where(self.fixed, self._boundary, values)
        residual = self._user_residual(snes, values)
        if self._sum(np.count_nonzero(~np.isfinite(residual[~self.fixed])))[0]:
            noise = _noise(self._state) * ~self.fixed  # moves x off rest, where the law is 0/0
            values = values + noise * (1e-12 * abs(values) + 1e-100)
            residual = self._user_residual(snes, values)
        viscous = self._viscous_force(values)
        # Beside an astronomical viscous force, the difference is only round-off.
        lost = (abs(residual - viscous) < 1e-11 * abs(viscous)) | ~np.isfinite(viscous)
        return np.where(lost | self.fixed, 0, residual - viscous)

    def _others(self, x: PETSc.Vec) -> list[tuple[float, PETSc.Mat]]:
        other, mass = self._inputs.other, self._inputs.mass
        if other is not None and not isinstance(other, PETSc.Mat):
            other = other(x)
            raise_together(x.comm, square_fault("other", other, x))
        return [
            (scale, part) for scale, part in ((1.0, other), (self._shift, mass)) if part is not None
        ]

    def _apply_others(self, x: PETSc.Vec, values: Array) -> Array:
        result = np.zeros_like(values)
        for scale, part in self._others(x):
            self._state.array_w[:] = values
            part.mult(self._state, self._force)
            result += scale * self._force.array_r
        return result

    def _impose_dirichlet_values(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Solve the Dirichlet rows, which are a (x - value) for some a, or just zero."""
        if self._inputs.dirichlet is not None:
            residual = self._user_residual(snes, x.array_r)
            probe = np.where(self.fixed, 1 + abs(x.array_r) + abs(residual), 0)
            slope = (self._user_residual(snes, x.array_r + probe) - residual) / probe
            slope = np.where(slope == 0, 1, slope)
            x.array_w[self.fixed] -= (residual / slope)[self.fixed]
        self._boundary = x.array_r.copy()

    def _find_shift(self, snes: PETSc.SNES, x: PETSc.Vec) -> float:
        """Fit the multiple of `mass` in this stage, which a TS does not tell its SNES."""
        assert self._inputs.mass is not None
        self._shift, base = 0.0, self._remainder(snes, x.array_r)
        size = 1e-4 * x.norm(PETSc.NormType.INFINITY) or 1e-30
        for _ in range(20):
            change = size * _noise(x) * ~self.fixed
            rise = self._remainder(snes, x.array_r + change) - base - self._apply_others(x, change)
            self._state.array_w[:] = change
            self._inputs.mass.mult(self._state, self._force)
            inertia = self._force.array_r * ~self.fixed
            along, square, level = self._sum(rise @ inertia, inertia @ inertia, base @ base)
            if along**2 > 1e-16 * level * square:
                return float(along / square)
            size *= 1e3
        return 0.0

    def _classify(self, x: PETSc.Vec) -> Traits:
        if not (self._inputs.other is None or isinstance(self._inputs.other, PETSc.Mat)):
            return Traits()
        primal, multipliers = self.lifted & ~self.fixed, ~self.lifted & ~self.fixed
        a, b, z = _noise(x) * primal, _noise(x) ** 2 * primal, _noise(x) * multipliers
        ab, ba, aa, zz = self._sum(
            *(
                left @ self._apply_others(x, right)
                for left, right in ((a, b), (b, a), (a, a), (z, z))
            )
        )
        symmetric = not zz and abs(ab - ba) <= 1e-9 * (abs(aa) + abs(ab))
        return Traits(linear=True, symmetric=symmetric, pure=symmetric and not aa)


def _noise(like: PETSc.Vec) -> Array:
    """Return rough values in (-1, 1) that depend on the global index alone."""
    return np.sin(43758.5453 * np.sin(12.9898 * (1 + np.arange(*like.getOwnershipRange()))))
