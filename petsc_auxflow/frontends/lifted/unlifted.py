"""Decide whether a form is worth lifting, and what to do with one that is not."""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ...core.problem import Field, Problem
from ...core.stage import Stage
from ...errors import AuxFlowError
from ...forms.definite import Part, parts_of, sign_of
from ...forms.derivative import tamed
from ...forms.describe import FALLING_BACK, NOTHING_FOUND, Unlifted, why_not_lifted
from ...forms.detect import Structure
from ...forms.scalarise import Expr
from ...options import STEM, Settings
from ...petsc.runtime import say_once
from ..opaque import OpaqueFrontEnd, OpaqueProblem
from .host import Host, Hosted
from .lifting import Lifting

H = TypeVar("H", bound=Host)
L = TypeVar("L", bound=Lifting)


def refuse_named_law(settings: Settings) -> None:
    """Refuse a law in the options, beside the one in the form."""
    if settings.law:
        raise AuxFlowError(f"-{STEM}law is for plain PETSc; here the form has the law.")


def lifting_if_any(structure: Structure, lift: Callable[[], L]) -> tuple[L | None, str]:
    """Return the lifting of a form that has invariants, and why none is lifted, if none is."""
    if structure.terms:
        return lift(), ""
    if all(structure.invariants.degree(i.integrand()) <= 1 for i in structure.rest):
        return None, Unlifted.LINEAR
    lifting = lift()
    integrands, degree = [i.integrand() for i in structure.rest], structure.invariants.degree
    may_overflow = any(tamed(integrand, degree) is not integrand for integrand in integrands)
    is_guarded = (lifting.rest is not None and lifting.guarded) or may_overflow
    return lifting if is_guarded else None, why_not_lifted(structure)


def fall_back(settings: Settings, comm: MPI.Comm, why: str) -> None:
    """Refuse or announce Newton's method for a nonlinear form, as the options ask."""
    if settings.fallback is False and why is Unlifted.NO_VISCOSITY:
        raise AuxFlowError(NOTHING_FOUND)
    if settings.fallback is None:
        say_once(comm, FALLING_BACK)


class UnliftedFrontEnd(OpaqueFrontEnd, Generic[H]):
    """A solver whose form has nothing to lift."""

    def __init__(self, user: H, why: str) -> None:
        super().__init__(why)
        self.user, self._sign = user, 0.0

    def has_own_steps(self, snes: PETSc.SNES, has_bounds: bool) -> bool:
        """Within bounds, a linear form that is symmetric and definite is the law p = 2."""
        is_known = has_bounds and self._why is Unlifted.LINEAR and self._is_only_the_form()
        self._sign = sign_of(self._parts, self.user.integrate) if is_known else 0.0
        return bool(self._sign)

    def as_given(self, stage: Stage) -> Problem:
        return self._oriented(UnliftedProblem(stage, self.user))

    def like_unknown(self, values: PETSc.Vec, name: str) -> Field:
        return self.user.like_unknown(values, name)

    def _oriented(self, problem: "UnliftedProblem") -> Problem:
        problem.definite_sign = self._sign
        return problem

    def _is_only_the_form(self) -> bool:
        """Tell whether the form and its Dirichlet values are all there is to the residual."""
        raise NotImplementedError

    def _blocks(self) -> list[tuple[ufl.Form, Expr]]:
        """Return each block of the form, with the unknown that its test function belongs to."""
        raise NotImplementedError

    @cached_property
    def _parts(self) -> list[Part]:
        return parts_of(self._blocks())


class UnliftedProblem(Hosted, OpaqueProblem):
    """It knows the fields and the Dirichlet rows, and nothing else of the form."""

    definite_sign = 0.0

    def __init__(self, stage: Stage, user: Host) -> None:
        OpaqueProblem.__init__(self, stage)
        self._adopt(user)

    @property
    def is_definite(self) -> bool:
        return bool(self.definite_sign)

    @property
    def sign(self) -> float:
        return self.definite_sign or 1.0
