"""PETSc's vinewtonssls, on the user's callbacks."""

from functools import partial

from petsc4py import PETSc

from ...core.state import Iterate
from ...linear.breakdown import failure_of_newton
from ...linear.restraint import copies_of
from ...petsc import factors
from ...petsc.composition import use_forms
from ...petsc.inner import Inner
from ...petsc.limits import SNES_RTOL
from ...petsc.reasons import Reason
from ...petsc.runtime import as_vec
from ..flow import Flow


class Semismooth:
    """Its iterates only come near the bounds. So all of it is one step, for another to finish."""

    name, first = "vinewtonssls", None

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def step(self, iterate: Iterate, state: None) -> tuple[Iterate, None]:
        """Go to where PETSc's test passes, and onto the bounds that the unknowns head for."""
        flow, snes, stage = self._flow, self._flow.problem.snes, self._flow.problem.stage
        use_forms(snes.getKSP(), None)
        flow.linear.kept, norms = None, list[float]()

        def test(own: PETSc.SNES, steps: int, sizes: tuple[float, float, float]) -> int:
            norms.append(sizes[2])
            is_small = sizes[2] <= SNES_RTOL * norms[0] or sizes[1] < SNES_RTOL * sizes[0]
            return Reason.CONVERGED_FNORM_RELATIVE * bool(steps and is_small)

        inner, x = Inner(snes, "vinewtonssls", test), stage.layout
        inner.own.setTolerances(max_it=(snes.getTolerances()[3] - snes.getIterationNumber()) // 2)
        inner.bound([stage.unknown(a) for a in (flow.box.lower, flow.box.upper)], {})
        inner.own.setJacobian(partial(self._jacobian, inner))
        with as_vec(snes.getFunction()[0], 0.0) as f:
            inner.own.setFunction(partial(self._function, inner), f)
            with inner.lent(has_users_search=False, has_users_ksp=True) as own:
                factors.with_workspace(snes.getKSP(), lambda: own.solve(None, x))
                reason, steps = own.getConvergedReason(), own.getIterationNumber()
            push = f.array_r * flow.box.signs
        flow.linear.tally.solves += steps
        if reason < 0:
            raise failure_of_newton(snes.getKSP(), reason, steps)
        landed = flow.box.landed(stage.state(x.array_r), push, abs(push))
        return flow.evaluate(landed, iterate.floored(None)).told(method="semismooth"), None

    def _function(self, inner: Inner, own: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        inner.function(own, x, f)
        f.array_w[:] = f.array_r * self._flow.box.signs

    def _jacobian(self, inner: Inner, own: PETSc.SNES, x: PETSc.Vec, *given: PETSc.Mat) -> None:
        """That solver scales the rows and adds to the diagonal, so it gets copies."""
        inner.jacobian(own, x, *given)
        A, P = copies_of(*self._flow.problem.snes.getJacobian()[:2])
        with as_vec(x, self._flow.box.signs) as signs:
            for copy in (A,) if P == A else (A, P):
                copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                copy.diagonalScale(signs)
        own.setJacobian(partial(self._jacobian, inner), A, P)
