"""What lasts between the solves of a Firedrake solver."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import firedrake as fd
import ufl
from petsc4py import PETSc

from ...core.problem import Field, Outline, Posed
from ...core.stage import Stage
from ...forms.naming import names_of
from ...numerics import Array
from ..lifted.frontend import Analyse, LiftedFrontEnd
from .assembly import Assembly
from .context import UserContext
from .problem import FiredrakeProblem
from .quadrature import FiredrakeLifting
from .space import lagrange_degree
from .vectors import values_of


class FiredrakeFrontEnd(LiftedFrontEnd):
    """The lifted forms are evaluated by Firedrake's own callbacks."""

    user: UserContext
    lifting: FiredrakeLifting

    def __init__(self, assembly: Assembly, again: Analyse, balance: bool) -> None:
        super().__init__(assembly.user, assembly.filling, again, balance)
        self.assembly, self.forms = assembly, object()

    def is_ready(self) -> bool:
        """Tell whether the analysis holds for the present data, and no other solve is using it."""
        return not self.lifting.is_busy and self.user.has_same_symmetries()

    def outline(self) -> Outline:
        space = self.user.u.function_space()
        return Outline(
            space.dim(),
            self.lifting.mesh.topological_dimension,
            lagrange_degree(space[0]),
            self.lifting.components,
            self.assembly.traits if self.lifting.is_diffusive else None,
            self.user.has_one_matrix,
            self.lifting.section,
        )

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        self.assembly.store_in_blocks(snes, wanted)

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> Posed:
        stage = Stage.plain(snes, x)
        problem = FiredrakeProblem(self.assembly, stage, lambda: nullcontext(snes), self.balance)
        return problem.posed(stage.guess)

    @contextmanager
    def between_solves(self, snes: PETSc.SNES) -> Iterator[PETSc.Vec]:
        fd.dmhooks.push_appctx(snes.getDM(), self.user.native)
        try:
            with super().between_solves(snes) as x:
                yield x
        finally:
            fd.dmhooks.pop_appctx(snes.getDM(), self.user.native)

    def field(self, values: Array, term: int, name: str) -> fd.Function:
        quad = self.lifting.quads[term]
        return quad.store(quad.function(name), values)

    def values_of(self, solution: Field) -> Array:
        if isinstance(solution, PETSc.Vec):
            return solution.array_r.copy()
        function = fd.Function(self.user.u.function_space())
        whole = ufl.as_ufl(solution).ufl_shape == function.ufl_shape
        part = function if whole else function.subfunctions[min(self.lifting.fields)]
        part.interpolate(solution)
        return values_of(function)

    def _names(self) -> dict[ufl.classes.Expr, str]:
        (binding := self.assembly.binding).refresh()
        names = names_of(binding.functions(), [self.user.u])
        return {binding.translate(expr): name for expr, name in names.items()}
