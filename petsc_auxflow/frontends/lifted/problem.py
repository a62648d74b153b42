"""The `Problem` of one solve of a lifted form."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from petsc4py import PETSc

from ...numerics import Array
from ...numerics.pointlaw import PointLaw
from ...numerics.points import Points
from ...runtime import event
from ...traits import Traits
from ..protocol import Complement, Linearisation, Problem, State
from ..stage import Stage
from .check import faults_of
from .host import Host, Hosted
from .lifting import Lifting
from .scaling import Weights, is_iterative, wants_positive, weights_for
from .site import Samples

_PROBED_C, _PROBED_POINTS = (1e-30, 1e-6, 1.0, 1e6, 1e30), 64
"""A law's sign is read at a few points, and at the first c at which it is neither 0 nor NaN."""


class LiftedProblem(Hosted, ABC):
    """The residual is the SNES's. A front end assembles the lifted forms."""

    def __init__(
        self, stage: Stage, user: Host, lifting: Lifting, traits: Traits, balance: bool
    ) -> None:
        super().__init__(stage)
        self._adopt(user)
        self._lifting, self._balance = lifting, balance
        self.traits, self.legacy = traits, lifting.legacy
        self.lifted = self.fields.rows_of(lifting.fields)
        self.can_correct = all(site.term.variational for site in lifting.sites)
        self._terms: list[slice] = []

    @abstractmethod
    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array: ...

    @abstractmethod
    def _frozen(self, linearisation: Linearisation) -> AbstractContextManager[object]:
        """Make the lifted forms, with a linearisation's coefficients, the ones in force."""

    def _move_to(self, x: Array) -> None:
        """Give the lifted forms the state x, and the data that go with it."""
        self.show(x)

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
    def _assemble(self, x: Array, diagonal: float) -> None:
        """Fill those, with a value on the diagonal of the Dirichlet rows."""

    def posed(self, guess: Array) -> tuple[Problem, State]:
        """Return the problem and its guess. One sample gives that, the signs and the extents."""
        samples = self._sample(guess, None)
        self._orient(samples)
        state = self._state(guess, samples)[0]
        self._terms = state.points.law.slices
        return self, state

    def _orient(self, samples: list[Samples]) -> None:
        local = []
        for weights, *_, mu in samples:
            some = slice(0, None, 1 + weights.size // _PROBED_POINTS)
            signs = (np.nansum(np.sign(mu(np.float64(c), some))) for c in _PROBED_C)
            local.append([weights.sum(), *(sign * (weights.size > 0) for sign in signs)])
        totals = self.ranks.total(*local)
        # A form may be written as L - a, with the sign of its viscosity reversed.
        self._seen_signs = [float(np.sign(next(filter(None, row[1:]), 0))) for row in totals]
        self._signs = [sign or 1.0 for sign in self._seen_signs]
        self.sign = self._signs[0] if samples else 1.0
        self.extents = [
            site.extent(row[0]) for site, row in zip(self._lifting.sites, totals, strict=True)
        ]

    @property
    def is_checked(self) -> bool:
        return self._lifting.checked_signs == self._seen_signs or not self._lifting.sites

    def check(self, guess: Array, f: Array, x: Array) -> dict[int, str]:
        structure = self._lifting.structure
        fields = (structure.field_of(term.invariant.strains[0]) for term in structure.terms)
        faults = faults_of(self, list(zip(fields, self._seen_signs, strict=True)), guess, f, x)
        self._lifting.checked_signs = self._seen_signs if faults == {} else None
        return faults or {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self._lifting.is_busy = True
        try:
            yield
        finally:
            self._lifting.is_busy = False

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        return self._state(x, self._sample(x, d))

    def forces(self, flux: Array) -> Array:
        with event("AuxFlowForces"):
            for site, term, sign in zip(self._lifting.sites, self._terms, self._signs, strict=True):
                site.load_stress(flux[:, term] if sign > 0 else -flux[:, term])
            return np.where(self.fixed, 0, self._viscous_forces())

    def _sample(self, x: Array, d: Array | None) -> list[Samples]:
        if not self._lifting.sites:
            return []
        with event("AuxFlowMeasure"):
            self._move_to(x)
            self._load_increment(0.0 if d is None else d)
            return [site.sample(d is not None) for site in self._lifting.sites]

    def _state(self, x: Array, samples: list[Samples]) -> tuple[State, Array]:
        laws = [
            s.mu if sign > 0 else lambda c, at, mu=s.mu: -mu(c, at)
            for s, sign in zip(samples, self._signs, strict=True)
        ]
        weights, q = (
            _joined([s.weights[None] for s in samples]),
            _joined([s.q[None] for s in samples]),
        )
        g, e = _joined([s.g for s in samples]), _joined([s.e for s in samples])
        law = PointLaw(laws, [s.weights.size for s in samples])
        return State(x, Points(weights[0], law, self.ranks), g, q[0]), e

    @contextmanager
    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> Iterator[Complement]:
        pc, lifting, matrices = self.ksp.getPC(), self._lifting, self._matrices()
        weights, diagonal = Weights(), 1.0
        if is_iterative(pc):
            weights = weights_for(lifting, linearisation, self.lifted, self._balance)
            diagonal = self.sign * weights.dirichlet
        is_assembled = all(matrix.getType() != "python" for matrix in matrices)
        sign = self.sign if is_assembled and wants_positive(pc) else 1.0
        with self._frozen(linearisation):
            lifting.assign(lifting.row_scale, weights.constraints)
            self._move_to(linearisation.at.x)
            if assemble:
                self._assemble(linearisation.at.x, diagonal)
                for matrix in {m.handle: m for m in matrices if sign < 0}.values():
                    matrix.scale(sign)
            constraints = ~self.lifted & ~self.fixed
            yield Complement(*matrices, sign * np.where(constraints, weights.constraints, 1.0))

    def other_energy(self, x: Array) -> float:
        # The other terms are affine, so their mean between 0 and x gives their work exactly.
        primal, other_forces = x * self.lifted, self._other_forces
        forces = (other_forces(np.zeros_like(x)) + other_forces(primal)) / 2
        if b := self.snes.getRhs():
            forces = forces - b.array_r
        self.show(x)
        return self.sign * float(self.ranks.total(np.sum(forces * primal))[0])


def _joined(tensors: list[Array]) -> Array:
    """Put the points of the terms side by side. Those with fewer components get zeros."""
    if len(tensors) == 1:
        return tensors[0]
    rows = max((len(tensor) for tensor in tensors), default=1)
    joined, start = np.zeros((rows, sum(tensor.shape[1] for tensor in tensors))), 0
    for tensor in tensors:
        joined[: len(tensor), start : start + tensor.shape[1]] = tensor
        start += tensor.shape[1]
    return joined
