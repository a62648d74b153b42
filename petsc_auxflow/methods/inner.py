"""One of PETSc's solvers in a SNES of its own, which passes every call on to the user's.

So their callbacks see the object that they were set on, and its lags, its right-hand side and
Eisenstat-Walker apply.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..numerics import Array
from ..petsc import limits, members, native
from ..petsc.composition import intervene
from ..petsc.members import Failures
from ..petsc.runtime import as_vec, with_options

_ALPHA = 1e-4
"""The decrease that backtracking asks for by default. PETSc's solvers for bounds ask for none."""


class Inner:
    """A subclass says where the matrix comes from, and when to stop."""

    _type = "newtonls"

    def __init__(self, snes: PETSc.SNES, ksp: PETSc.KSP) -> None:
        self._snes, self._ksp = snes, ksp

    @contextmanager
    def _lent(self, has_own_search: bool, has_own_ksp: bool) -> Iterator[PETSc.SNES]:
        """Lend the solver. It is set up before it gets the user's KSP, which that would change."""
        snes, inner = self._snes, PETSc.SNES().create(self._snes.comm)
        inner.setOptionsPrefix("auxflow_newton_")
        inner.setType(self._type)
        inner.setFunction(self._function, snes.getFunction()[0])
        self._configure(inner)
        if native.has_objective(snes):
            inner.setObjective(lambda _, x: snes.computeObjective(x))
        inner.setUpdate(self._update)
        inner.setConvergenceTest(self._test)
        inner.setTolerances(stol=snes.getTolerances()[2], max_it=snes.getTolerances()[3])
        inner.setMaxFunctionEvaluations(snes.getMaxFunctionEvaluations())
        inner.setMaxStepFailures(snes.getMaxStepFailures())
        inner.setMaxKSPFailures(snes.getMaxKSPFailures())
        native.call("SNESSetCheckJacobianDomainError", inner, native.checks_domain(snes))
        inner.setUp()
        ksp, search, theirs = inner.getKSP(), inner.getLineSearch(), snes.getLineSearch()
        try:
            if has_own_ksp:
                inner.setKSP(self._ksp)
            if has_own_search:
                inner.setLineSearch(theirs)
                native.call("SNESLineSearchSetSNES", theirs, inner)
            with _alpha_of(search, theirs, "snes_linesearch_alpha" in limits.named(snes)):
                yield inner
        finally:
            members.of(snes, Failures).steps += inner.getStepFailures()
            members.of(snes, Failures).linear += inner.getKSPFailures()
            native.call("SNESLineSearchSetSNES", theirs, snes)
            inner.setKSP(ksp)
            inner.setLineSearch(search)
            for each in (ksp, search, inner):
                each.destroy()

    def _configure(self, inner: PETSc.SNES) -> None:
        native.set_up_matrices_once(self._snes)
        inner.setJacobian(self._jacobian, *self._snes.getJacobian()[:2])

    def _bound(self, inner: PETSc.SNES, bounds: list[Array], options: dict[str, str]) -> None:
        """Give the solver its bounds, and options that only a type for bounds reads."""
        with with_options(inner.getOptionsPrefix(), options):
            inner.setFromOptions()
        layout = self._snes.getSolution()
        finite = [np.clip(a, PETSc.NINFINITY, PETSc.INFINITY) for a in bounds]
        with as_vec(layout, finite[0]) as lower, as_vec(layout, finite[1]) as upper:
            inner.setSolution(layout)
            inner.setVariableBounds(lower, upper)

    def _function(self, inner: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._snes.computeFunction(x, f)
        own = members.of(self._snes, Failures)
        members.of(inner, Failures).function_domain = own.function_domain

    def _jacobian(self, inner: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, P: PETSc.Mat) -> None:
        own = members.of(self._snes, Failures)
        self._snes.computeJacobian(x, *self._snes.getJacobian()[:2])
        members.of(inner, Failures).jacobian_domain, own.jacobian_domain = (
            own.jacobian_domain,
            False,
        )
        lag = -1 if native.reuses_preconditioner(self._ksp) else 1
        native.call("SNESSetLagPreconditioner", inner, native.Int(lag))

    def _update(self, inner: PETSc.SNES, iteration: int) -> None:
        self._snes.setIterationNumber(iteration)
        intervene(self._snes)

    def _test(self, inner: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        raise NotImplementedError


@contextmanager
def _alpha_of(
    model: PETSc.SNESLineSearch, search: PETSc.SNESLineSearch, is_named: bool
) -> Iterator[None]:
    """Let a backtracking search have another's default, unless the user has chosen its own."""
    is_default = search.getType() == "bt" and not is_named and _alpha(search) == _ALPHA
    if is_default:
        native.call("SNESLineSearchBTSetAlpha", search, native.Real(_alpha(model)))
    try:
        yield
    finally:
        if is_default:
            native.call("SNESLineSearchBTSetAlpha", search, native.Real(_ALPHA))


def _alpha(search: PETSc.SNESLineSearch) -> float:
    return float(native.get("SNESLineSearchBTGetAlpha", search, native.Real))
