"""How far an iterate is from the solution, field by field and in each field's own units.

One more solve with the last matrix gives ε = S⁻¹F(u), Deuflhard's simplified correction. Unlike
the norm of F, it does not mix units, materials or offsets.
"""

import numpy as np

from ..numerics import EPS, Array, Mask
from .diagnostics import law_fault, law_misfit
from .flow import Flow
from .linear import Correction
from .state import Iterate

_ROUND_OFF = 100 * EPS
"""An error below this share of a field's size, offset included, is as small as floats allow."""
_NOISE = 10
"""One random sample of round-off bounds another within this factor."""
_RESOLVED = 1e-3
"""Round-off may limit a field to this share of its variation. Beyond that it is no answer."""
_INCONSISTENT = 1e-3
"""The share of its terms by which a constraint may have no solution, as when the interpolated
inflow and outflow of an enclosed flow differ."""
_STALE = 10
"""Far from where S was made, the error that is left lies where S is too stiff by such a factor."""
_PROBES = 4
"""A random change can leave a row as it was by chance, but hardly this many times."""
_SHAKE = 4 * EPS
"""The least change that alters nearly every entry of a vector."""


class Accuracy:
    """Answers questions on the iterates of one solve."""

    def __init__(self, flow: Flow, guess: Iterate) -> None:
        self._flow, self._fields = flow, flow.problem.fields
        self._guess_sizes = self._fields.sizes(guess.x)

    def allowed(self, iterate: Iterate, share: float) -> Array:
        """Return a share of each field's variation, or its round-off if that is more."""
        sizes = np.maximum(self._fields.sizes(iterate.x), self._guess_sizes)
        return np.maximum(share * self._fields.variations(iterate.x), _ROUND_OFF * sizes)

    def has_a_settled_field(self, iterate: Iterate) -> bool:
        """Tell whether the last step hardly moved some field."""
        return bool(np.any(iterate.change <= self.allowed(iterate, _RESOLVED)))

    def is_right(self, iterate: Iterate, share: float, error: Array | None = None) -> bool:
        """Tell whether an iterate with a small residual has a small error too.

        `error` is a prediction of it, which saves the back-solve.
        """
        if error is None:
            correction = self._flow.back_solve(iterate.f)
            if not self._is_small(correction, iterate, share):
                return False
            error = self._fields.sizes(correction.d)
        sizes = np.maximum(self.allowed(iterate, share), _NOISE * error)
        return not iterate.points.law.slices or self._explains_every_row(sizes, iterate)

    def _explains_every_row(self, errors: Array, iterate: Iterate) -> bool:
        """Tell whether errors of these sizes could cause each entry of the residual.

        Where S is far stiffer than the law, ε is too small. This test needs no S.
        """
        free = ~self._flow.problem.fixed
        unexplained, sizes = free & (iterate.f != 0), self._fields.spread(errors) * free
        for seed in range(_PROBES):
            shake = sizes * np.random.default_rng(seed).uniform(-1, 1, free.size)
            change = abs(self._flow.residual_near(iterate, iterate.x + shake) - iterate.f)
            unexplained &= abs(iterate.f) > change
            if not self._flow.ranks.any(unexplained):
                return True
        return False

    def is_final(self, iterate: Iterate, share: float, energy_share: float) -> bool:
        """Tell whether an iterate is right, though its residual is not small.

        A small ε then stands alone, so the solve that gave it must be true. And as a very stiff
        S hides any error, the flux in equilibrium must be the one that the law gives.
        """
        correction = self._flow.back_solve(iterate.f)
        if not self._is_small(correction, iterate, share) or not self._is_true(correction, iterate):
            return False
        lifted = self._fields.holding(self._flow.problem.lifted)
        variations, round_off = self._fields.variations(iterate.x), self.allowed(iterate, 0)
        error = np.maximum(self._fields.sizes(correction.d), round_off)
        strained = lifted & (error < _RESOLVED * variations)
        if not strained.any() or not iterate.points.law.slices or law_fault(iterate):
            return True
        return law_misfit(iterate) <= max(energy_share, *(round_off / variations)[strained])

    def _is_small(self, correction: Correction, iterate: Iterate, share: float) -> bool:
        error = self._fields.sizes(correction.d)
        if held := self._flow.linear.held:
            moved = self._fields.sizes(iterate.x - held.linearisation.at.x)
            error *= _STALE if np.all(moved > self.allowed(iterate, _RESOLVED)) else 1
        small: Mask = error <= self.allowed(iterate, share)
        if small.all():
            return True
        # A field that is zero, or free by a constant, has nothing but noise to compare with.
        # It passes beside a field that is resolved.
        variations = self._fields.variations(iterate.x)
        resolved = error < _RESOLVED * variations
        if not resolved.any():
            return False
        signs = np.random.default_rng(1).choice([-1, 1], iterate.x.size)
        noise = self._fields.sizes(self._flow.back_solve(signs * self._noise(iterate)).d)
        return bool(np.all(small | ((error <= _NOISE * noise) & (noise < np.inf))))

    def _is_true(self, correction: Correction, iterate: Iterate) -> bool:
        """Tell whether a back-solve removed the residual, as far as that can be done."""
        ranks, sizes = self._flow.ranks, self._fields.sizes
        if ranks.norm(correction.unsolved) <= ranks.norm(correction.residual) / 2:
            return True
        allowed = _NOISE * sizes(self._noise(iterate))
        if correction.direct:
            constraints = ~self._fields.holding(self._flow.problem.lifted)
            allowed[constraints] *= _INCONSISTENT / _SHAKE
        return bool(np.all(sizes(correction.unsolved) <= allowed + sizes(correction.residual) / 2))

    def _noise(self, iterate: Iterate) -> Array:
        """Return what rounding x does to each entry of the residual."""
        shake = _SHAKE * np.random.default_rng(0).uniform(-1, 1, iterate.x.size)
        noise = self._flow.residual_near(iterate, iterate.x * (1 + shake)) - iterate.f
        return np.where(self._flow.problem.fixed, 0, abs(noise))
