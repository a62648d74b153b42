"""The `Problem` of one solve of a Firedrake solver."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ...numerics import Array
from ...numerics.fields import Fields
from ...numerics.pointlaw import PointLaw
from ...numerics.points import Points
from ...runtime import as_vec, event
from ..callbacks import Callbacks
from ..protocol import Complement, Linearisation, Problem, State
from ..stage import Stage, evaluate
from .context import DEFAULT_KSP_RTOL
from .site import Samples
from .vectors import load, values_of

if TYPE_CHECKING:
    from .frontend import FiredrakeFrontEnd, Lender

_PROBED_C, _PROBED_POINTS = (1e-30, 1e-6, 1.0, 1e6), 64
"""A law's sign is read at a few points, and at the first c at which it is neither 0 nor NaN."""


class FiredrakeProblem(Callbacks):
    """The residual is the SNES's. The frozen forms are evaluated by a lent one, often the same."""

    def __init__(self, front: FiredrakeFrontEnd, stage: Stage, lender: Lender) -> None:
        super().__init__(stage)
        self._front, self._user, self._lifting = front, front.user, front.lifting
        self._lender = lender
        self.traits, self.lifted, self.fixed = front.traits, front.lifted, front.user.dirichlet_rows
        self.fields = Fields(front.user.components, stage.guess.size, self.ranks)
        self._versions: list[int | bytes] = []
        self._terms: list[slice] = []
        self.default_ksp_rtol, self.legacy = DEFAULT_KSP_RTOL, front.lifting.legacy
        self.is_passive = (
            not front.user.has_callbacks and self.snes.getDM() == front.user.problem.dm
        )
        variational = all(site.term.variational for site in self._lifting.sites)
        self.can_correct = variational and front.user.has_plain_rows

    def posed(self, guess: Array) -> tuple[Problem, State]:
        """Return the problem and its guess. One sample gives that, the signs and the extents."""
        self._front.appctx.copy()  # guards its expressions, before any form needs the floors
        samples = self._sample(guess, None)
        self._orient(samples)
        self._versions = self._user.data_versions()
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
        self._signs = [float(np.sign(next(filter(None, row[1:]), 1))) for row in totals]
        self.sign = self._signs[0] if samples else 1.0
        self.extents = [
            site.extent(row[0]) for site, row in zip(self._lifting.sites, totals, strict=True)
        ]

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        return self._state(x, self._sample(x, d))

    def forces(self, flux: Array) -> Array:
        with event("AuxFlowForces"):
            for site, term, sign in zip(self._lifting.sites, self._terms, self._signs, strict=True):
                site.load_stress(flux[:, term] if sign > 0 else -flux[:, term])
            return np.where(self.fixed, 0, values_of(self._lifting.forces()))

    def _sample(self, x: Array, d: Array | None) -> list[Samples]:
        with event("AuxFlowMeasure"):
            self.show(x)
            self._front.binding.refresh()
            load(self._lifting.du, 0.0 if d is None else d)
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

    def residual(self, x: Array) -> Array:
        with self._user.evaluating_at(x):
            return super().residual(x)

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        with self._frozen(linearisation) as snes, self._user.evaluating_at(x):
            return evaluate(snes, self.layout, x)

    @contextmanager
    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> Iterator[Complement]:
        scaling, matrices = self._front.scaling, self._front.context.matrices
        with self._frozen(linearisation) as snes, as_vec(self.layout, linearisation.at.x) as x:
            scale = scaling.prepare(self.ksp.getPC(), linearisation, self.sign)
            self._lifting.row_scale.assign(scale)
            self.show(linearisation.at.x)
            self._front.binding.refresh()
            sign = self.sign if scaling.wants_positive(self.ksp.getPC()) else 1.0
            if assemble:
                snes.computeJacobian(x, *matrices)
                for matrix in {m.handle: m for m in matrices if sign < 0}.values():
                    matrix.scale(sign)
            yield Complement(*matrices, sign * np.where(scaling.constraints, scale, 1.0))

    @contextmanager
    def _frozen(self, linearisation: Linearisation) -> Iterator[PETSc.SNES]:
        with (
            self._lender() as snes,
            self._lifting.frozen(linearisation, self._signs, self.extents),
            self._front.context.installed(snes.getDM()),
        ):
            yield snes

    def has_steady_data(self) -> bool:
        return not self.ranks.any(self._user.data_versions() != self._versions)

    def boundary_defect(self, f: Array) -> Array | float:
        return f[self.fixed]

    def other_energy(self, x: Array) -> float:
        # The other terms are affine, so their mean between 0 and x gives their work exactly.
        primal, other_forces = x * self.lifted, self._front.other_forces
        forces = (other_forces(np.zeros_like(x)) + other_forces(primal)) / 2
        if b := self.snes.getRhs():
            forces = forces - b.array_r
        self.show(x)
        return self.sign * float(self.ranks.total(np.sum(forces * primal))[0])

    def show(self, x: Array) -> None:
        self._user.move_to(x, self.layout)

    def finish(self, x: Array) -> None:
        self.show(x)


def _joined(tensors: list[Array]) -> Array:
    """Put the points of the terms side by side. Those with fewer components get zeros."""
    if len(tensors) == 1:
        return tensors[0]
    rows = max((len(tensor) for tensor in tensors), default=1)
    padded = (np.pad(tensor, ((0, rows - len(tensor)), (0, 0))) for tensor in tensors)
    return np.hstack([np.empty((rows, 0)), *padded])
