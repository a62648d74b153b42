"""The `Problem` of a Firedrake solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...numerics import Array
from ...numerics.pointlaw import PointLaw
from ...options import STEM, Settings
from ...runtime import event
from ..opaque import OpaqueProblem
from ..protocol import Problem, Strain, Tangent, Traits
from .context import LiftedContext, UserContext, assembler, cache_of
from .describe import NOTHING_FOUND, describe
from .detect import detect
from .evaluate import value_if_uniform
from .linearise import Lifting
from .multigrid import CellAverages, add_rigid_body_modes, inject_mean
from .vectors import load, values_of

_HINTS = ("auxflow_invariant", "auxflow_viscosity")


def firedrake_problem(snes: PETSc.SNES, settings: Settings, known: Any) -> Problem | None:
    """Return the problem of the Firedrake solver that owns a SNES, or None if there is none."""
    if (user := UserContext.of(snes.getDM())) is None:
        return None
    if isinstance(known, FiredrakeProblem | _Unlifted) and known.user.native is user.native:
        return known
    return analyse(user, settings)


def analyse(user: UserContext, settings: Settings) -> Problem:
    """Find the viscous terms of a solver's form, or decide what to do without any."""
    if settings.law:
        raise AuxFlowError(f"-{STEM}law is for plain PETSc; under Firedrake the form has the law.")
    if user.problem.is_linear:
        return _Unlifted(user, "the problem is linear", linear=True)
    form, extras = _components(user.problem.F)
    hints = {key: user.appctx[key] for key in _HINTS if key in user.appctx}
    parameters = user.problem.form_compiler_parameters
    # solve(F == 0, u) makes a new solver at each call, so the analysis is kept with the form.
    cache, key = cache_of(user.problem.F), ("auxflow", user.u, repr(parameters), repr(hints))
    linear = False
    if key not in cache and not form.empty():
        with event("AuxFlowDetect"):
            structure = detect(form, user.u, hints, parameters)
            if structure.terms:
                cache[key] = Lifting(structure, form, user.u, parameters)
        linear = all(structure.invariants.degree(i.integrand()) <= 1 for i in structure.rest)
    if key in cache:
        return FiredrakeProblem(user, cache[key], extras, balance=settings.balance)
    if linear and not _depend_on(extras, user.u):
        return _Unlifted(user, "the problem is linear", linear=user.has_plain_rows)
    if not settings.fallback:
        raise AuxFlowError(NOTHING_FOUND)
    return _Unlifted(user, "no viscosity was found")


def _components(F: Any) -> tuple[Any, list[Any]]:
    """Split a residual into its integrals and the rest, such as assembled loads."""
    pairs = (
        zip(F.weights(), F.components(), strict=True) if isinstance(F, ufl.FormSum) else [(1, F)]
    )
    form, extras = ufl.Form([]), []
    for weight, part in pairs:
        if isinstance(part, ufl.Form):
            form += weight * part
        else:
            extras.append(ufl.FormSum((part, weight)))
    return form, extras


def _depend_on(forms: list[Any], u: Any) -> list[Any]:
    return [form for form in forms if u in form.coefficients()]


class _Unlifted(OpaqueProblem):
    def __init__(self, user: UserContext, why: str, *, linear: bool = False) -> None:
        super().__init__(why, linear=linear)
        self.user = user

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        super().begin(snes, x)
        self.fixed = self._dirichlet

    @cached_property
    def _dirichlet(self) -> Any:
        return self.user.dirichlet_rows()

    def restore(self, x: PETSc.Vec) -> None:
        self.user.move_to(x)


class FiredrakeProblem:
    """A lifted form, bound to one solver's boundary conditions, matrices and callbacks."""

    weights: Array

    def __init__(
        self, user: UserContext, lifting: Lifting, extras: list[Any], *, balance: bool
    ) -> None:
        self._balance = balance
        self.user, self._lifting, self._extras = user, lifting, extras
        self._sites = lifting.sites
        self._comm = user.u.function_space().comm
        nonlinear = _depend_on(extras, user.u)
        self.traits = lifting.traits if user.has_plain_rows and not nonlinear else Traits()
        self._context = LiftedContext(
            user,
            sum(extras, lifting.residual),
            sum((firedrake.derivative(form, user.u) for form in nonlinear), lifting.complement),
            lifting.preconditioner(user.problem.Jp),
            lifting.application_context(user.appctx) | {"auxflow_lifting": lifting},
        )
        for site in self._sites:
            if not site.on_cells:
                self._context.inject_with(site.space.ufl_element(), inject_mean)
            elif site.space.ufl_element().family() == "Quadrature":
                self._context.inject_with(site.space.ufl_element(), CellAverages())
        self._has_modes, self._cold, self._typical = False, False, 0.0
        self.fixed = user.dirichlet_rows()
        sizes = [len(rows.indices) for rows in user.u.function_space().dof_dset.field_ises]
        self.lifted = np.repeat([i in lifting.fields for i in range(len(sizes))], sizes)

    def begin(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        self._lifting.warm.assign(1)
        self.measure(x)
        local = []
        for site, part in zip(self._sites, self.law.slices, strict=True):
            site.sign, some = 1.0, slice(0, None, 1 + (part.stop - part.start) // 64)
            probes = (site.mu(np.float64(c), some) for c in (1e-30, 1e-6, 1.0, 1e6))
            signs = [np.nansum(np.sign(mu)) * (part.stop > part.start) for mu in probes]
            local.append([self.weights[part].sum(), *signs])
        self.extents = []
        for site, (volume, *signs) in zip(
            self._sites, self._comm.allreduce(np.array(local)), strict=True
        ):
            # A form may be written as L - a, with the sign of its viscosity reversed.
            site.sign = float(np.sign(next((s for s in signs if s), 1)))
            dimension = site.term.integral.ufl_domain().topological_dimension - (not site.on_cells)
            size = volume ** (1 / max(dimension, 1)) / 4 or 1.0
            self.extents.append(size if site.term.invariant.of_gradient else 1.0)
        self.sign = self._sites[0].sign

    def dirichlet_step(self, rhs: PETSc.Vec) -> Array | float:
        return rhs.array_r[self.fixed]

    def measure(self, x: PETSc.Vec, d: PETSc.Vec | None = None) -> Strain:
        with event("AuxFlowMeasure"):
            load(self.user.u, x)
            if d is not None:
                load(self._lifting.du, d)
            parts = [site.measure() for site in self._sites]
            self.law = PointLaw([site.mu for site in self._sites], [len(part[0]) for part in parts])
            columns = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
            self.weights, *strain = columns
        return Strain(*strain)

    def verify(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """The terms were read from the residual itself."""

    def freeze(self, tangent: Tangent, q: Array) -> None:
        lifting = self._lifting
        for site, part in zip(self._sites, self.law.slices, strict=True):
            site.freeze(tangent.m[part], tangent.k[part], tangent.c[part], q[part])
        self._cold, self._m = tangent.cold, tangent.m
        if lifting.guarded:
            first = self.law.slices[0]
            w = self.weights[first]
            total, volume = self._comm.allreduce(np.array([w @ tangent.c[first], w.sum()]))
            self._typical = total / volume if volume and np.isfinite(total) else 0.0

    def frozen_residual(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._frozen():
            snes.computeFunction(x, out)

    @contextmanager
    def complement(
        self, snes: PETSc.SNES, x: PETSc.Vec, rhs: PETSc.Vec
    ) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
        scale, constraints = 1.0, ~self.lifted & ~self.fixed
        if snes.getKSP().getPC().getType() not in ("lu", "cholesky"):
            scale = self._prepare_for_iterative_solver()
        self._lifting.row_scale.assign(scale)
        rhs.array_w[constraints] *= scale
        try:
            with self._frozen():
                snes.computeJacobian(x, *self._context.matrices)
                yield self._context.matrices
        finally:
            self._lifting.row_scale.assign(1)
            rhs.array_w[constraints] /= scale

    def _prepare_for_iterative_solver(self) -> float:
        """Make the matrix look the same in any units, and return the scale of its constraints.

        Dirichlet rows of 1 among viscous rows of 1e16 would spoil a smoother's estimate of the
        spectrum, and a constraint's rows of 1 would not show in the residual.
        """
        if not self._has_modes:
            add_rigid_body_modes(self._context.matrices[1], self.user.u, self._lifting.fields)
            self._has_modes = True
        w, m = self.weights[self.law.slices[0]], self._m[self.law.slices[0]]
        logarithms = np.log(m, out=np.zeros_like(m), where=m > 0)
        local = [w @ logarithms, w @ (m > 0), np.count_nonzero(self.lifted)]
        logarithm, volume, unknowns = self._comm.allreduce(np.array(local))
        if not volume:
            return 1.0
        dimension = self._sites[0].space.mesh().topological_dimension
        viscosity, size = (
            np.exp(logarithm / volume),
            (dimension * volume / unknowns) ** (1 / dimension),
        )
        self._context.weigh_dirichlet_rows(self.sign * viscosity * size ** (dimension - 2))
        if not self._balance:
            return 1.0
        return viscosity / size / abs(value_if_uniform(self._lifting.constraint_factors[1]) or 1)

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        """Install the lifted forms, with the floors of their guards."""
        lifting = self._lifting
        self._set_floors(1.0 if self._cold else 1e-24)
        lifting.warm.assign(not self._cold)
        try:
            with self._context.installed():
                yield
        finally:
            self._set_floors(1e-24)
            lifting.warm.assign(1)

    def _set_floors(self, share: float) -> None:
        if self._lifting.guarded:
            for of_gradient, floor in self._lifting.floors.items():
                scale = 1.0 if of_gradient else self.extents[0] ** 2
                floor.assign(max(share * self._typical * scale, 1e-200))

    def other_energy(self, snes: PETSc.SNES, x: PETSc.Vec) -> float:
        state, forces = x.duplicate(), np.zeros(x.getLocalSize())
        # The other terms are affine, so their mean between 0 and x gives their work exactly.
        for values in (0.0, x.array_r * self.lifted) if self._other_forces else ():
            state.array_w[:] = values
            load(self.user.u, state)
            forces += values_of(self._other_forces()) / 2
        load(self.user.u, x)
        if b := snes.getRhs():
            forces -= b.array_r
        return self.sign * self._comm.allreduce(forces @ (x.array_r * self.lifted))

    @cached_property
    def _other_forces(self) -> Any:
        forms = [*([] if self._lifting.rest.empty() else [self._lifting.rest]), *self._extras]
        return assembler(sum(forms), self.user.problem.form_compiler_parameters) if forms else None

    def restore(self, x: PETSc.Vec) -> None:
        self.user.move_to(x)

    def field(self, values: Array, term: int, name: str) -> Any:
        site = self._sites[term]
        return site.store(firedrake.Function(site.space, name=name), values[self.law.slices[term]])

    def vector(self, solution: Any) -> PETSc.Vec:
        if isinstance(solution, PETSc.Vec):
            return solution.copy()
        function = firedrake.Function(self.user.u.function_space())
        whole = ufl.as_ufl(solution).ufl_shape == function.ufl_shape
        (function if whole else function.subfunctions[min(self._lifting.fields)]).interpolate(
            solution
        )
        with function.dat.vec_ro as v:
            return v.copy()

    def describe(self) -> list[str]:
        return describe(self._lifting)
