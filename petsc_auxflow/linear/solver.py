"""The linear solves of one nonlinear solve, by the SNES's own KSP."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.box import Box
from ..core.history import KeptMatrix, Restraint
from ..core.problem import FrontEnd, Problem
from ..core.shares import NEGLIGIBLE
from ..core.state import State
from ..core.step import Complement, Linearisation, Step, Strain
from ..numerics import EPS, HALF_DIGITS, Array, Mask
from ..petsc import factors, ldlt, limits, members, native
from ..petsc.composition import use_forms
from ..petsc.reasons import Diverged, Reason
from ..petsc.runtime import as_vec, event, with_fast_products
from ..schur import PCSchur
from . import breakdown, operators, preconditioner, prices
from .free_rows import FreeRows
from .restraint import restrained
from .symmetric import symmetrised

AFTER_MATRIX = 3
"""The back-solves that a new matrix gets at least, and that a solve still needs after it."""
_SPARE_ITERATIONS = 10
"""A back-solve gets these and twice the step's own: on round-off, a KSP may never converge."""
_CHEAP = 4
"""A matrix that costs so many correctors does as well as one that halves the error."""
_SHORT = 2
"""A saddle point that takes more iterations for a decade costs as much to solve as to set up."""
_MOSTLY = 0.5
"""With this share of the rows held, a new symbolic factor of the others is worth its cost."""
_MOST_COSTS = 100
"""Over so many solves, the price of a matrix adds nothing to speak of to the mean."""


@dataclass
class Tally:
    """What the linear solver has done in one nonlinear solve."""

    solves: int = 0
    back_solves: int = 0
    iterations: int = 0
    symmetric: int = 0
    """The matrices that were factorised as LDLᵀ."""
    last_iterations: int = 0
    """Those of the last step."""


class Correction(NamedTuple):
    """The outcome of a back-solve."""

    d: Array
    unsolved: Array
    """S d + residual, on the rows that have no Dirichlet value."""


class _PointBlocks(NamedTuple):
    """The row M δc - 2 M Du:Dδu = 0. Its residual is zero, as c is updated before each solve."""

    linear: "LinearSolver"
    step: Step
    is_users: bool

    def eliminate(self, r_c: None, r_u: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        return r_u

    def recover(self, r_c: None, u: PETSc.Vec, transpose: bool) -> Step:
        """Return the step, whose strain holds δc = 2 Du:Dδu."""
        d = self.linear.increment(u, self.step.residual, self.is_users)
        return self.linear.along(self.step, d)


class LinearSolver:
    """Turns a linearisation into a step, and alone decides for how long its matrix is kept."""

    def __init__(
        self, box: Box, front_end: FrontEnd, tally: Tally, kept: KeptMatrix | None
    ) -> None:
        """`kept` is from the last solve."""
        self._box, self._forms, self.tally = box, front_end.forms, tally
        self._problem: Problem = box.problem
        snes, ksp = self._snes, self._ksp = box.problem.snes, box.problem.ksp
        self._prefers_ldlt = front_end.prefers_ldlt
        self.is_direct = ksp.getPC().getType() in factors.FACTORISATIONS
        self.is_krylov = ksp.getType() != "preonly"
        self.is_constrained = box.problem.ranks.any(~box.problem.lifted)
        is_chosen = snes.getUseEW() or limits.is_set(snes, "ksp_rtol")
        self._is_free = ksp == snes.getKSP() and not is_chosen
        """Whether the KSP's tolerance is only a default: PETSc's, or the host library's."""
        last = kept and kept.restraint
        suits = bool(last) == bool(box) and not (last and last.springs is not None)
        intact = kept and kept.ksp == ksp and kept.complement.matrix.stateGet() == kept.version
        self.kept = kept if intact and suits and native.has_operators(ksp.getPC()) else None
        if self.kept and (kind := self.kept.stand_in):
            if ldlt.can_stand_in(ksp, kind):
                ldlt.stand_in(ksp, self.kept.complement.matrix, kind)
            else:  # the user has chosen another solver since
                self.kept = None
        last = last if last and self.kept else Restraint(box.pinned)
        self.restraint = last._replace(is_cold=False)
        """That of the last matrix."""
        self.lags, self._earlier = preconditioner.Lags(snes, ksp), 0
        """The back-solves of this solve with other matrices than the one that is kept."""
        self.first_fnorm = self.last_fnorm = np.inf
        """The residual that PETSc's test measures from, and the one at the last secant step."""
        self._level: Mask | None = None
        """The rows of a pressure whose level the last matrix does not feel, if there is one."""
        self.is_contact_moving = False
        """Whether active-set steps have yet to find the rows to hold."""
        self.corrects = True
        """Whether correctors have paid so far."""

    # What is known of the matrix that is kept, and whether it should serve again.

    @property
    def goal(self) -> float:
        """The residual at which PETSc's test will pass."""
        rtol, atol, _, _ = self._snes.getTolerances()
        return float(max(rtol * self.first_fnorm, atol))

    @property
    def is_exact(self) -> bool:
        """Whether it has been factorised, so that a back-solve is cheap."""
        return self.is_direct and self.kept is not None and self.kept.rate <= 1

    @property
    def is_cheap(self) -> bool:
        """Whether a back-solve costs less than a step's, since it is direct or may be rough."""
        is_long = self.is_constrained and self.kept is not None and self.kept.rate > _SHORT
        return self.is_exact or (self._is_free and self.is_krylov and not is_long)

    @property
    def is_lifted(self) -> bool:
        """Whether there is one from the lifted forms."""
        return bool(self.kept and self.kept.linearisation)

    @property
    def is_dear(self) -> bool:
        """Whether it costs so many correctors that those pay even before quasi-Newton steps."""
        kept = self.kept
        return bool(kept and kept.prices.matrix >= AFTER_MATRIX * kept.prices.corrector)

    def still_pays(self) -> bool:
        """Keep the last solve's matrix while a solve costs less than the mean since it was made."""
        if not (self.is_lifted and self.is_cheap and (costs := self._kept.costs)):
            return False
        reused = costs[1:] or costs  # the solve that made the matrix says nothing of a trend
        expected = 2 * reused[-1] - reused[-2:][0]
        if self._kept.is_from_cold:  # made far from the solution, it is no measure of a new one
            costs = tuple(min(cost, AFTER_MATRIX + age) for age, cost in enumerate(costs))
        return expected <= (self._kept.prices.step + sum(costs)) / len(costs)

    def pays_to_finish(self, rate: float, needed: float) -> bool:
        """Tell whether back-solves at a rate leave a share of the residual sooner than a matrix."""
        return bool(rate ** (self._kept.prices.step + AFTER_MATRIX) <= max(needed, EPS))

    def pays_to_correct(self, done: int, rate: float, needed: float) -> bool:
        """Spend on correctors what a matrix costs, or twice that if it ends the solve."""
        cost = max(self._kept.prices.matrix / self._kept.prices.corrector, AFTER_MATRIX)
        if done < AFTER_MATRIX or not rate <= 0.5 ** min(1, _CHEAP / cost):
            return done < AFTER_MATRIX
        return done <= cost or (done < 2 * cost and rate ** (2 * cost - done) <= needed)

    def left_over(self, is_cold: bool) -> KeptMatrix | None:
        """Return the matrix for the next solve, with what this one has cost since it was made."""
        if (kept := self.kept) is None:
            return None
        costs = (*kept.costs, self.tally.back_solves - self._earlier)[-_MOST_COSTS:]
        return kept._replace(costs=costs, is_from_cold=kept.is_from_cold if kept.costs else is_cold)

    def tolerance(self, progress: float = 1.0, needed: float = 0.0) -> float:
        """Return the linear tolerance that suits the progress of the nonlinear iteration."""
        rate = self.kept.rate if self.kept else None
        return prices.tolerance(rate, progress, needed, self.is_constrained)

    def tolerance_at(self, fnorm: float) -> float:
        """Note the residual of a secant step, and return the tolerance for that."""
        last, self.last_fnorm = self.last_fnorm, fnorm
        last = last if 0 < last < np.inf else self.first_fnorm
        return self.tolerance(*np.divide([fnorm, self.goal], [last, fnorm]))

    def may_be_singular(self) -> bool:
        """Tell whether what a back-solve leaves can be blamed on the matrix, and not the solver."""
        return self.is_direct or operators.has_null_space(self._kept.complement.matrix)

    # The solves.

    def solve(
        self,
        given: Linearisation,
        m0: Array,
        residual: Array,
        rtol: float | None = None,
        restraint: Restraint | None = None,
    ) -> Step:
        """Solve S δu = -residual, where the residual has the viscosity m0.

        `rtol` is enough for the caller, and is used unless the user has set a tolerance. By
        default, the unknowns that rest on a bound are held.
        """
        ksp, old, is_users = self._ksp, self.kept, given.is_users
        use_forms(ksp, None if is_users else self._forms)
        if self._box:
            old = old if self._restrain(given, residual, restraint) else None
            residual = np.where(self.restraint.held, 0, residual)
        old = old if old and (old.linearisation is None) == is_users else None
        self.kept, self._earlier = None, self.tally.back_solves
        blocks = _PointBlocks(self, Step.of_nothing(given.at, given, m0, residual), is_users)
        is_gamg = not is_users and ksp.getPC().getType() == "gamg"
        with (  # PETSc itself lags the user's Jacobian
            nullcontext() if is_users and old else native.without_lags(self._snes),
            self._assembled(given) as complement,
            self._vectors(complement, residual, rtol) as (rhs, solution),
            with_fast_products(complement.preconditioning) if is_gamg else nullcontext(),
        ):
            for reusable in (old, None):
                lagged, basis = self.lags.keeps_preconditioner(reusable is not None), given.m
                if not is_users:
                    basis = preconditioner.prepare(ksp.getPC(), given, reusable, lagged)
                solve = partial(PCSchur(ksp).solve, blocks, None, rhs, solution)
                step = factors.with_workspace(ksp, solve)
                if ksp.getConvergedReason() > 0 or basis is given.m:
                    break
                factors.forget(ksp)
            self._check(step)
            self._keep(given, complement, basis)
            unsolved = self._correction(complement, rhs, solution).unsolved
            return replace(step, unsolved=unsolved, stiffness=self._stiffness(complement, step))

    def solve_jacobian(
        self, at: State, residual: Array, restraint: Restraint | None = None, cold: bool = False
    ) -> Step:
        """Do the same with the user's Jacobian, at the unknown that the SNES has."""
        given = replace(Linearisation.frozen(at, np.ones_like(at.q)), cold=cold, is_users=True)
        return self.solve(given, given.m, residual, None, restraint)

    def back_solve(self, residual: Array, rtol: float = NEGLIGIBLE) -> Correction:
        """Solve S d = -residual with the matrix that is kept. By default, that is rough."""
        ksp, tally = self._ksp, self.tally
        usual = tally.last_iterations or round(-self._kept.rate * np.log10(rtol))
        with (
            event("AuxFlowBackSolve"),
            self._lent() as complement,
            self._vectors(complement, residual, rtol) as (rhs, solution),
            operators.as_back_solve(self._snes, ksp, 2 * usual + _SPARE_ITERATIONS),
        ):
            ksp.setOperators(complement.matrix, complement.preconditioning)
            ksp.solve(rhs, solution)
            tally.back_solves += 1
            tally.iterations += ksp.getIterationNumber()
            self.increment(solution, residual, not self.is_lifted)
            return self._correction(complement, rhs, solution)

    def quick_solve(self, residual: Array, needed: float) -> Correction:
        """Back-solve for a quasi-Newton step, which need leave no less than a share."""
        matrix = self._kept.complement.matrix
        if not self.is_exact or matrix.getType() == "python":
            return self.back_solve(residual, self.tolerance(needed=needed))
        self.tally.back_solves += 1
        self.tally.iterations += 1
        with self._vectors(self._kept.complement, residual, None) as (rhs, solution):
            operators.apply_factor(self._ksp, matrix, rhs, solution)
            return Correction(self.increment(solution, residual, False), np.zeros_like(residual))

    def times(self, v: Array) -> Array:
        """Multiply by the matrix that is kept."""
        with self._lent() as complement:
            scale = np.where(self._problem.fixed, 1, complement.row_scale)
            return operators.times(self._problem, complement.matrix, v) / scale

    def along(self, step: Step, d: Array) -> Step:
        """Return a step with another δu. The kernel for its strain measures its end as well."""
        problem, origin = self._problem, step.origin
        end, e = problem.measure(origin.x + d if problem.is_passive else origin.x, d)
        strain, norm = Strain.of(origin, e), problem.ranks.norm(d)
        return replace(step, d=d, norm=norm, strain=strain, end=end if problem.is_passive else None)

    def with_stiffness(self, step: Step) -> Step:
        """Return a step of the matrix that is kept, with what the other terms store in it."""
        with nullcontext(self._kept.complement) if self._problem.traits.pure else self._lent() as S:
            return replace(step, stiffness=self._stiffness(S, step))

    def increment(self, solution: PETSc.Vec, residual: Array, is_users: bool) -> Array:
        """An inexact solve leaks into the rows that are held, where no residual would notice."""
        problem, level = self._problem, self._level
        if level is not None and self.is_constrained:  # or a pivot of round-off amplifies it
            total, count = problem.ranks.total(solution.array_r[level].sum(), level.sum())
            solution.array_w[level] -= total / count
        if is_users or self._box:
            solution.array_w[(self.restraint.held | problem.fixed) & (residual == 0)] = 0
        if not is_users:
            solution.array_w[problem.fixed] = -problem.boundary_defect(residual)
        return solution.array_r.copy()

    @property
    def _kept(self) -> KeptMatrix:
        assert self.kept is not None
        return self.kept

    def _restrain(self, given: Linearisation, residual: Array, new: Restraint | None) -> bool:
        """Choose the restraint, and tell whether the last preconditioner was made for its like."""
        box, problem, old = self._box, self._problem, self.restraint
        if new is None or new.is_tethered:
            held, is_tethered = box.resting(given.at.x, residual), new is not None
            if given.cold:  # let go of what has no load, and tether what nothing else holds
                held = held & (residual != 0) | box.pinned
                loose = problem.floating(held) & box.is_bounded
                is_tethered |= problem.ranks.any(loose)
            new = Restraint(held, is_cold=given.cold, is_tethered=is_tethered)
        self.restraint = new
        has_springs = new.is_tethered or new.springs is not None or old.springs is not None
        has_moved = problem.ranks.any(new.held != old.held)
        self.is_contact_moving = has_moved and not has_springs and self.tally.solves > 1
        return not (has_springs or given.is_users or has_moved)

    @contextmanager
    def _assembled(self, given: Linearisation) -> Iterator[Complement]:
        problem, jacobian = self._problem, operators.users_jacobian
        if self._box and not problem.traits.linear and not given.is_users:
            given = replace(given, at=replace(given.at, x=self._box.just_inside(given.at.x)))
        with nullcontext(jacobian(problem)) if given.is_users else problem.complement(given) as S:
            if self._box:
                with event("AuxFlowBounds"):
                    S, self.restraint = restrained(S, self.restraint, self._box, given.is_users)
            if factors.holds_nan(S.preconditioning):
                cause = breakdown.explain(self._ksp, given, holds_nan=True)
                raise Diverged(Reason.DIVERGED_LINEAR_SOLVE, cause)
            self._ksp.setOperators(S.matrix, S.preconditioning)
            S = self._with_stand_in(S, given.is_users)
            if self.is_direct:  # each time, since a bound may come to hold the level
                rows = problem.multipliers if self.is_constrained else problem.floating()
                self._level = operators.free_level(problem, S.matrix, rows)
            yield S

    def _with_stand_in(self, S: Complement, is_users: bool) -> Complement:
        """Factorise as LDLᵀ where that is wanted, and only the free rows if most are held."""
        ksp, held, kind = self._ksp, self.restraint.held, "lu"
        if self._prefers_ldlt and not is_users and ldlt.can_stand_in(ksp):
            if symmetric := symmetrised(self._problem, S):
                S, kind, self.tally.symmetric = symmetric, "cholesky", self.tally.symmetric + 1
            else:
                ldlt.give_up(ksp)
        share = np.divide(*self._problem.ranks.total(held.sum(), held.size)) if self._box else 0
        is_plain = S.matrix == S.preconditioning and S.matrix.getType()[3:] == "aij"
        if (
            _MOSTLY <= share < 1
            and is_plain
            and not self.is_constrained
            and ldlt.can_stand_in(ksp, "python")
        ):
            ldlt.stand_in(ksp, S.matrix, "python")
            if not isinstance(rows := ksp.getPC().getPythonContext(), FreeRows):
                ksp.getPC().setPythonContext(rows := FreeRows())
            rows.follow(ldlt.users_pc(ksp), kind, held)
        elif kind == "cholesky":
            ldlt.stand_in(ksp, S.matrix)
        return S

    def _check(self, step: Step) -> None:
        ksp, failures = self._ksp, members.of(self._snes, members.Failures)
        self.tally.solves += 1
        self.tally.last_iterations = ksp.getIterationNumber()
        self.tally.iterations += self.tally.last_iterations
        failures.linear += (failed := ksp.getConvergedReason() < 0)
        if (failed and 0 <= failures.most_linear <= failures.linear) or not step.norm < np.inf:
            cause = breakdown.explain(ksp, step.linearisation, holds_nan=False)
            factors.forget(ksp)
            raise Diverged(Reason.DIVERGED_LINEAR_SOLVE, cause)

    def _keep(self, given: Linearisation, complement: Complement, basis: Array) -> None:
        ksp = self._ksp
        factor = ksp.getPC() if self.is_direct and ksp.getConvergedReason() > 0 else None
        self.kept = KeptMatrix(
            *(ksp, None if given.is_users else given, complement),
            self.restraint if self._box else None,
            *(complement.matrix.stateGet(), basis, prices.rate_of(ksp)),
            prices.prices_of(factor, self._problem.ranks.total(given.at.g.size)[0]),
            ksp.getPC().getType() if ldlt.is_in(ksp) else None,
        )

    @contextmanager
    def _lent(self) -> Iterator[Complement]:
        """Lend the matrix that is kept. Only what reads the forms needs more of the front end."""
        kept = self._kept
        parts = [
            kept.complement.matrix,
            *(() if kept.stand_in else factors.nested(self._ksp.getPC())),
        ]
        given = kept.linearisation if any(p.getType() in ("python", "mg") for p in parts) else None
        with self._problem.complement(given, assemble=False) if given else nullcontext():
            yield kept.complement

    @contextmanager
    def _vectors(
        self, complement: Complement, residual: Array, rtol: float | None
    ) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Lend a right-hand side and a solution, for a solve that may be as loose as `rtol`."""
        layout, own = self._problem.layout, self._ksp.getTolerances()[0]
        with as_vec(layout, -residual * complement.row_scale) as rhs, as_vec(layout, 0.0) as d:
            if is_loosened := rtol is not None and self._is_free and rtol > own:
                self._ksp.setTolerances(rtol=rtol)
            try:
                yield rhs, d
            finally:
                if is_loosened:
                    self._ksp.setTolerances(rtol=own)

    def _correction(self, complement: Complement, rhs: PETSc.Vec, d: PETSc.Vec) -> Correction:
        fixed = self._problem.fixed
        unsolved = operators.times(self._problem, complement.matrix, d.array_r) - rhs.array_r
        unsolved = np.where(fixed, 0, unsolved / np.where(fixed, 1, complement.row_scale))
        return Correction(d.array_r.copy(), unsolved)

    def _stiffness(self, complement: Complement, step: Step) -> float:
        """Return δu·Sδu less its viscous part."""
        problem, springs = self._problem, self.restraint.springs
        if problem.traits.pure or step.linearisation.is_users or not problem.terms:
            return 0.0 if springs is None else float(problem.ranks.total(springs @ step.d**2)[0])
        primal = step.d * problem.lifted
        forces = operators.times(problem, complement.matrix, primal) * np.sign(complement.row_scale)
        local = problem.sign * (primal @ forces), step.powers()[0]
        whole, viscous = problem.ranks.total(*local)
        return whole - viscous if abs(whole - viscous) > HALF_DIGITS * abs(viscous) else 0.0
