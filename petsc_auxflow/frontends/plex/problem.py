"""The `Problem` of one solve on a DMPlex."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...core.problem import Problem
from ...core.stage import Stage, noise
from ...core.state import State
from ...core.step import Complement, Linearisation
from ...forms.traits import Traits
from ...linear.multigrid.mass import MASS
from ...linear.operators import times
from ...numerics import HALF_DIGITS, SUMMED, Array, Mask, inner, joined
from ...numerics.pointlaw import PointLaw
from ...numerics.points import Points
from ...petsc.composition import coarsen_by_products
from ...petsc.runtime import as_vec, event, lent
from ..products import traits_by_products
from .detect import BEYOND
from .jacobian import matrices_of
from .model import Beliefs
from .points import Arguments, Role, hooked
from .space import DM
from .stokes import constraint_weights
from .terms import Sighting, Term


class Evaluation(NamedTuple):
    """The user's residual, with or without the viscous terms, and what it has shown of those."""

    x: Array
    role: Role
    f: Array
    records: list[Arguments]

    @classmethod
    def of(cls, stage: Stage, terms: list[Term], x: Array, role: Role) -> "Evaluation":
        """Run the user's callback."""
        records = [Arguments(term.law, stage.snes.getDM().getDimension()) for term in terms]
        try:
            with hooked([t.flux_hook(role, r) for t, r in zip(terms, records, strict=True)]):
                return cls(x, role, stage.residual(x), records)
        finally:
            for record in records:
                record.close()


class _Affine(NamedTuple):
    """The terms that are not lifted, at some x."""

    x: Array
    f: Array
    matrix: PETSc.Mat


class PlexProblem(Problem):
    """Its vectors have no Dirichlet rows."""

    def __init__(self, stage: Stage, model: Beliefs, guess: Evaluation) -> None:
        """`guess` is the last that the user's callback has made."""
        super().__init__(stage)
        self.model, self._terms, self._last = model, model.terms, guess
        self.terms, self.lifted, self.fixed = len(model.terms), model.lifted, model.lifted & False
        counts = {t.field: len(model.fields.components[t.field]) for t in model.terms}
        self.fields = model.fields.split({field: [[*range(n)]] for field, n in counts.items()})
        self._weights = np.concatenate([term.weights for term in model.terms])
        self._affine: _Affine | None = None
        self._readings = self._read(guess)
        self._points = self._points_of(self._readings)

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        """Those that nothing has belied. The user's hooks may change any data."""
        return self.model.traits if self.is_passive else Traits()

    @property
    def sign(self) -> float:
        return self._terms[0].sign

    @cached_property
    def row_signs(self) -> Array:
        signs, whole = {term.field: term.sign for term in self._terms}, self.model.fields
        return whole.spread(np.array([signs.get(i, 1.0) for i in range(len(whole.components))]))

    @property
    def multipliers(self) -> Mask:
        return self.model.multipliers

    @property
    def extents(self) -> list[float]:
        return [term.extent for term in self._terms]

    def residual(self, x: Array) -> Array:
        return self._evaluate(x, Role.OWN_FLUX).f

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        readings, points = self._readings, self._points
        if not self.traits.has_fixed_laws:
            points = self._points_of(readings := self._read(self._evaluate(x)))
        with event("AuxFlowMeasure"):
            parts = [term.tables.strain(term.factors, x, d, False) for term in self._terms]
            g = joined([a[0] + own.offset for a, own in zip(parts, readings, strict=True)])
            e, q = np.zeros_like(g) if d is None else joined([a[2] for a in parts]), inner(g, g)
            most = self.ranks.largest(*(q[s].max(initial=0) for s in points.law.slices))
        for term, square in zip(self._terms, most, strict=True):
            term.law.reach = max(term.law.reach, BEYOND * np.sqrt(np.nan_to_num(square, posinf=0)))
        return State(x, points, g, q), e

    def forces(self, flux: Array) -> Array:
        pairs = zip(self._terms, self._points.law.slices, strict=True)
        with event("AuxFlowForces"):
            return np.sum([t.sign * t.tables.forces(t.factors, flux[:, s]) for t, s in pairs], 0)

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        at = linearisation.at
        other = self._evaluate(x, Role.REST).f
        return other + self.forces(linearisation.m * (at if x is at.x else self.measure(x)[0]).g)

    def other_energy(self, x: Array) -> float:
        primal = x * self.lifted
        forces = self._evaluate(0 * x, Role.REST).f + self._evaluate(primal, Role.REST).f
        return self.sign * float(self.ranks.total(forces @ primal)[0]) / 2

    @contextmanager
    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> Iterator[Complement]:
        if assemble:
            self._assemble(linearisation)
        matrices, model = self._matrices(), self.model
        if (
            self.snes.getJacobian()[0].getType() != "mffd"
            or model.stands_alone
            or self.traits.linear
        ):
            yield Complement(matrices[0], matrices[-1], model.row_scale)
            return
        with model.action.lent(self, linearisation, model.row_scale) as action:
            yield Complement(action, matrices[0], model.row_scale)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with lent(MASS, self.model.mass), lent(DM, self.model.plex.dm):
            yield

    def floating(self, held: Mask | bool = False) -> Mask:
        return super().floating(held) & ~self.model.is_held

    def learn(self, x: Array) -> None:
        """Assemble the terms that are not lifted, and see what their matrix says of them."""
        model, seen = self.model, self._evaluate(x, Role.REST)
        with self._as_function(seen):
            self._affine = _Affine(x, seen.f, matrix := model.jacobian.remainder(self.stage, x))
        with as_vec(self.layout, 0.0) as diagonal:
            has_diagonal = model.fields.holding(matrix.getDiagonal(diagonal).array_r != 0)
        model.multipliers = model.fields.rows_of(set(np.flatnonzero(~has_diagonal))) & ~self.lifted
        product = partial(times, self, matrix)
        model.traits = traits_by_products(product, self.layout, self.lifted, self.fixed)

    def examine(self, x: Array) -> None:
        """Keep only those traits that the user's functions show at x, too."""
        model, known = self.model, self._affine
        if not self.traits.has_fixed_laws:
            return
        seen = self._evaluate(x, Role.REST if self.traits.linear else None)
        c = np.concatenate([((r.gradients @ r.law.strain.T) ** 2).sum(1) for r in seen.records])
        now, before = self._points_of(self._read(seen)).law.mu(c), self._points.law.mu(c)
        if self.ranks.any(~np.isclose(now, before, SUMMED, 0, equal_nan=True)):
            model.traits = Traits()
        elif self.traits.linear and known is None:
            self.learn(x)
        elif self.traits.linear and known:
            vectors = x - known.x, (abs(x) + abs(known.x)) * noise(self.layout)
            change, rough = (times(self, known.matrix, v) for v in vectors)
            errors = model.fields.sizes(seen.f - known.f - change)
            sizes = model.fields.sizes(abs(seen.f) + abs(known.f) + abs(rough))
            if not np.all(errors <= HALF_DIGITS * sizes):
                model.traits = Traits(apart=True)

    def _assemble(self, given: Linearisation) -> None:
        model, x, matrices = self.model, given.at.x, self._matrices()
        self.examine(x)
        remainder = self._affine.matrix if self._affine and self.traits.linear else None
        with self._as_function(
            self._evaluate(x, Role.REST if model.jacobian.is_differenced else None)
        ):
            model.jacobian.assemble(self.stage, given, len(matrices), remainder)
        if model.balance:
            model.row_scale = constraint_weights(self, matrices[0])
            with as_vec(self.layout, model.row_scale) as scale:
                for matrix in matrices:
                    matrix.diagonalScale(scale)
        if self.traits.has_energy and len(model.fields.components) == 1:
            matrices[0].setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if model.stands_alone or model.balance:
            model.mass.follow(given, self._readings, partial(times, self, matrices[0]))
        coarsen_by_products(self.ksp)

    @contextmanager
    def _as_function(self, seen: Evaluation) -> Iterator[None]:
        """A Jacobian may count on the last residual: for a TS's time derivative, or differences."""
        function = self.snes.getFunction()[0]
        own, function.array_w[:] = function.array_r.copy(), seen.f * self.stage.scale
        try:
            yield
        finally:
            function.array_w[:] = own
            if self.model.jacobian.is_differenced:
                self._last = seen._replace(x=seen.x * np.nan)

    def _matrices(self) -> list[PETSc.Mat]:
        return matrices_of(self.snes)[: 1 if self.model.stands_alone else 2]

    def _evaluate(self, x: Array, role: Role | None = None) -> Evaluation:
        """Run the user's callback, unless that has just been done. Any role shows the points."""
        last = self._last
        is_same = self.is_passive and role in (None, last.role) and np.array_equal(x, last.x)
        if self.ranks.any(not is_same):
            role = Role.OWN_FLUX if role is None else role
            self._last = Evaluation.of(self.stage, self._terms, x, role)
        return self._last

    def _read(self, seen: Evaluation) -> list[Sighting]:
        return [term.read(r, seen.x) for term, r in zip(self._terms, seen.records, strict=True)]

    def _points_of(self, readings: list[Sighting]) -> Points:
        laws = [reading.law(t.sign) for t, reading in zip(self._terms, readings, strict=True)]
        law = PointLaw(laws, [term.tables.size for term in self._terms])
        return Points(self._weights, law, self.ranks)
