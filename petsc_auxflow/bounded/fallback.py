"""The fall-back within bounds: PETSc's own vinewtonrsls, on the user's callbacks.

It chooses the active sets and searches. Its reduced systems are solved at their full size, so the
user's linear solver keeps its splits, its levels and its symbolic factorisation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..iteration.secant.scheme import Secant
from ..iteration.state import Iterate, Step
from ..methods.newton import Newton, Tangent, guarded_tangent
from ..methods.polyalgorithm import Polyalgorithm
from ..numerics import Array
from ..petsc.runtime import as_vec, with_options
from .flow import BoundedFlow
from .linear import Restraint
from .scheme import BoundedSecant


class ReducedNewton(Newton):
    """One try of vinewtonrsls."""

    _flow: BoundedFlow
    _type = "vinewtonrsls"
    _solves_itself = False

    def _configure(self, inner: PETSc.SNES) -> None:
        """By default, PETSc takes an unknown within 1e-8 of its bound to be on it, in any units."""
        with with_options(inner.getOptionsPrefix(), {"snes_vi_zero_tolerance": "0"}):
            inner.setFromOptions()
        box, layout = self._flow.box, self._stage.layout
        self._bounds = [self._stage.unknown(a) for a in (box.lower, box.upper)]
        finite = [np.clip(a, PETSc.NINFINITY, PETSc.INFINITY) for a in self._bounds]
        with as_vec(layout, finite[0]) as lower, as_vec(layout, finite[1]) as upper:
            inner.setSolution(layout)
            inner.setFunction(lambda _, x, f: self._function(x, f), layout.duplicate())
            inner.setVariableBounds(lower, upper)

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        super()._function(x, f)
        f.array_w[:] = f.array_r * self._flow.box.signs

    def _iterate(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> Iterate:
        iterate, box = super()._iterate(inner, iteration, norms), self._flow.box
        unknown, (lower, upper) = inner.getSolution().array_r, self._bounds
        x = np.where(unknown <= lower, box.lower, np.where(unknown >= upper, box.upper, iterate.x))
        f = box.projected(x := box.clip(x), box.signs * iterate.f)
        return replace(iterate, x=x, f=f, fnorm=self._flow.ranks.norm(f))

    def _tangent(self) -> Tangent:
        self._reduced = _ReducedTangent(self.step_for, self._stage.layout)
        return self._reduced

    def _step(self, at: Iterate, f: Array) -> Step:
        box, linear = self._flow.box, self._flow.linear
        f, restraint = box.signs * f, Restraint(~self._reduced.is_free | box.pinned)
        if not self._is_guarded:
            return linear.solve_jacobian(at, f, restraint)
        tangent = guarded_tangent(at)
        return linear.solve(tangent, tangent.m, f, None, restraint)


class _ReducedTangent(Tangent):
    """Takes vectors of the unknowns that are not held."""

    def __init__(self, solve: Callable[[Array], Array], layout: PETSc.Vec) -> None:
        super().__init__(solve)
        self._rows = np.arange(*layout.getOwnershipRange())
        self.is_free = np.ones(self._rows.size, dtype=bool)

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, *_: object) -> PETSc.Mat:
        """Note the rows. Only the size of the result matters."""
        self.is_free, sizes = np.isin(self._rows, rows.indices), rows.getSizes()
        return PETSc.Mat().createConstantDiagonal((sizes, sizes), 1.0, matrix.comm)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """After a failed search, PETSc asks only whether this is as large as the residual."""
        self.mult(matrix, x, y)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._residual = np.zeros(self._rows.size)
        self._residual[self.is_free] = x.array_r
        y.array_w[:] = self._solve(self._residual)[self.is_free]


class BoundedPolyalgorithm(Polyalgorithm):
    """The same turns, with the methods for bounds."""

    _flow: BoundedFlow
    _newtons_kind = ReducedNewton

    def _scheme(self) -> Secant | None:
        if self._problem.terms or self._problem.is_affine:
            return BoundedSecant(self._flow, self._run.settings, self._run.guess, self._past)
        return None

    def _goes_on(self) -> bool:
        return False
