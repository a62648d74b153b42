"""Find the viscous terms of the form that was attached to a NonlinearProblem's solver."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from ufl.domain import extract_domains

from ...errors import AuxFlowError
from ...forms.detect import Library, Refusals, detect
from ...options import STEM, Settings
from ...runtime import event, say_once
from ..lifted.unlifted import LINEAR, UnliftedFrontEnd, fall_back, lifting_if_any, refuse_named_law
from ..protocol import FrontEnd
from .blocks import Blocks, parts_of
from .frontend import DolfinxFrontEnd
from .site import DolfinxLifting, can_hold_points
from .user import UserProblem

_NOT_ATTACHED = (
    "AuxFlow needs the UFL form of this DOLFINx problem, which keeps only the compiled one. Add\n"
    "    petsc_auxflow.attach(problem.solver, form=F)\n"
    f"before problem.solve(), or pass -{STEM}fallback to use Newton's method."
)
_SEVERAL_MESHES = "the form is on several meshes"


def dolfinx_front_end(snes: PETSc.SNES, settings: Settings, known: Any) -> FrontEnd:
    """Return the front end of the NonlinearProblem that owns a SNES."""
    if isinstance(known, DolfinxFrontEnd | UnliftedFrontEnd) and known.user.still_describes(snes):
        return known
    return analyse(snes, settings, {})


def analyse(snes: PETSc.SNES, settings: Settings, refusals: Refusals) -> FrontEnd:
    """Read the form that was attached."""
    refuse_named_law(settings)
    user = UserProblem(snes)
    if user.form is None:
        if not settings.fallback:
            raise AuxFlowError(_NOT_ATTACHED)
        return UnliftedFrontEnd(user, "no form is attached")
    parts = parts_of(user, user.form, 1).values()
    if len({domain for form in parts for domain in extract_domains(form)}) > 1:
        if settings.fallback is False:
            raise AuxFlowError(f"AuxFlow cannot lift a DOLFINx problem if {_SEVERAL_MESHES}.")
        if settings.fallback is None:
            say_once(user.mesh.comm, f"AuxFlow takes Newton's steps, as {_SEVERAL_MESHES}.")
        return UnliftedFrontEnd(user, _SEVERAL_MESHES)
    user.data = list(dict.fromkeys(a for f in parts for a in (*f.coefficients(), *f.constants())))
    user.skew = user.skew_tensors()
    with event("AuxFlowDetect"):
        blocks = Blocks(user)
        form = blocks.joined(user.form, 1)
        sizes = [int(np.prod(field.space.value_shape)) for field in user.fields]
        library = Library(sizes, can_hold_points, lambda integral: integral, user.skew)
        structure = detect(form, blocks.u, {}, library, refusals)
        lifting, why = lifting_if_any(
            structure, lambda: DolfinxLifting(structure, form, library, user, blocks)
        )
    if why and why != LINEAR:
        fall_back(settings, user.mesh.comm, why)
    if lifting is None:
        return UnliftedFrontEnd(user, why)
    return DolfinxFrontEnd(lifting, balance=settings.balance)
