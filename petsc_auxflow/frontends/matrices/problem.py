"""The `Problem` of a SNES that has a strain matrix attached."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...core.problem import Problem
from ...core.stage import noise
from ...core.state import State
from ...core.step import Complement, Linearisation
from ...laws import Law
from ...numerics import Array, inner
from ...numerics.fields import Fields
from ...petsc.composition import coarsen_by_products
from ...petsc.runtime import copy_null_spaces, event
from . import probes
from .complement import Product
from .terms import Terms


class MatrixProblem(Problem):
    """Its guess has the Dirichlet values, and its steps are zero there."""

    terms = 1

    def __init__(self, terms: Terms, law: Law, product: Product) -> None:
        super().__init__(terms.stage)
        self._terms, self._law, self._product = terms, law, product
        self.fixed = terms.fixed
        self.lifted = terms.divergence(noise(terms.inputs.strain)) != 0
        rows, size = np.arange(self.fixed.size), terms.layout.getBlockSize()
        kinds = [kind for kind in (self.lifted, ~self.lifted) if self.ranks.any(kind)]
        components = [[rows[kind & (rows % size == i)] for i in range(size)] for kind in kinds]
        self.fields = Fields(components, rows.size, self.ranks).split({0: [[*range(size)]]})
        self._extent = probes.extent_of(terms)
        self.traits = probes.traits_of(terms, self.lifted)

    @property
    def extents(self) -> list[float]:
        return [self._extent]

    def boundary_defect(self, f: Array) -> Array | float:
        return 0.0

    def measure(self, x: Array, d: Array | None = None) -> tuple[State, Array]:
        with event("AuxFlowMeasure"):
            g = self._terms.strain(x).T.copy()
            e = np.zeros_like(g) if d is None else self._terms.strain(d, offset=False).T.copy()
        return State(x, self._terms.points, g, inner(g, g)), e

    def forces(self, flux: Array) -> Array:
        terms = self._terms
        return np.where(self.fixed, 0, terms.divergence((terms.points.weights * flux).T))

    def frozen_residual(self, x: Array, linearisation: Linearisation) -> Array:
        terms = self._terms
        flux = (terms.points.weights * linearisation.m)[:, None] * terms.strain(x)
        return np.where(self.fixed, 0, terms.divergence(flux) + terms.remainder(x))

    @contextmanager
    def complement(
        self, linearisation: Linearisation, assemble: bool = True
    ) -> Iterator[Complement]:
        if assemble:
            self._assembled = self._assemble(linearisation)
        yield self._assembled

    def _assemble(self, linearisation: Linearisation) -> Complement:
        terms, x, g = self._terms, linearisation.at.x, linearisation.at.g
        others, w = terms.others(x), terms.points.weights
        pc, m, k = self.ksp.getPC(), w * linearisation.m, w * linearisation.k
        with event("AuxFlowProduct"):
            matrix, pmat = self._product.assemble(g.T, m, k, others, self.fixed, pc)
        if jacobian := self.snes.getJacobian()[0]:
            copy_null_spaces(jacobian, matrix)
        coarsen_by_products(self.ksp)
        return Complement(matrix, pmat, np.where(self.fixed, 0.0, 1.0))

    def other_energy(self, x: Array) -> float:
        """Return it up to a constant: the load on the Dirichlet rows cannot be seen."""
        primal = x * self.lifted
        free = primal * ~self.fixed
        force = self._terms.remainder(primal) - self._terms.others_times(x, free) / 2
        return float(self.ranks.total(force @ free)[0])

    def verify(self, x: Array, f: Array) -> None:
        probes.verify(self._terms, self.traits, self._law, x, f)
