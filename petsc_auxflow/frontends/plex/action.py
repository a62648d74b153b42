"""The action of S under -snes_mf_operator, whose matrix need only be near the Jacobian."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ...core.problem import Problem
from ...core.step import Linearisation
from ...numerics import HALF_DIGITS, Array, inner


class Action:
    """The viscous terms are exact, and the others are differences of their residual."""

    _matrix: PETSc.Mat | None = None
    _times: Callable[[Array], Array] | None = None

    @contextmanager
    def lent(
        self, problem: Problem, given: Linearisation, rows: Array | float
    ) -> Iterator[PETSc.Mat]:
        """Lend it as a matrix, with its rows scaled. It keeps nothing of the solve afterwards."""
        at, fields, sizes = given.at, problem.fields, problem.layout.getSizes()
        inviscid = replace(given, m=0 * given.m)
        base, mu = problem.frozen_residual(at.x, inviscid), at.points.law.mu(given.c)
        speed = np.max(at.points.means(np.sqrt(given.c)) * problem.extents)
        units = np.where((units := fields.sizes(at.x)) > 0, units, speed)

        def times(d: Array) -> Array:
            if not (size := np.max(fields.sizes(d) / units)):
                return d
            h = HALF_DIGITS / size
            moved, e = problem.measure(at.x + h * d, d)
            change = 0 if given.cold or given.lagged else moved.points.law.mu(given.c) - mu
            flux = given.m * e + (given.k * inner(at.g, e) + change / h) * at.g
            others = problem.frozen_residual(moved.x, replace(inviscid, at=moved)) - base
            return rows * (problem.forces(flux) + others / h)

        if self._matrix is None:
            self._matrix = PETSc.Mat().createPython((sizes, sizes), comm=problem.layout.comm)
        self._times = times
        self._matrix.setPythonContext(self)
        self._matrix.setUp().setNullSpace(problem.snes.getJacobian()[0].getNullSpace())
        try:
            yield self._matrix
        finally:
            self._times = None
            self._matrix.setPythonContext(None)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply."""
        assert self._times is not None
        y.array_w[:] = self._times(x.array_r.copy())
