"""What lasts between the solves on a DMPlex."""

from collections.abc import Hashable

from petsc4py import PETSc

from ...core.problem import FrontEnd, Outline, Posed, Problem
from ...core.stage import Stage
from ...numerics import Array
from ..opaque import OpaqueFrontEnd
from ..vectors import VectorFrontEnd
from .jacobian import matrices_of
from .points import Role
from .problem import Evaluation, PlexProblem
from .space import lagrange_degree
from .stokes import add_rigid_motions, split_by_numbers
from .weakform import FluxKey, regions_of


class PlexFrontEnd(VectorFrontEnd):
    """The problem of each solve is made while the front end is chosen, and is then `ready`."""

    def __init__(
        self, problem: PlexProblem, lines: list[str], identity: Hashable, balance: bool
    ) -> None:
        self.ready: PlexProblem | None = problem
        self._is_aij = matrices_of(problem.snes)[0].getType()[3:] == "aij"
        self.model, self._lines, self.identity, self.balance = (
            problem.model,
            lines,
            identity,
            balance,
        )

    def pose(self, snes: PETSc.SNES, x: PETSc.Vec) -> Posed:
        problem, self.ready, model = self.ready, None, self.model
        model.balance = self.balance
        if snes.getKSP().getPC().getType() == "gamg" and len(model.fields.components) == 1:
            add_rigid_motions(snes.getJacobian()[1], model.plex.dm)
        if problem is None or problem.ranks.any(problem.stage.start != x.array_r):
            stage = Stage.of(snes, x)
            guess = Evaluation.of(stage, model.terms, stage.guess, Role.OWN_FLUX)
            problem = PlexProblem(stage, model, guess)
        return problem, problem.measure(problem.stage.guess)[0]

    def as_given(self, stage: Stage) -> Problem:
        self.ready = None
        return super().as_given(stage)

    def outline(self) -> Outline:
        model, dm = self.model, self.model.plex.dm
        is_first = all(term.field == 0 and term.sign > 0 for term in model.terms)
        is_free = model.plex.ranks.any(~model.lifted & ~model.multipliers)
        return Outline(
            dm.createGlobalVec().getSize(),
            model.plex.dim,
            lagrange_degree(dm, [region for region in regions_of(dm) if 0 in region.fields], 0),
            tuple(map(len, model.fields.components)),
            model.traits if is_first and not is_free else None,
            self._is_aij,
            lambda: max(term.tables.section() for term in model.terms),
        )

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        self.model.stands_alone = True
        split_by_numbers(snes.getKSP().getPC(), snes.getDM())

    def field(self, values: Array, term: int, name: str) -> PETSc.Vec:
        vector = PETSc.Vec().createWithArray(values.copy(), comm=self.model.plex.dm.comm)
        return self.like_unknown(vector, name)

    def describe(self) -> list[str]:
        lines, ranks = [], self.model.plex.ranks
        for number, term in enumerate(self.model.terms):
            size, points = term.law.flux.outputs, ranks.total(term.tables.size)[0]
            lines.append(
                f"term {number}: the flux of {term.key.name()} has a viscosity, whose strain has "
                f"{term.law.rows} of the gradient's {size} components, at {points:.0f} points"
            )
        lines += [f"not lifted, treated as Newton would: {line}" for line in self._lines]
        return [*lines, f"the last S was assembled by {self.model.jacobian.path}"]


class RateStage(OpaqueFrontEnd):
    """That of a stage of a TS which solves for the time derivative."""

    def __init__(self, others: FrontEnd | None) -> None:
        super().__init__("this stage solves for the time derivative")
        self.others = others
        """The front end of the other stages."""


class PlexUnlifted(OpaqueFrontEnd):
    """Other data may bring a law out. It looks again at new constants, and ever more seldom."""

    def __init__(self, why: str, identity: Hashable, keys: list[FluxKey], solves: int) -> None:
        super().__init__(why)
        self.identity, self.solves, self._constants = identity, solves, _constants_of(keys)

    def is_due(self, keys: list[FluxKey]) -> bool:
        """Count a solve, and tell whether to look again."""
        self.solves += 1
        return self.solves.bit_count() == 1 or _constants_of(keys) != self._constants

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> None:
        split_by_numbers(snes.getKSP().getPC(), snes.getDM())


def _constants_of(keys: list[FluxKey]) -> list[bytes]:
    return [key.region.constants().tobytes() for key in keys]
