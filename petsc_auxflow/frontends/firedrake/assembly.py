"""The lifted forms of a Firedrake solver, with its boundary conditions and callbacks."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import firedrake as fd
import ufl
from firedrake.mg.utils import get_level
from petsc4py import PETSc

from ...forms.traits import Traits
from ...numerics import Array
from ..lifted.filling import Fill, Filling
from ..once import once
from .appctx import LiftedAppctx
from .context import Forms, LiftedContext, UserContext, assembler
from .multigrid import CellAverages, add_rigid_body_modes, inject_mean
from .quadrature import FiredrakeLifting
from .standins import Binding
from .vectors import load, values_of


class Assembly:
    """What a problem evaluates. It lasts from one solve to the next."""

    def __init__(
        self,
        user: UserContext,
        lifting: FiredrakeLifting,
        binding: Binding,
        extras: list[ufl.BaseForm],
    ) -> None:
        self.user, self.lifting, self.binding, self._extras = user, lifting, binding, extras
        self._nonlinear = [extra for extra in extras if user.u in extra.coefficients()]
        is_plain = user.has_plain_rows and not self._nonlinear
        self.traits = lifting.traits if is_plain else Traits(weak=lifting.traits.weak)
        self.appctx = LiftedAppctx(
            user.appctx,
            lambda value: lifting.safe_at_rest(binding.translate(user.restricted(value))),
            {"auxflow_lifting": lifting},
        )
        self._has_modes, self._unseen = False, ufl.Form([])
        self.filling = Filling(lifting)

    def note_derived_data(self) -> None:
        """Allow for data that a callback derives from the unknown, as far as the user's J does."""
        if "made context" not in vars(self) and self.user.jacobians:
            given, own = map(self.lifting.local_part, self.binding.translate(self.user.jacobians))
            self._unseen = given - own if not own.empty() else given
            self.traits = Traits(weak=self.traits.weak)

    @once
    def context(self) -> LiftedContext:
        """Return the twin of the user's context. Where nothing is lifted, it is seldom needed."""
        user, lifting, binding = self.user, self.lifting, self.binding
        residual = lifting.on_subset(lifting.residual)
        if get_level(lifting.mesh)[0] is not None:  # Firedrake 2026.4 coarsens u only within a form
            residual = ufl.replace(residual, {lifting.u: user.u})
        derivatives = (fd.derivative(form, user.u) for form in self._nonlinear)
        forms = Forms(
            sum(self._extras, residual),
            sum(derivatives, lifting.on_subset(lifting.complement + self._unseen)),
            lifting.preconditioner(binding.translate(user.problem.Jp)),
        )
        context = LiftedContext(user, forms, self.appctx, binding.refresh)
        for quad in lifting.quads:
            if not quad.on_cells:
                context.inject_with(quad.space.ufl_element(), inject_mean)
            elif quad.space.ufl_element().family() == "Quadrature":
                context.inject_with(quad.space.ufl_element(), CellAverages())
        return context

    def filled_by(self, fill: Fill) -> AbstractContextManager[None]:
        """Have Firedrake's callback try `fill`, if the lifting's remainder is all that it lacks."""
        if self.user.has_plain_rows and not self._nonlinear and self._unseen.empty():
            return self.context().filled_by(fill, self.lifting.on_subset(self.lifting.remainder))
        return nullcontext()

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        """As a front end does."""
        has_nodes = self.user.u.function_space()[0].block_size > 1
        if self.user.store_in_blocks(snes, wanted and has_nodes):
            vars(self).pop("made context", None)
            self._has_modes = False

    def supply_modes(self) -> None:
        """Give the matrix its rigid-body modes, once."""
        if not self._has_modes:
            add_rigid_body_modes(self.context().matrices[1], self.lifting.u, self.lifting.fields)
            self._has_modes = True

    def other_forces(self, x: Array) -> Array | float:
        """Assemble the terms that are not lifted, with no boundary conditions."""
        if (assemble := self._other_assembler()) is None:
            return 0.0
        load(self.user.u, x)
        self.binding.refresh()
        return values_of(assemble())

    @once
    def _other_assembler(self) -> Callable[[], fd.Cofunction] | None:
        rest = self.lifting.rest
        forms = [*([] if rest.empty() else [self.lifting.on_subset(rest)]), *self._extras]
        return assembler(sum(forms), self.user.problem.form_compiler_parameters) if forms else None
