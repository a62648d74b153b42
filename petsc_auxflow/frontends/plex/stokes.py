"""What our presets need on a DMPlex: splits, rigid motions, balanced rows and a pressure's mass."""

from collections.abc import Callable, Sequence
from ctypes import byref

import numpy as np
from petsc4py import PETSc

from ...core.problem import Problem
from ...core.stage import noise
from ...core.step import Linearisation
from ...linear.multigrid.entries import pattern
from ...linear.multigrid.space import values_at
from ...linear.operators import times
from ...numerics import NOT_ZERO, SLOWEST, Array, Index
from ...petsc import native
from .mesh import Element, Plex
from .terms import Sighting, Term


def split_by_numbers(pc: PETSc.PC, dm: PETSc.DM) -> None:
    """Name the splits as the preset does. The DM would give them the names of its fields."""
    if pc.getType() == "fieldsplit" and not native.has_splits(pc):
        pc.setFieldSplitIS(*((str(i), dm.createSubDM(i)[0]) for i in range(dm.getNumFields())))


def add_rigid_motions(matrix: PETSc.Mat, dm: PETSc.DM) -> None:
    """Give the matrix of a vector field its near-null space, unless the user has done so."""
    is_vector = dm.getLocalSection().getFieldComponents(0) == dm.getDimension() > 1
    if is_vector and not matrix.getNearNullSpace():
        native.call("DMPlexCreateRigidBody", dm, native.Int(0), byref(modes := native.Pointer()))
        native.call("MatSetNearNullSpace", matrix, modes)
        native.call("MatNullSpaceDestroy", byref(modes))


def constraint_weights(problem: Problem, matrix: PETSc.Mat) -> Array:
    """Return factors that give the rows of the constraints the size of typical viscous ones."""
    lifted, others = problem.lifted, problem.multipliers
    sizes = abs(times(problem, matrix, noise(matrix) * lifted))
    groups = (np.log(sizes[rows & (sizes > 0)]) for rows in (lifted, others))
    sums = problem.ranks.total(*((a.sum(), a.size) for a in groups))
    viscous, constraint = sums[:, 0] / np.maximum(sums[:, 1], 1)
    return np.where(others, np.exp(viscous - constraint), 1.0)


class SecondMass:
    """That of the second field, on the cells whose first field has a law."""

    def __init__(self, plex: Plex, terms: Sequence[Term]) -> None:
        self._plex, self._terms = plex, terms
        self._matrix: PETSc.Mat | None = None
        self._weights: list[Array] = []

    def follow(
        self, given: Linearisation, readings: list[Sighting], times: Callable[[Array], Array]
    ) -> None:
        """Take the viscosity of a new S, which a function multiplies by."""
        plex, points, self._weights = self._plex, given.at.points, []
        if len(plex.by_field) != 2 or any(
            t.key.region.fields != (0, 1) or t.field for t in self._terms
        ):
            return
        rough, (u, p) = np.random.default_rng(0).normal(size=plex.owned), np.zeros((2, plex.owned))
        u[plex.by_field[0]], p[plex.by_field[1]] = (rough[rows] for rows in plex.by_field)
        divergence, gradient = plex.ranks.total(p @ times(u), u @ times(p))
        for term, reading, part in zip(self._terms, readings, points.law.slices, strict=True):
            factor = _factor_of_pressure(reading, term.given.unknowns.shape[1])
            mu = term.sign * np.maximum(given.m[part], NOT_ZERO)
            self._weights.append(-divergence / gradient * factor**2 * term.weights / mu)

    def present(self) -> tuple[PETSc.Mat, Index] | None:
        """Be a `Mass`."""
        if not self._weights:
            return None
        plex, own = self._plex, self._plex.by_field[1]
        elements = [Element.of(term.key.region, 1) for term in self._terms]
        if self._matrix is None:
            numbers, first = np.zeros(plex.owned, int), plex.ranks.comm.exscan(own.size) or 0
            numbers[own], places = first + np.arange(own.size), []
            for term, element in zip(self._terms, elements, strict=True):
                rows = plex.rows[plex.unknowns(term.key.region, term.cells, element.places[:, 0])]
                rows = np.where(rows < 0, -1, values_at(numbers, rows.clip(0), plex.dm.comm))
                places.append(
                    [a.ravel() for a in np.broadcast_arrays(rows[..., None], rows[:, None])]
                )
            rows, columns = np.concatenate(places, axis=1)
            self._matrix = pattern(own.size, 1, rows, columns, plex.dm.comm)
        blocks = []
        for weights, (_, table, _, rule) in zip(self._weights, elements, strict=True):
            products = table[:, 0, :, None] * table[:, 0, None, :]
            blocks.append(
                (weights.reshape(-1, rule.size) @ products.reshape(rule.size, -1)).ravel()
            )
        self._matrix.setValuesCOO(np.concatenate(blocks))
        return self._matrix, np.arange(own.size)


def _factor_of_pressure(reading: Sighting, component: int) -> Array:
    """Return what multiplies p div v at each point. If the flux has no pressure, that is 1."""
    record, found = reading.record, []
    pressure, G = record.values(component), np.zeros(record.law.flux.outputs)
    own, G[record.law.probe] = pressure.copy(), SLOWEST**0.5
    for pressure[:] in (1.0, 0.0):
        found.append(record.fluxes(np.arange(own.size), G)[:, 0])
    pressure[:], factor = own, np.nan_to_num(found[0] - found[1])
    return np.where(factor == 0, 1.0, factor)
