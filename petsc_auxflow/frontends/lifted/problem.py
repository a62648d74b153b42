"""The `Problem` of one solve of a lifted form."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...core.problem import Posed
from ...core.stage import Stage
from ...core.state import State
from ...core.step import Complement, Linearisation
from ...forms.traits import Traits
from ...numerics import NOT_ZERO, Array, Mask, inner, joined
from ...numerics.fields import Fields
from ...numerics.pointlaw import PointLaw
from ...numerics.points import Points
from ...numerics.pointwise import taken
from ...petsc.runtime import event
from .check import faults_of
from .filling import Fill, Filling
from .host import Host, Hosted
from .quadrature import Samples
from .scaling import Weights, is_iterative, wants_positive, weights_for

_PROBED_C, _PROBED_POINTS = (1e-30, 1e-6, 1.0, 1e6, 1e30), 64
"""A law's sign is read at a few points, and at the first c at which it is neither 0 nor NaN."""


class _Orientation(NamedTuple):
    """What the data of one solve say of each term."""

    signs: list[float]
    """That of its viscosity, which is reversed in a form written as L - a; or 0 if it has none."""
    extents: list[float]
    slices: list[slice]
    """Where its points are."""


class LiftedProblem(Hosted, ABC):
    """The residual is the SNES's. A front end assembles the lifted forms."""

    _orientation: _Orientation

    def __init__(
        self, stage: Stage, user: Host, filling: Filling, traits: Traits, balance: bool
    ) -> None:
        super().__init__(stage)
        self._adopt(user)
        self._filling, self._lifting, self._balance = filling, (lifting := filling.lifting), balance
        self.traits = traits
        self._whole = whole = Fields(user.components, stage.guess.size, self.ranks)
        """The fields as the form has them."""
        counts = [len(components) for components in whole.components]
        self.fields, self.lifted = whole.split(lifting.pools(counts)), whole.rows_of(lifting.fields)
        self.can_correct = all(quad.term.variational for quad in lifting.quads)
        self.terms, self._guess = len(lifting.quads), stage.guess
        self._spacing: float | None = None

    @abstractmethod
    def _refresh(self) -> None:
        """Give the lifted forms the present values of the user's data."""

    @abstractmethod
    def _frozen(self, linearisation: Linearisation) -> AbstractContextManager[object]:
        """Make the lifted forms, with a linearisation's coefficients, the ones in force."""

    def _move_to(self, x: Array) -> None:
        """Give the lifted forms the state x, and the data that go with it."""
        self.show(x)
        self._refresh()

    @abstractmethod
    def _load_increment(self, d: Array | float) -> None:
        """Set δu."""

    @abstractmethod
    def _viscous_forces(self) -> Array:
        """Assemble the lifting's `forces`."""

    @abstractmethod
    def _other_forces(self, x: Array) -> Array | float:
        """Assemble the terms that are not lifted, with no boundary conditions."""

    @abstractmethod
    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the complement and its preconditioning matrix."""

    @abstractmethod
    def _assemble(self, x: Array, diagonal: float, fill: Fill) -> None:
        """Assemble those, with a value on the diagonal of the Dirichlet rows. Try `fill` first."""

    def posed(self, guess: Array, own: Array | None = None) -> Posed:
        """Return the problem and its guess, which is sampled now if the model needs a check."""
        self._guess = guess
        if self._lifting.checked_signs is not None and self.is_passive:
            return self, State.unmeasured(guess, own)
        return self, replace(self.measure(guess)[0], own=own)

    @property
    def sign(self) -> float:
        return next(iter(self._signs), 1.0)

    @cached_property
    def row_signs(self) -> Array:
        signs = dict(reversed([*zip(self._fields_of_terms(), self._signs, strict=True)]))
        count = len(self._whole.components)
        return self._whole.spread(np.array([signs.get(field, 1.0) for field in range(count)]))

    @cached_property
    def multipliers(self) -> Mask:
        return self._whole.rows_of(self._lifting.multipliers)

    def _fields_of_terms(self) -> list[int]:
        """Return the equation that each term is in, which need not be that of its strain."""
        structure = self._lifting.structure
        return [min(structure.field_of(test) for test, _ in term.flux) for term in structure.terms]

    @property
    def extents(self) -> list[float]:
        return self._orientation.extents

    @property
    def _signs(self) -> list[float]:
        return [sign or 1.0 for sign in self._orientation.signs]

    def _orient(self, samples: list[Samples]) -> None:
        """Read the signs and the extents from the first sample of this solve."""
        local, quads = [], self._lifting.quads
        for quad, (weights, *_, law) in zip(quads, samples, strict=True):
            quad.visit(weights.size, self._lifting.wants_kernels)
            some = np.arange(0, weights.size, 1 + weights.size // _PROBED_POINTS)
            probed = taken(law, np.tile(some, len(_PROBED_C)))
            signs = np.sign(probed.mu(np.repeat(_PROBED_C, some.size)))
            local.append([weights.sum(), *np.nansum(signs.reshape(len(_PROBED_C), -1), axis=1)])
        totals, ends = self.ranks.total(*local), [0, *accumulate(s.weights.size for s in samples)]
        self._orientation = _Orientation(
            [float(np.sign(next(filter(None, row[1:]), 0))) for row in totals],
            [quad.extent(row[0]) for quad, row in zip(quads, totals, strict=True)],
            [slice(*pair) for pair in pairwise(ends)],
        )
        if self._lifting.checked_signs != self._orientation.signs:
            self._lifting.checked_signs = None

    @property
    def is_checked(self) -> bool:
        return self._lifting.checked_signs is not None or not self._lifting.quads

    def check(self, guess: Array, f: Array, x: Array) -> dict[int, str]:
        fields, signs = self._fields_of_terms(), self._orientation.signs
        faults = faults_of(self, self._whole, list(zip(fields, signs, strict=True)), guess, f, x)
        self._lifting.checked_signs = signs if faults == {} else None
        return faults or {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self._lifting.is_busy = True
        try:
            with super().in_use():
                yield
        finally:
            self._lifting.is_busy = False

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        samples = self._sample(x, d)
        if not hasattr(self, "_orientation"):
            self._orient(samples)
        return self._state(x, samples)

    def forces(self, flux: Array) -> Array:
        with event("AuxFlowForces"):
            quads, total = self._lifting.quads, np.zeros(self.fixed.size)
            for quad, term, sign in zip(quads, self._orientation.slices, self._signs, strict=True):
                if quad.cells:
                    total += sign * quad.cells.forces(quad.factors, flux[:, term])
                else:
                    quad.load_stress(flux[:, term] if sign > 0 else -flux[:, term])
            total += 0 if all(quad.cells for quad in quads) else self._viscous_forces()
            return np.where(self.fixed, 0, total)

    def _sample(self, x: Array, d: Array | None) -> list[Samples]:
        if not self._lifting.quads:
            return []
        with event("AuxFlowMeasure"):
            self._move_to(x)
            load = partial(self._load_increment, 0.0 if d is None else d)
            return [quad.sample(x, d, load) for quad in self._lifting.quads]

    def _state(self, x: Array, samples: list[Samples]) -> tuple[State, Array]:
        laws = [s.law._replace(sign=sign) for s, sign in zip(samples, self._signs, strict=True)]
        weights = joined([s.weights[None] for s in samples])
        q = joined([s.q[None] for s in samples])
        g, e = joined([s.g for s in samples]), joined([s.e for s in samples])
        law = PointLaw(laws, [s.q.size for s in samples], [q.kernels for q in self._lifting.quads])
        return State(x, Points(weights[0], law, self.ranks), g, q[0]), e

    @contextmanager
    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> Iterator[Complement]:
        pc, lifting, matrices = self.ksp.getPC(), self._lifting, self._matrices()
        weights, diagonal = Weights(), 1.0
        if not hasattr(self, "_orientation"):  # the last solve's matrix is wanted before any point
            self.measure(self._guess)
        if is_iterative(pc):
            self._spacing = self._spacing or self._measure_spacing()
            weights = weights_for(lifting, linearisation, self.lifted, self._spacing)
            diagonal = self.sign * weights.dirichlet
        is_assembled = all(matrix.getType() != "python" for matrix in matrices)
        sign = self.sign if is_assembled and wants_positive(pc) else 1.0
        with self._frozen(linearisation):
            lifting.assign(lifting.row_scale, weights.constraints)
            self._move_to(linearisation.at.x)
            if assemble:
                rows = np.where(self.fixed, diagonal, np.where(self.lifted, 1, weights.constraints))
                given = self.layout, self.fixed, rows, linearisation, self._signs
                self._assemble(linearisation.at.x, diagonal, partial(self._filling.fill, *given))
                for matrix in {m.handle: m for m in matrices if sign < 0}.values():
                    matrix.scale(sign)
            constraints = ~self.lifted & ~self.fixed
            yield Complement(*matrices, sign * np.where(constraints, weights.constraints, 1.0))

    def _measure_spacing(self) -> float:
        """Return the least distance over which the lifted fields can vary in a typical cell.

        A rough δu has that ratio to its strain, so on flat cells it follows the short edges.
        """
        quads = self._lifting.viscous_quads
        if not (self._balance and quads):
            return 0.0
        rough = (
            np.random.default_rng(0).choice(np.array([-1.0, 1.0]), self.lifted.size) * self.lifted
        )
        sample = self._sample(self._guess, rough)[self._lifting.quads.index(quads[0])]
        weights = sample.weights * ((squares := inner(sample.e, sample.e)) > 0)
        logarithm, volume = self.ranks.total(weights @ np.log(squares + NOT_ZERO), weights.sum())
        return float(np.exp(-logarithm / volume / 2)) if volume else 0.0

    def other_energy(self, x: Array) -> float:
        # The other terms are affine, so their mean between 0 and x gives their work exactly.
        primal, other_forces = x * self.lifted, self._other_forces
        forces = (other_forces(np.zeros_like(x)) + other_forces(primal)) / 2
        if b := self.snes.getRhs():
            forces = forces - b.array_r
        self.show(x)
        return self.sign * float(self.ranks.total(np.sum(forces * primal))[0])
