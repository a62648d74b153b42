"""One of PETSc's solvers in a SNES of its own, which passes every call on to the user's.

So their callbacks see the object that they were set on, and its lags, its right-hand side and
Eisenstat-Walker apply.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..numerics import Array
from . import limits, members, native
from .composition import intervene
from .members import Failures
from .runtime import as_vec, with_options

_ALPHA = 1e-4
"""The decrease that backtracking asks for by default. PETSc's solvers for bounds ask for none."""


class Inner:
    """Lends such a solver. Its caller may replace the callbacks of `own` before that."""

    def __init__(self, snes: PETSc.SNES, kind: str, test: Callable[..., int]) -> None:
        self._snes, self.own = snes, PETSc.SNES().create(snes.comm)
        own, (_, _, stol, max_it) = self.own, snes.getTolerances()
        own.setOptionsPrefix("auxflow_newton_")
        own.setType(kind)
        own.setFunction(self.function, snes.getFunction()[0])
        if native.has_objective(snes):
            own.setObjective(lambda _, x: snes.computeObjective(x))
        own.setUpdate(self._update)
        own.setConvergenceTest(test)
        own.setTolerances(stol=stol, max_it=max_it)
        own.setMaxFunctionEvaluations(snes.getMaxFunctionEvaluations())
        own.setMaxStepFailures(snes.getMaxStepFailures())
        own.setMaxKSPFailures(snes.getMaxKSPFailures())
        native.call("SNESSetCheckJacobianDomainError", own, native.checks_domain(snes))

    def bound(self, bounds: Sequence[Array | float], options: dict[str, str]) -> None:
        """Give a type for bounds those, the user's Jacobian, and options that only it reads."""
        own, layout = self.own, self._snes.getSolution()
        own.setJacobian(self.jacobian, *self._snes.getJacobian()[:2])
        with with_options(own.getOptionsPrefix(), options):
            own.setFromOptions()
        finite = [np.clip(a, PETSc.NINFINITY, PETSc.INFINITY) for a in bounds]
        with as_vec(layout, finite[0]) as lower, as_vec(layout, finite[1]) as upper:
            own.setSolution(layout)
            own.setVariableBounds(lower, upper)

    @contextmanager
    def lent(self, has_users_search: bool, has_users_ksp: bool) -> Iterator[PETSc.SNES]:
        """Lend it once. It is set up before it gets the user's KSP, which that would change."""
        snes, own = self._snes, self.own
        own.setUp()
        ksp, search, theirs = own.getKSP(), own.getLineSearch(), snes.getLineSearch()
        is_named = "snes_linesearch_alpha" in limits.named(snes)
        is_default = theirs.getType() == "bt" and not is_named and _alpha(theirs) == _ALPHA
        try:
            if has_users_ksp:
                own.setKSP(snes.getKSP())
                _set_dm(snes.getKSP(), own.getDM())  # which makes vectors of the free rows alone
            if has_users_search:
                own.setLineSearch(theirs)
                native.call("SNESLineSearchSetSNES", theirs, own)
            if is_default:
                native.call("SNESLineSearchBTSetAlpha", theirs, native.Real(_alpha(search)))
            yield own
        finally:
            if is_default:
                native.call("SNESLineSearchBTSetAlpha", theirs, native.Real(_ALPHA))
            members.of(snes, Failures).steps += own.getStepFailures()
            members.of(snes, Failures).linear += own.getKSPFailures()
            native.call("SNESLineSearchSetSNES", theirs, snes)
            if has_users_ksp:
                _set_dm(snes.getKSP(), snes.getDM())
            own.setKSP(ksp)
            own.setLineSearch(search)
            for each in (ksp, search, own):
                each.destroy()

    def function(self, own: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Evaluate the user's residual."""
        self._snes.computeFunction(x, f)
        pass_on_domain(self._snes, own)

    def jacobian(self, own: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        """Assemble the user's Jacobian."""
        members.of(own, Failures).jacobian_domain = assemble_jacobian(self._snes, x)
        lag = -1 if native.reuses_preconditioner(self._snes.getKSP()) else 1
        native.call("SNESSetLagPreconditioner", own, native.Int(lag))

    def _update(self, own: PETSc.SNES, iteration: int) -> None:
        self._snes.setIterationNumber(iteration)
        intervene(self._snes)


def assemble_jacobian(snes: PETSc.SNES, x: PETSc.Vec) -> bool:
    """Call the user's callback, and tell whether it has found x outside its domain on this rank."""
    snes.computeJacobian(x, *snes.getJacobian()[:2])
    failures = members.of(snes, Failures)
    is_outside, failures.jacobian_domain = failures.jacobian_domain, False
    return bool(is_outside)


def pass_on_domain(snes: PETSc.SNES, own: PETSc.SNES) -> None:
    """Tell the inner solver whether the user's last residual was outside its domain."""
    members.of(own, Failures).function_domain = members.of(snes, Failures).function_domain


def _set_dm(ksp: PETSc.KSP, dm: PETSc.DM) -> None:
    ksp.setDM(dm)
    ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)


def _alpha(search: PETSc.SNESLineSearch) -> float:
    return float(native.get("SNESLineSearchBTGetAlpha", search, native.Real))
