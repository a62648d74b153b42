"""What lasts between the solves of a Firedrake solver."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import firedrake
import ufl
from firedrake.mg.utils import get_level
from petsc4py import PETSc

from ...forms.describe import describe, laws_of
from ...forms.naming import names_of
from ...numerics import Array
from ...traits import Traits
from ..protocol import Problem, State
from ..stage import Stage
from .appctx import LiftedAppctx
from .context import Forms, LiftedContext, UserContext, assembler
from .multigrid import CellAverages, add_rigid_body_modes, inject_mean
from .problem import FiredrakeProblem
from .site import FiredrakeLifting
from .standins import Binding
from .vectors import load, values_of

Lender = Callable[[], AbstractContextManager[PETSc.SNES]]
"""Lends the SNES whose callbacks are Firedrake's."""


class FiredrakeFrontEnd:
    """A lifted form, bound to one solver's boundary conditions, matrices and callbacks."""

    has_own_forms = True

    def __init__(
        self,
        user: UserContext,
        lifting: FiredrakeLifting,
        binding: Binding,
        extras: list[Any],
        *,
        balance: bool,
    ) -> None:
        self.user, self.lifting, self.binding, self._extras = user, lifting, binding, extras
        nonlinear = [extra for extra in extras if user.u in extra.coefficients()]
        self.traits = (
            lifting.traits
            if user.has_plain_rows and not nonlinear
            else Traits(weak=lifting.traits.weak)
        )
        residual = lifting.residual
        if get_level(lifting.mesh)[0] is not None:  # Firedrake 2026.4 coarsens u only within a form
            residual = ufl.replace(residual, {lifting.u: user.u})
        forms = Forms(
            sum(extras, residual),
            sum((firedrake.derivative(form, user.u) for form in nonlinear), lifting.complement),
            lifting.preconditioner(binding.translate(user.problem.Jp)),
        )
        self.appctx = LiftedAppctx(
            user.appctx,
            lambda value: lifting.safe_at_rest(binding.translate(user.restricted(value))),
            {"auxflow_lifting": lifting},
        )
        self.context = LiftedContext(user, forms, self.appctx, binding.refresh)
        for site in lifting.sites:
            if not site.on_cells:
                self.context.inject_with(site.space.ufl_element(), inject_mean)
            elif site.space.ufl_element().family() == "Quadrature":
                self.context.inject_with(site.space.ufl_element(), CellAverages())
        self.balance, self._has_modes = balance, False

    def supply_modes(self) -> None:
        """Give the matrix its rigid-body modes, once."""
        if not self._has_modes:
            add_rigid_body_modes(self.context.matrices[1], self.lifting.u, self.lifting.fields)
            self._has_modes = True

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> tuple[Problem, State]:
        stage = Stage.plain(snes, x)
        return FiredrakeProblem(self, stage, lambda: nullcontext(snes)).posed(stage.guess)

    def other_forces(self, x: Array) -> Array | float:
        """Assemble the terms that are not lifted, with no boundary conditions."""
        if self._other_assembler is None:
            return 0.0
        load(self.user.u, x)
        self.binding.refresh()
        return values_of(self._other_assembler())

    @cached_property
    def _other_assembler(self) -> Any:
        forms = [*([] if self.lifting.rest.empty() else [self.lifting.rest]), *self._extras]
        return assembler(sum(forms), self.user.problem.form_compiler_parameters) if forms else None

    def field(self, values: Array, term: int, name: str) -> Any:
        site = self.lifting.sites[term]
        return site.store(site.function(name), values)

    def values_of(self, solution: Any) -> Array:
        if isinstance(solution, PETSc.Vec):
            return solution.array_r.copy()
        function = firedrake.Function(self.user.u.function_space())
        whole = ufl.as_ufl(solution).ufl_shape == function.ufl_shape
        part = function if whole else function.subfunctions[min(self.lifting.fields)]
        part.interpolate(solution)
        return values_of(function)

    def describe(self) -> list[str]:
        degrees = [site.rule["quadrature_degree"] for site in self.lifting.sites]
        return describe(self.lifting.structure, self._names(), degrees, self.lifting.guarded)

    def laws(self) -> list[str]:
        """Return the viscosity of each term, with the parts that it names."""
        return [", ".join(law[1:]) for law in laws_of(self.lifting.structure, self._names())]

    def _names(self) -> dict[Any, str]:
        self.binding.refresh()
        names = names_of(self.binding.functions(), [self.user.u])
        return {self.binding.translate(expr): name for expr, name in names.items()}
