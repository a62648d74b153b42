"""Where no law is lifted, the first turn within bounds is the user's vinewtonrsls."""

import numpy as np
from petsc4py import PETSc

from ..frontends.past import Contact
from ..frontends.protocol import Problem
from ..iteration.verdict.boundary import hold_boundary_values
from ..methods.inner import Inner
from ..methods.unchanged import Attempt, Newtonls, Watch
from ..numerics import Array
from ..petsc import limits, members, native
from ..petsc.members import Counts
from ..petsc.reasons import Reason
from .box import Box
from .given import GivenBounds

_ZERO = 1e-8
"""By default, that solver takes an unknown this near a bound to be on it, in any units."""
_HIDDEN = 1e-4
"""If such a gap is this share of its field's range, the units are too small for that."""
_WHOLE = ("mg", "fieldsplit", "python", "bddc")
"""These preconditioners are made for all of the unknowns."""


def suits_petscs_solvers(snes: PETSc.SNES) -> bool:
    """Tell whether the user's linear solver can work on what PETSc's solvers make of a Jacobian."""
    native.set_up_matrices_once(snes)
    kinds = (matrix.getType()[3:] for matrix in snes.getJacobian()[:2])
    is_stored = all(kind in ("aij", "dense") for kind in kinds)
    return is_stored and snes.getKSP().getPC().getType() not in _WHOLE


class Vinewtonrsls(Newtonls, Inner):
    """That type keeps data of its own, so it cannot run on the user's SNES as newtonls does."""

    _type = "vinewtonrsls"

    def __init__(self, problem: Problem, given: GivenBounds) -> None:
        super().__init__(problem)
        self._given, self._box, named = given, Box.of(given, problem), limits.named(problem.snes)
        self._options = {key: value for key, value in named.items() if key.startswith("snes_vi_")}

    def attempt(self, diagnose: Watch) -> Attempt:
        ksp, size = self._ksp, self._problem.layout.getSize()
        try:
            return super().attempt(diagnose)
        finally:
            if native.has_operators(ksp.getPC()) and ksp.getOperators()[0].getSize()[0] != size:
                ksp.reset()  # it was left with the rows that no bound holds

    def contact(self) -> Contact:
        return self._box.contact(self._landed(), self._snes.getFunction()[0].array_r)

    def _solve(self, watch: Watch) -> None:
        snes, self._watch = self._snes, watch
        self._earlier = snes.getLinearSolveIterations()
        with self._lent(has_own_search=True, has_own_ksp=True) as inner:
            inner.solve(None, snes.getSolution())
            self._report(inner)
            snes.setConvergedReason(inner.getConvergedReason())

    def _report(self, inner: PETSc.SNES) -> None:
        ours, theirs = members.of(inner, Counts), members.of(self._snes, Counts)
        theirs.iter, theirs.linear_its = ours.iter, self._earlier + ours.linear_its
        theirs.norm, theirs.xnorm, theirs.ynorm = ours.norm, ours.xnorm, ours.ynorm
        inner.getSolutionUpdate().copy(self._snes.getSolutionUpdate())

    def _unfinished(self) -> Array | None:
        """The unknowns that the solver has taken to be on a bound must nearly be, too."""
        if (onwards := hold_boundary_values(self._problem, self._given)) is not None:
            return onwards
        fields, x = self._problem.fields, self._snes.getSolution().array_r.copy()
        is_near = np.all(fields.sizes(self._landed() - x) <= _HIDDEN * fields.variations(x))
        return None if is_near else x

    def _landed(self) -> Array:
        reach = float(self._options.get("snes_vi_zero_tolerance", _ZERO))
        x, f = self._snes.getSolution(), self._snes.getFunction()[0]
        return self._box.landed(x.array_r, f.array_r, reach)

    def _configure(self, inner: PETSc.SNES) -> None:
        super()._configure(inner)
        self._bound(inner, [*self._given], self._options)

    def _test(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Do on the user's SNES what PETSc does after a step."""
        snes, (xnorm, ynorm, fnorm) = self._snes, norms
        has_own_test = members.has_own_test(snes)
        self._report(inner)
        snes.logConvergenceHistory(fnorm, self._ksp.getIterationNumber() * (iteration > 0))
        # The default test for bounds looks neither at the step nor for divergence.
        snes.converged(iteration, xnorm * has_own_test, ynorm, fnorm)
        if snes.getConvergedReason() == Reason.DIVERGED_DTOL and not has_own_test:
            snes.setConvergedReason(Reason.ITERATING)
        self._watch(iteration, fnorm)
        snes.monitor(iteration, fnorm)
        return int(snes.getConvergedReason())
