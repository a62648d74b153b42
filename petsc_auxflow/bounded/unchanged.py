"""Where no law is lifted, the first turn within bounds is the user's vinewtonrsls."""

import numpy as np
from petsc4py import PETSc

from ..frontends.past import Contact
from ..frontends.protocol import Problem
from ..methods.inner import Inner
from ..methods.unchanged import Watch
from ..numerics import Array
from ..petsc import limits, members, native
from ..petsc.reasons import Reason
from .box import Box
from .given import Given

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


class Vinewtonrsls(Inner):
    """That type keeps data of its own, so it cannot run on the user's SNES as newtonls does."""

    _type = "vinewtonrsls"

    def __init__(self, problem: Problem, given: Given) -> None:
        super().__init__(problem.snes, problem.ksp)
        self._problem, self._given, self._box = problem, given, Box.of(given, problem)
        named = limits.named(self._snes)
        self._options = {key: value for key, value in named.items() if key.startswith("snes_vi_")}

    def solve(self, snes: PETSc.SNES, watch: Watch) -> None:
        """Solve, and report on the user's SNES."""
        self._watch, counts = watch, members.of(snes, members.Counts)
        self._earlier = counts.linear_its
        with self._lent(has_own_search=True, has_own_ksp=True) as inner:
            inner.solve(None, snes.getSolution())
            counts.linear_its = self._earlier + inner.getLinearSolveIterations()
            snes.setIterationNumber(inner.getIterationNumber())
            snes.setConvergedReason(inner.getConvergedReason())

    def is_in_contact(self) -> bool:
        """Tell whether the unknowns that the solver has taken to be on a bound nearly are."""
        fields, x = self._problem.fields, self._snes.getSolution().array_r
        return bool(np.all(fields.sizes(self._landed() - x) <= _HIDDEN * fields.variations(x)))

    def contact(self) -> Contact:
        """Return where the answer touches its bounds, and how hard."""
        return self._box.contact(self._landed(), self._snes.getFunction()[0].array_r)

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
        counts, has_own_test = members.of(snes, members.Counts), members.has_own_test(snes)
        counts.iter, counts.norm, counts.xnorm, counts.ynorm = iteration, fnorm, xnorm, ynorm
        counts.linear_its = self._earlier + inner.getLinearSolveIterations()
        inner.getSolutionUpdate().copy(snes.getSolutionUpdate())
        snes.logConvergenceHistory(fnorm, self._ksp.getIterationNumber() * (iteration > 0))
        # The default test for bounds looks neither at the step nor for divergence.
        snes.converged(iteration, xnorm * has_own_test, ynorm, fnorm)
        if snes.getConvergedReason() == Reason.DIVERGED_DTOL and not has_own_test:
            snes.setConvergedReason(Reason.ITERATING)
        self._watch(iteration, fnorm)
        snes.monitor(iteration, fnorm)
        return int(snes.getConvergedReason())
