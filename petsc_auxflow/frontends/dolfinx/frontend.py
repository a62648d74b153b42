"""What lasts between the solves of a NonlinearProblem: the compiled forms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...forms.describe import describe
from ...forms.naming import names_of
from ...numerics import Array
from ...options import Settings
from ..outline import Outline
from ..protocol import FrontEnd, Problem, State, Unsampled
from ..stage import Stage
from .blocks import parts_of
from .mass import PressureMass
from .problem import DolfinxProblem
from .site import DolfinxLifting
from .space import lagrange_degree
from .splits import Splits

Assembler = Callable[[], Array]


class DolfinxFrontEnd:
    """A lifted form, compiled for the matrices of its problem."""

    has_own_forms = False

    def __init__(self, lifting: DolfinxLifting, *, balance: bool) -> None:
        self.lifting, self.user, self.balance = lifting, lifting.user, balance
        user = lifting.user
        if user.preconditioner is not None and user.compiled_preconditioner is None:
            raise AuxFlowError("attach: there is a preconditioner, but the problem has no P.")
        self.splits, self.mass = Splits(user, lifting.fields), PressureMass(lifting)
        self.subdomains: PETSc.Mat | None = None

    @cached_property
    def residual(self) -> Assembler:
        """Assembles the residual with a given viscosity."""
        return self.lifting.blocks.vector(self.lifting.residual)

    @cached_property
    def complement(self) -> Any:
        """The compiled blocks of S."""
        return self.lifting.blocks.matrix(self.lifting.complement, "jacobian")

    @cached_property
    def preconditioner(self) -> Any:
        """Those of the problem's P, if it has one."""
        if self.user.preconditioner is None:
            return self.user.compiled_preconditioner
        blocks = self.lifting.blocks
        form = self.lifting.preconditioner(blocks.joined(self.user.preconditioner, 2))
        return blocks.matrix(form, "preconditioner")

    @cached_property
    def forces(self) -> Assembler:
        """Assembles the viscous terms with a given flux."""
        return self.lifting.blocks.vector(self.lifting.forces)

    @cached_property
    def other_forces(self) -> Assembler:
        """Assembles the terms that are not lifted."""
        return self.lifting.blocks.vector(self.lifting.rest)

    def attached_residual(self) -> Array:
        """Assemble the form as it was attached. If it is the problem's, it has been compiled."""
        parts = parts_of(self.user, self.user.form, 1)
        forms = [fem.form(parts.get((number,))) for number in range(len(self.user.spaces))]
        return self.lifting.blocks.assembler(forms)()

    def outline(self) -> Outline:
        user = self.user
        return Outline(
            int(user.mesh.comm.allreduce(user.ends[-1])),
            user.mesh.topology.dim,
            lagrange_degree(user.fields[0].space),
            tuple(self.lifting.structure.field_sizes),
            self.lifting.traits.has_energy and self.lifting.is_diffusive,
            user.compiled_preconditioner is None,
        )

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        """The problem has its matrix of the `kind` that the user gave it."""

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> tuple[Problem, State | Unsampled]:
        stage = Stage.plain(snes, x)
        guess = self.user.with_dirichlet_values(stage.guess) if self.lifting.sites else stage.guess
        return DolfinxProblem(self, stage).posed(guess)

    def without(self, faults: dict[int, str], snes: PETSc.SNES, settings: Settings) -> FrontEnd:
        from .analysis import analyse

        return analyse(snes, settings, self.lifting.refusing(faults))

    def field(self, values: Array, term: int, name: str) -> Any:
        site = self.lifting.sites[term]
        function = site.store(site.function(name), values)
        function.x.scatter_forward()
        return function

    def like_unknown(self, values: PETSc.Vec, name: str) -> Any:
        return self.user.like_unknown(values, name)

    def values_of(self, solution: Any) -> Array:
        user = self.user
        if isinstance(solution, PETSc.Vec):
            return solution.array_r.copy()
        parts = solution if isinstance(solution, list | tuple) else [solution]
        if [getattr(part, "function_space", None) for part in parts] == user.spaces:
            return np.concatenate(
                [part.x.array[:n] for part, n in zip(parts, np.diff(user.ends), strict=True)]
            )
        result, (space, rows) = np.zeros(user.ends[-1]), user.fields[min(self.lifting.fields)]
        function, points = fem.Function(space), space.element.interpolation_points
        function.interpolate(fem.Expression(ufl.as_ufl(solution), points, space.mesh.comm))
        result[rows] = function.x.array[: rows.size]
        return result

    def describe(self) -> list[str]:
        lifting, user = self.lifting, self.user
        names = names_of([a for a in user.data if isinstance(a, fem.Function)], user.unknowns)
        names = {lifting.blocks.symbolic(expr): name for expr, name in names.items()}
        degrees = [site.rule["quadrature_degree"] for site in lifting.sites]
        return describe(lifting.structure, names, degrees, lifting.guarded)
