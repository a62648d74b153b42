"""What lasts between the solves of a DOLFINx problem."""

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ...core.problem import Field, Outline, Posed
from ...core.stage import Stage
from ...forms.naming import names_of
from ...numerics import Array
from ...petsc import native
from ..lifted.frontend import Analyse, LiftedFrontEnd
from ..opaque import RateProblem
from .matrices import Assembly
from .problem import DolfinxProblem
from .quadrature import DolfinxLifting
from .space import lagrange_degree
from .timestep import Rate, mass_of
from .user import UserProblem


class DolfinxFrontEnd(LiftedFrontEnd):
    """The problem keeps its matrix of the `kind` that the user gave it."""

    user: UserProblem
    lifting: DolfinxLifting

    def __init__(
        self,
        assembly: Assembly,
        rate: Rate | None,
        again: Analyse,
        balance: bool,
        has_one_matrix: bool,
    ) -> None:
        super().__init__(assembly.user, assembly.filling, again, balance)
        self._assembly, self._rate, self._has_one_matrix = assembly, rate, has_one_matrix

    def outline(self) -> Outline:
        user = self.user
        return Outline(
            int(user.mesh.comm.allreduce(user.ends[-1])),
            user.mesh.topology.dim,
            lagrange_degree(user.fields[0].space),
            tuple(self.lifting.structure.field_sizes),
            self.lifting.traits if self.lifting.is_diffusive else None,
            self._has_one_matrix,
            self.lifting.section,
        )

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> Posed:
        stage = Stage.of(snes, x)
        if not stage.weight:
            return RateProblem(stage, mass_of(self._rate, self.user)).posed()
        if self._rate and native.type_of_ts(snes) != "python":  # AuxFlowTS's problem is steady
            self._rate.read(self.user, stage)
        return DolfinxProblem(self._assembly, stage, self.balance).posed(stage.guess)

    def field(self, values: Array, term: int, name: str) -> fem.Function:
        quad = self.lifting.quads[term]
        function = quad.store(quad.function(name), values)
        function.x.scatter_reverse(la.InsertMode.add)  # a rank may integrate over another's facet
        function.x.scatter_forward()
        return function

    def values_of(self, solution: Field) -> Array:
        user = self.user
        if isinstance(solution, PETSc.Vec):
            return solution.array_r.copy()
        parts = solution if isinstance(solution, list | tuple) else [solution]
        if [getattr(part, "function_space", None) for part in parts] == user.spaces:
            return user.gathered([part.x.array for part in parts])
        result, (space, rows) = np.zeros(user.ends[-1]), user.fields[min(self.lifting.fields)]
        function, points = fem.Function(space), space.element.interpolation_points
        options = user.given.options()
        expression = fem.Expression(ufl.as_ufl(solution), points, space.mesh.comm, **options)
        function.interpolate(expression)
        result[rows] = function.x.array[: rows.size]
        return result

    def _names(self) -> dict[ufl.classes.Expr, str]:
        lifting, user = self.lifting, self.user
        lifting.layout.refresh(user)
        names = names_of([a for a in user.data if isinstance(a, fem.Function)], user.unknowns)
        return {
            lifting.blocks.symbolic(lifting.layout.translate(user, expr)): name
            for expr, name in names.items()
        }
