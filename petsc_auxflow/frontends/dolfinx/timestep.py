"""A DOLFINx form inside a PETSc TS, whose callbacks the user has written."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ...core.stage import Stage
from ...errors import AuxFlowError
from ...numerics import Array
from ...petsc.runtime import attached, global_rows
from ..lifted.timestep import NO_UDOT, read_rate
from .given import COMPILER_OPTIONS
from .user import UserProblem


class Rate:
    """Within one stage the time derivative is shift * u + offset, which leaves a form in u."""

    def __init__(self, user: UserProblem) -> None:
        """Rewrite the user's forms so."""
        given = user.given.udot
        self._udots: list[fem.Function] = list(given) if isinstance(given, Sequence) else [given]
        elements = [udot.ufl_element() for udot in self._udots if isinstance(udot, fem.Function)]
        if elements != [space.ufl_element() for space in user.spaces]:
            raise AuxFlowError("attach: udot must be a Function like u, or a list if u is one.")
        self._original, self._shift = user.residual, fem.Constant(user.mesh, np.float64(0))
        self._offsets = [fem.Function(V, name="offset") for V in user.spaces]
        rates = (self._shift * u + b for u, b in zip(user.unknowns, self._offsets, strict=True))
        mapping = dict(zip(self._udots, rates, strict=True))
        user.residual, user.preconditioner = (
            {place: ufl.replace(form, mapping) for place, form in parts.items()}
            for parts in (user.residual, user.preconditioner)
        )
        user.list_data()

    def read(self, user: UserProblem, stage: Stage) -> None:
        """Take the shift and the offset from what the user's callback writes to udot."""

        def written() -> Array:
            return user.gathered([udot.x.array for udot in self._udots])

        self._shift.value, offset = read_rate(stage, stage.guess, written)
        user.load(self._offsets, offset)

    def mass(self, user: UserProblem) -> PETSc.Mat:
        """Return the derivative of the form by udot, with an identity on the Dirichlet rows."""
        table = []
        for i, space in enumerate(user.spaces):
            form, zero = self._original.get((i,)), fem.Constant(space.mesh, np.float64(0))
            table.append([form and ufl.derivative(form, udot) for udot in self._udots])
            test = form.arguments()[0] if form else ufl.TestFunction(space)
            room = zero * ufl.inner(ufl.TrialFunction(self._udots[i].function_space), test)
            table[i][i] = room * ufl.dx(space.mesh) + (table[i][i] or 0)
        matrix = assemble_matrix(fem.form(table, **user.given.options()))
        matrix.assemble()
        matrix.zeroRows(global_rows(user.dirichlet_rows(), matrix))
        return matrix


def mass_of(rate: Rate | None, user: UserProblem) -> PETSc.Mat:
    """Return the matrix with which a DIRK method first solves for the time derivative."""
    if rate is None:
        raise AuxFlowError(NO_UDOT)
    return rate.mass(user)


def lent_solver(problem: fem.petsc.NonlinearProblem, snes: PETSc.SNES) -> PETSc.SNES:
    """Return the SNES of a problem that was lent to AuxFlowTS, with what was attached beside it."""
    for name in ("form", "preconditioner", *COMPILER_OPTIONS):
        if (value := attached(snes, name)) is not None:
            problem.solver.setAttr(f"auxflow_{name}", value)
    return problem.solver
