"""What the front ends have in common whose users know only PETSc's vectors."""

from petsc4py import PETSc

from ..core.problem import FrontEnd, Problem
from ..core.stage import Stage
from ..errors import AuxFlowError
from ..numerics import Array
from .opaque import OpaqueProblem


class VectorFrontEnd(FrontEnd):
    """A solution is a Vec."""

    def as_given(self, stage: Stage) -> Problem:
        return OpaqueProblem(stage)

    def values_of(self, solution: object) -> Array:
        if not isinstance(solution, PETSc.Vec):
            raise AuxFlowError("With plain PETSc, the reference solution must be a Vec.")
        return solution.array_r.copy()
