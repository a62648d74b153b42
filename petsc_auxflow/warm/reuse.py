"""What the matrix that is kept can still do, and at what price."""

import numpy as np

from ..iteration.flow import Flow
from ..iteration.linear.effort import ASSEMBLY, FILL, KeptMatrix
from ..iteration.linear.solver import Correction
from ..numerics import Array
from ..petsc import native
from ..petsc.runtime import as_vec

AFTER_MATRIX = 3
"""The steps that a solve still needs after a new matrix, and the most that polish a solution."""
_POINTWISE = 14
"""A corrector's work on one strain value takes as long as a back-solve's on so many entries."""
_MOST_COSTS = 100
"""Over so many solves, the price of a matrix adds nothing to speak of to the mean."""


class Reuse:
    """Prices the steps that the kept matrix can serve, and solves for the cheapest."""

    def __init__(self, flow: Flow) -> None:
        self._linear, self._problem = flow.linear, flow.problem

    def has_matrix(self) -> bool:
        """Tell whether one is kept that the method has made itself, and not the fall-back."""
        kept = self._linear.kept
        return bool(kept and kept.linearisation and native.has_operators(kept.ksp.getPC()))

    def still_pays(self) -> bool:
        """Keep the last solve's matrix while a solve costs less than the mean since it was made."""
        if not (self.has_matrix() and self._linear.is_cheap and (costs := self._kept.costs)):
            return False
        reused = costs[1:] or costs  # the solve that made the matrix says nothing of a trend
        expected = 2 * reused[-1] - reused[-2:][0]
        if self._kept.is_from_cold:  # made far from the solution, it is no measure of a new one
            costs = tuple(min(cost, AFTER_MATRIX + age) for age, cost in enumerate(costs))
        return expected <= (self.price() + sum(costs)) / len(costs)

    def left_over(self, is_cold: bool) -> KeptMatrix | None:
        """Return the matrix for the next solve, with what this one has cost since it was made."""
        kept, spent = self._linear.kept, self._linear.tally.back_solves - self._linear.earlier
        if kept and not kept.costs:
            kept = kept._replace(is_from_cold=is_cold)
        return kept and kept._replace(costs=(*kept.costs, spent)[-_MOST_COSTS:])

    def price(self) -> float:
        """Return the number of quasi-Newton steps that cost as much as a new matrix."""
        return self._kept.factor_cost + ASSEMBLY + self._pointwise()

    def correctors(self) -> float:
        """Return the number of correctors that do, with their work at the points."""
        return self._kept.factor_cost / (1 + self._pointwise())

    def solve(self, residual: Array, needed: float) -> Correction:
        """Back-solve for a quasi-Newton step, which need leave no less than a share."""
        linear, layout = self._linear, self._problem.stage.layout
        matrix, _, row_scale = self._kept.complement
        if not linear.is_exact or matrix.getType() == "python":
            return linear.back_solve(residual, linear.tolerance(needed=needed))
        linear.tally.back_solves += 1
        with as_vec(layout, -residual * row_scale) as rhs, as_vec(layout, 0.0) as solution:
            if constants := matrix.getTransposeNullSpace():
                constants.remove(rhs)
            self._kept.ksp.getPC().apply(rhs, solution)  # a Krylov method would do so twice
            if constants := matrix.getNullSpace():
                constants.remove(solution)
            return Correction(np.array(solution.array_r), np.zeros_like(residual))

    @property
    def _kept(self) -> KeptMatrix:
        assert self._linear.kept is not None
        return self._linear.kept

    def _pointwise(self) -> float:
        """Return the back-solves that cost as much as a corrector's work at the points."""
        kept = self._kept
        if not kept.linearisation or kept.factor_cost <= ASSEMBLY:
            return 0.0
        entries = (kept.factor_cost - ASSEMBLY) * FILL * self._problem.stage.layout.getSize()
        (values,) = self._problem.ranks.total(kept.linearisation.at.g.size)
        return float(_POINTWISE * values / entries)
