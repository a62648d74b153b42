"""Whether an iterate is the solution, field by field and in each field's own units.

One more solve with the last matrix gives ε = S⁻¹F(u), Deuflhard's simplified correction. Unlike
the norm of F, it does not mix units, materials or offsets. But S is a model and the solve may be
inexact, so the user's residual has to bear the estimate out.
"""

import numpy as np

from ...core.shares import NEGLIGIBLE
from ...core.state import Iterate
from ...methods.floor import least_speed
from ...methods.flow import Flow, limit_of_mu
from ...numerics import EPS, ROUND_OFF, TINY, Array, Mask

_NOISE = 10
"""An estimate from one random sample, or with a stale matrix, is right within this factor."""
_BALANCED = 1e-6
"""The round-off of a sound solution is below this share of its loads, on any mesh that fits."""
_TRIES = 4
"""A random change can leave a row as it was, and a rough solve can miss a mode, but hardly this
many times."""


class Accuracy:
    """Answers questions on one iterate. What costs an assembly is done only if it is needed."""

    def __init__(self, flow: Flow, iterate: Iterate, guess: Iterate, wanted: Array | None) -> None:
        """After a shortcut, `wanted` is what each field's residual must have fallen to."""
        self._wanted = wanted
        self._flow, self._iterate, self._guess = flow, iterate, guess
        self._problem, self._fields, self._ranks = flow.problem, flow.problem.fields, flow.ranks
        self._is_newtons = not flow.problem.terms and flow.linear.tally.solves > 0
        """Whether ε is from the user's own Jacobian."""
        self._sizes = self._fields.sizes(iterate.x)
        self._ranges = self._fields.variations(iterate.x)
        least = least_speed(self._problem, iterate)
        creep = least and least * self._fields.holding(self._problem.lifted)
        underflow = TINY / EPS * (self._sizes > 0)  # a field that has decayed has lost its digits
        self._round_off = np.maximum(ROUND_OFF * self._sizes + underflow, creep)
        self._is_resolved = self._round_off <= NEGLIGIBLE * self._ranges
        self._known_loads: Array | None = None

    def allowed(self, share: float) -> Array:
        """Return a share of each field's range, or its round-off if that is more."""
        return np.maximum(share * self._ranges, self._round_off)

    def has_a_settled_field(self) -> bool:
        """Tell whether the last step hardly moved some field."""
        return bool(np.any(self._iterate.evidence.change <= self.allowed(NEGLIGIBLE)))

    def is_right(self, share: float, *, is_small: bool, error: Array | None = None) -> bool:
        """Tell whether the error is within a share of each field's range.

        `is_small` says that the residual passes PETSc's test, and `error` is a prediction.
        """
        f, allowed = np.where(self._problem.fixed, 0, self._iterate.f), self.allowed(share)
        if not (self._trusts_matrix(allowed) and self._has_contracted(f)):
            return False
        if error is None or not (self._flow.linear.is_direct or self._is_harmless(f, allowed)):
            if (estimate := self._estimate(share)) is None:
                return False
            error, allowed, unbalanced = estimate
            f = f - unbalanced
        # A matrix that is stiffer than the problem makes ε too small. These tests need no matrix.
        if not (self._is_newtons and is_small):
            errors, left = np.maximum(allowed, _NOISE * error), f
            for sizes, fall in self._iterate.evidence.responses:
                reach = np.min(errors / sizes, initial=_NOISE, where=sizes > 0)
                left = np.where(abs(f) <= reach * abs(fall), 0, left)
            if not self._flow.linear.tally.solves:  # the matrix is that of other data
                # The forces on n rows may add up along a chain, to n² times a rough error.
                rows = self._fields.totals(left != 0) if self._iterate.evidence.responses else 1
                errors = np.maximum(self._round_off, np.fmin(_NOISE * error, errors / rows**2))
            if self._ranks.any(self._unexplained(left, errors)):
                return False
        return self._is_balanced(f, share, is_small) or self.is_round_off(has_levels=True)

    def is_round_off(self, has_levels: bool) -> bool:
        """Tell whether the residual is round-off, and hides nothing that an estimate would show.

        It can hide the level of a stiff inclusion, or a runaway. So a field must balance its loads.
        One that is uniform or free, and no larger than its guess, need only do so on the whole.
        A Krylov method may miss a level, so `has_levels` says that something has shown them right.
        """
        fields, f = self._fields, np.where(self._problem.fixed, 0, self._iterate.f)
        if not self._is_round_off(f):
            return False
        f, loads = f * ~self._problem.multipliers, fields.totals(self._loads())
        left, net = fields.totals(abs(f)), abs(fields.totals(f * self._floating()))
        is_loose = fields.holding(self._floating()) | ~self._is_resolved
        is_balanced = np.where(loads > 0, left <= _BALANCED * loads, self._is_resolved)
        is_balanced &= is_loose | has_levels
        has_grown = self._sizes > _NOISE * fields.sizes(self._guess.x)
        is_still = is_loose & ~has_grown & ((net <= _BALANCED * loads) | (loads == 0))
        return bool(np.all(is_balanced | is_still))

    def _is_round_off(self, f: Array) -> bool:
        """Tell whether each row is zero for data that differ by round-off (Oettli, Prager)."""
        return not self._ranks.any(self._unexplained(f, self._round_off))

    def _has_contracted(self, f: Array) -> bool:
        """Tell whether each field has shown that it converges under a shortcut's matrix."""
        if self._wanted is None:
            return True
        f = np.where(self._problem.multipliers, 0, f)
        if not (slow := np.flatnonzero(self._fields.sizes(f) > self._wanted)).size:
            return True
        return self._is_round_off(np.where(self._fields.rows_of(set(slow)), f, 0))

    def _estimate(self, share: float) -> tuple[Array, Array, Array | float] | None:
        """Return ε, what it may be, and the loads that have no balance; or None if it is more."""
        allowed, d, unsolved = self.allowed(share), np.zeros_like(self._iterate.x), self._iterate.f
        for _ in range(1 if self._flow.linear.is_exact else _TRIES):
            before, (more, unsolved) = unsolved, self._flow.linear.back_solve(unsolved)
            d = self._less_null_mode(d + more, allowed)
            error = self._fields.sizes(d) * (_NOISE if self._is_far_from_matrix() else 1)
            if (failed := ~(error <= allowed)).any():
                resolved = error <= self.allowed(NEGLIGIBLE)
                allowed = np.maximum(allowed, self._least_errors(failed, resolved, share))
            if not np.all(error <= allowed):
                return None
            if self._is_harmless(unsolved, allowed):
                return error, allowed, 0.0
            if not np.any(self._fields.sizes(unsolved) < self._fields.sizes(before) / 2):
                break
        # A field that is free by a constant may have loads that do not quite add up to zero.
        unbalanced = unsolved * self._floating()
        is_excused = (
            self._flow.linear.may_be_singular()
            and self._is_harmless(unsolved - unbalanced, allowed)
            and all(self._fields.totals(NEGLIGIBLE * self._loads() - abs(unbalanced)) >= 0)
        )
        return (error, allowed, unbalanced) if is_excused else None

    def _less_null_mode(self, d: Array, allowed: Array) -> Array:
        """Leave out of ε a constant that no row feels, such as the level of a closed pressure."""
        fields, fixed = self._fields, self._problem.fixed
        is_level = (fields.variations(d) <= allowed) & (allowed < fields.sizes(d))
        if not (is_level := is_level & (self._round_off < allowed)).any():
            return d
        rows = self._floating() & fields.rows_of(set(np.flatnonzero(is_level)))
        level = np.where(rows, fields.levelled(d, fixed), 0)
        shift = level * fields.spread(np.where(is_level, self._sizes / fields.sizes(d), 0))
        change, noise = (
            np.where(fixed, 0, self._response(move))
            for move in (shift, self._shake(self._round_off, 0))
        )
        # Some rows of other fields have only the round-off of the tables to show for this one.
        is_unfelt = np.all(fields.sizes(change) <= fields.sizes(noise))
        return d - level if is_unfelt and self._is_round_off(change * rows) else d

    def _is_harmless(self, unsolved: Array, allowed: Array) -> bool:
        """Tell whether all that a solve has left could act on one soft node, within the error.

        A Krylov method can overlook the level of a stiff inclusion, which soft material holds.
        """
        shaken = (self._flow.linear.times(self._shake(allowed, seed)) for seed in (0, 1))
        stiffness = np.maximum(*map(abs, shaken))
        held = (stiffness > 0) & ~self._problem.fixed
        softness = self._fields.totals(np.where(held, 1 / stiffness, 0))
        forces = self._fields.totals(np.maximum(abs(unsolved) - EPS * stiffness, 0))
        nodes = self._fields.totals(held.astype(float))
        return bool(np.all((forces == 0) | (forces * softness <= nodes)))

    def _least_errors(self, failed: Mask, resolved: Mask, share: float) -> Array:
        """Return the errors that must remain in some fields, as in one that is zero.

        They come from the guess, or from the round-off of the other fields, if those are resolved.
        """
        least = np.where(self._vanished(share), share * self._fields.variations(self._guess.x), 0)
        iterate, signs = self._iterate, np.sign(self._shake(np.ones_like(least), 1))
        for field in np.flatnonzero(failed):
            if (others := resolved & (np.arange(least.size) != field)).any():
                shake = iterate.x * self._shake(others * ROUND_OFF / _NOISE, 0)
                noise = self._response(shake)
                is_lifted = self._fields.holding(self._problem.lifted)[field]
                if is_lifted and self._ranks.norm(noise) > share * self._ranks.norm(self._loads()):
                    continue  # as when a pressure that is free by a constant has run away
                noise = self._fields.sizes(self._flow.linear.back_solve(signs * noise).d)[field]
                least[field] += _NOISE * noise if noise < np.inf else 0
        return least

    def _vanished(self, share: float) -> Mask:
        """Mark the fields that have no load, and have shrunk to this share of their guess."""
        shrunk = self._sizes < share * self._fields.variations(self._guess.x)
        return shrunk & (self._fields.sizes(self._loads()) == 0) if shrunk.any() else shrunk

    def _unexplained(self, f: Array, errors: Array) -> Mask:
        """Mark the rows of the residual that rough errors of these sizes could not cause.

        A smaller change with its effect scaled up allows for the round-off of the assembly too.
        """
        unexplained, seed, in_vain = f != 0, 0, 0
        while in_vain < _TRIES and self._ranks.any(unexplained):
            shake, seed = self._shake(errors / _NOISE, seed), seed + 1
            change = self._response(shake)
            explained = unexplained & (abs(f) <= _NOISE * abs(change))
            unexplained ^= explained
            found, left = self._ranks.total(explained.sum(), unexplained.sum())
            in_vain += found <= left
        return unexplained

    def _is_balanced(self, f: Array, share: float, is_small: bool) -> bool:
        """Tell whether the residual is small beside the forces, but for idle round-off.

        PETSc's test compares it with the first residual, which can be far larger than those.
        """
        iterate, ranks, lifted = self._iterate, self._ranks, self._problem.lifted
        f, motion, tolerance = f * lifted, (iterate.x - self._rest()) * lifted, np.sqrt(share)
        moving = self._fields.holding(lifted)
        is_resolved = all(self._is_resolved[moving])
        flux = iterate.flux if iterate.evidence.responses else None  # which is mu Du
        density = flux.power if flux else limit_of_mu(iterate) * iterate.q
        power = abs(iterate.points.integral(density)[0]) * is_resolved
        if power and ranks.norm(f) * ranks.norm(motion) <= tolerance * power:
            return True
        if (is_resolved and self._is_newtons and is_small) or all(self._vanished(share)[moving]):
            return True
        excess = ranks.norm(f * self._unexplained(f, self._round_off))
        forces = power / ranks.norm(motion) if power else ranks.norm(self._loads())
        # A search ends where the whole work is zero. In a runaway, the work of the round-off then
        # cancels that of the net load on the drift, so the two are counted apart.
        drift = self._fields.levelled(motion, self._problem.fixed) * self._floating()
        *works, loads = ranks.total(f @ drift, f @ (motion - drift), self._loads() @ abs(motion))
        is_idle = sum(map(abs, works)) <= tolerance * (power + loads)
        return bool(is_idle and not excess > tolerance * forces)

    def _shake(self, sizes: Array, seed: int) -> Array:
        """Return a random change of the free unknowns, of a size for each field."""
        rough = np.random.default_rng(seed).uniform(-1, 1, self._iterate.x.size)
        return self._fields.spread(sizes) * rough * ~self._problem.fixed

    def _trusts_matrix(self, allowed: Array) -> bool:
        """Springs hide an error, and so does a held row that has been let go since.

        The forces on such rows could at worst all act on a chain of them.
        """
        restraint, f, totals = self._flow.linear.restraint, self._iterate.f, self._fields.totals
        if restraint.springs is not None or restraint.stiffness is None:
            return not self._flow.box
        stale = restraint.held & (f != 0)
        forces = totals(np.where(stale, abs(f), 0))
        softness = totals(np.where(stale, 1 / restraint.stiffness, 0))
        return bool(np.all(forces * softness <= allowed))

    def _response(self, d: Array) -> Array:
        """Return what a change does to the residual. Unknowns that rest on a bound stay there."""
        flow, iterate = self._flow, self._iterate
        resting = flow.box.resting(iterate.x, iterate.f) if flow.box else False
        x = flow.box.reflected(iterate.x + np.where(resting, 0, d))
        f = flow.problem.residual(x) if iterate.floor is None else None
        if f is None or self._ranks.any(~np.isfinite(f)):
            f = flow.evaluate(x, iterate).f
        return np.where(resting, 0, f) - iterate.f

    def _is_far_from_matrix(self) -> bool:
        """Tell whether S was made elsewhere. The error then lies where S is too stiff."""
        if not (kept := self._flow.linear.kept) or not kept.linearisation:
            return not self._flow.linear.tally.solves
        moved = self._fields.sizes(self._iterate.x - kept.linearisation.at.x)
        return bool(np.all(moved > self.allowed(NEGLIGIBLE)))

    def _floating(self) -> Mask:
        return self._problem.floating()

    def _rest(self) -> Array:
        """Return the state whose free unknowns are at the level of the Dirichlet values, or 0."""
        x, fixed = self._iterate.x, self._problem.fixed
        return np.where(fixed, x, self._fields.levelled(x, fixed) * ~self._floating())

    def _loads(self) -> Array:
        """Return the size of the residual there."""
        if self._known_loads is None:
            loads = abs(self._flow.evaluate(self._rest(), self._iterate.floored(None)).f)
            self._known_loads = np.where(np.isfinite(loads) & ~self._problem.fixed, loads, 0)
        return self._known_loads
