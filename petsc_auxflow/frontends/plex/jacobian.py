"""S in the user's own matrices: their Jacobian, with the viscous part of each g3 replaced."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from ...core.stage import Stage
from ...core.step import Linearisation
from ...numerics import TINY, Array
from ...petsc import native, storage
from ...petsc.runtime import as_vec, event
from ..tables.cells import Uncovered
from ..tables.matrix import Filler
from .points import Role, hooked
from .terms import Term


def matrices_of(snes: PETSc.SNES) -> list[PETSc.Mat]:
    """Return those that the user's Jacobian fills. The first is the operator, if that is stored."""
    A, P, _ = snes.getJacobian()
    return [P] if A == P or A.getType() == "mffd" else [A, P]


class Jacobian:
    """The kernels add the viscous terms where the matrix has slots. Elsewhere PETSc's loop does."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms, self._fillers = terms, (Filler(), Filler())
        self.path = "PETSc"
        """What has assembled the viscous terms of the last matrix."""
        self.is_differenced = False
        """Whether it takes differences of the residual, from the one that the SNES holds."""

    def remainder(self, stage: Stage, x: Array) -> PETSc.Mat:
        """Return the derivative of the terms that are not lifted, as a new matrix."""
        self._fillers[0].forget()
        self._run(stage, x, True, [{}] * len(self._terms))
        whole = matrices_of(stage.snes)[0].duplicate(copy=True)
        if not whole.getType().endswith(("seqaij", "mpiaij")):
            return whole
        native.call("MatEliminateZeros", whole, False)
        compact = whole.duplicate(copy=True)
        whole.destroy()
        return compact

    def assemble(
        self, stage: Stage, given: Linearisation, wanted: int, remainder: PETSc.Mat | None
    ) -> None:
        """Fill the first or both of the matrices. A remainder that is given does not change."""
        terms, matrices, at = self._terms, matrices_of(stage.snes)[:wanted], given.at
        k, parts = np.where(at.q > TINY, given.k, 0), at.points.law.slices
        arrays = [
            {"m": term.sign * given.m[s], "k": term.sign * k[s], "g": at.g[:, s].copy()}
            for term, s in zip(terms, parts, strict=True)
        ]
        rates = [
            {"c": np.sqrt(given.c[s]) / np.linalg.norm(term.law.strain[:, term.law.probe])}
            for term, s in zip(terms, parts, strict=True)
        ]
        run = partial(self._run, stage, at.x, given.cold or given.lagged)
        tables, free = [term.tables for term in terms], np.zeros(at.x.size, bool)
        pairs = [*zip(self._fillers, matrices, strict=False)]
        if not all(filler.fits(tables, matrix, free) for filler, matrix in pairs):
            self.path = "PETSc"
            return run([a | b for a, b in zip(arrays, rates, strict=True)])
        self.path = "slots"
        if remainder and len(matrices) == 1:
            copy: Callable[[], object] = partial(_copy, remainder, matrices[0])
            self._fillers[0].fill_others(matrices[0], copy, lasts=True)
        else:
            run(rates)
        with event("AuxFlowAssemble"):
            pieces = zip(terms, arrays, strict=True)
            blocks = [term.tables.blocks(term.factors, 1.0, **own) for term, own in pieces]
            for filler, matrix in pairs:
                filler.add(matrix, [lambda made=made: made for made in blocks])
        return None

    def _run(self, stage: Stage, x: Array, is_lagged: bool, arrays: list[dict[str, Array]]) -> None:
        """Run the user's callback. If that takes differences, their residual has no viscosity."""
        snes, pairs = stage.snes, zip(self._terms, arrays, strict=True)
        own = [[*term.jacobian_hooks(is_lagged, **given)] for term, given in pairs]
        fluxes = [term.flux_hook(Role.REST, None) for term in self._terms]
        with (
            hooked([*fluxes, *(hook for hooks in own for hook in hooks)]),
            native.without_lags(snes),
            as_vec(stage.layout, stage.unknown(x)) as state,
        ):
            snes.computeJacobian(state, *snes.getJacobian()[:2])
        for matrix in matrices_of(snes) if stage.scale * stage.weight != 1 else ():
            matrix.scale(1 / (stage.scale * stage.weight))
        for term, (_, flux), hooks in zip(self._terms, fluxes, own, strict=True):
            is_replaced = any(hook.calls for _, hook in hooks if hook.role == Role.TANGENT)
            is_differenced = flux.calls and storage.is_sparse(matrices_of(snes)[0])
            self.is_differenced |= bool(snes.comm.tompi4py().allreduce(flux.calls))
            if snes.comm.tompi4py().allreduce(
                term.tables.size and not (is_replaced or is_differenced)
            ):
                raise Uncovered("the Jacobian does not come from its g3")


def _copy(source: PETSc.Mat, target: PETSc.Mat) -> None:
    target.zeroEntries()
    target.axpy(1.0, source, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
