"""What lasts between the solves of a SNES that has a strain matrix attached."""

from dataclasses import replace

from petsc4py import PETSc

from ...core.problem import Problem
from ...core.stage import Stage
from ...core.state import State
from ...numerics import Array
from ...numerics.pointlaw import PointLaw, TermLaw
from ...numerics.points import Points, Ranks
from ...options import Settings
from ...petsc import native
from ..opaque import RateProblem
from ..vectors import VectorFrontEnd
from . import probes
from .complement import Product
from .inputs import Inputs
from .problem import MatrixProblem
from .terms import Terms


def is_for_another_grid(snes: PETSc.SNES) -> bool:
    """Tell whether -snes_grid_sequence has a grid at hand that the strain matrix does not fit."""
    is_sequence = native.get("SNESGetGridSequence", snes, native.Int)
    return bool(is_sequence and Inputs.of(snes).strain.getSize()[1] != snes.getSolution().getSize())


class MatrixFrontEnd(VectorFrontEnd):
    """Reads the attached objects anew for each solve, and keeps the symbolic product."""

    def __init__(self, snes: PETSc.SNES, settings: Settings) -> None:
        self._inputs, self._settings = Inputs.of(snes), settings
        self._product: Product | None = None
        self._lines: list[str] = []

    def fits(self, snes: PETSc.SNES) -> bool:
        """Tell whether the SNES still has the same strain matrix."""
        return bool(Inputs.of(snes).strain == self._inputs.strain)

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> tuple[Problem, State]:
        stage = Stage.of(snes, x)
        self._inputs = inputs = Inputs.of(snes)
        components, law = inputs.check(x), inputs.resolve_law(snes, self._settings)
        self._product = self._product or Product(inputs.strain, components, x)
        self._lines = [
            f"strain matrix: {components} components at {inputs.weights.getSize()} points",
            f"viscosity: {law}",
            *(["not lifted, treated as Newton would: other"] if inputs.other is not None else []),
        ]
        weights, fixed, guess = inputs.weights.array_r.copy(), inputs.dirichlet_rows(x), stage.guess
        if not stage.weight:
            return RateProblem(stage, inputs.free_mass(fixed)).posed()
        if inputs.dirichlet is not None:
            guess = probes.with_dirichlet_values(stage, fixed)
        point_law = PointLaw([TermLaw(law.mu)], [weights.size])
        points = Points(weights, point_law, Ranks(x.comm.tompi4py()))
        terms = Terms(stage, inputs, components, points, fixed, guess)
        if inputs.mass is not None:
            terms = replace(terms, shift=probes.shift_of(terms))
        problem = MatrixProblem(terms, law, self._product)
        return problem, problem.measure(terms.boundary)[0]

    def field(self, values: Array, term: int, name: str) -> PETSc.Vec:
        vector = self._inputs.weights.duplicate()
        vector.array_w[:] = values
        vector.setName(name)
        return vector

    def describe(self) -> list[str]:
        return self._lines
