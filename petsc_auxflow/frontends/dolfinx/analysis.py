"""Find the viscous terms of a DOLFINx problem, or decide what to do without any."""

from functools import partial

import numpy as np
from petsc4py import PETSc
from ufl.domain import extract_domains

from ...core.problem import FrontEnd
from ...errors import AuxFlowError
from ...forms.describe import Unlifted
from ...forms.detect import Library, Refusals, detect
from ...options import Settings
from ...petsc.runtime import say_once
from ..lifted.frontend import Analysis, shared
from ..lifted.unlifted import fall_back, lifting_if_any, refuse_named_law
from .blocks import Blocks
from .frontend import DolfinxFrontEnd
from .given import Given
from .matrices import Assembly
from .quadrature import DolfinxLifting, can_hold_points
from .standins import StandIns, signature_of
from .timestep import Rate
from .unlifted import DolfinxUnlifted
from .user import UserProblem

_NO_FORM = (
    "the problem keeps only the compiled form; to give it the UFL form, call "
    "petsc_auxflow.attach({}, form=F) before the solve"
)
_NO_MAPS = "the form is on several meshes, and attach was not given its entity_maps"


def dolfinx_front_end(snes: PETSc.SNES, settings: Settings, known: FrontEnd | None) -> FrontEnd:
    """Return the front end of a SNES whose unknown is in DOLFINx's Functions."""
    given = Given.of(snes)
    if isinstance(known, DolfinxFrontEnd | DolfinxUnlifted):
        is_busy = isinstance(known, DolfinxFrontEnd) and known.lifting.is_busy
        if not is_busy and known.user.still_describes(given):
            return known
    return analyse(given, snes, settings, {})


def analyse(given: Given, snes: PETSc.SNES, settings: Settings, refusals: Refusals) -> FrontEnd:
    """Read the form, unless one with the same signature has been read."""
    refuse_named_law(settings)
    if any(why is Unlifted.NOT_THEIRS for why in refusals.values()):
        return _left_to_newton(given, settings, Unlifted.NOT_THEIRS)
    user = UserProblem(given)
    if given.form is None:
        solver = "ts, problem" if given.in_ts else "problem.solver"
        return _left_to_newton(given, settings, _NO_FORM.format(solver))
    try:
        user.read_forms()
    except AuxFlowError as error:
        if given.is_attached:
            raise
        return _left_to_newton(given, settings, f"the {str(error).removeprefix('attach: ')[:-1]}")
    if not given.entity_maps and any(len(extract_domains(form)) > 1 for form in user.forms):
        return _left_to_newton(given, settings, _NO_MAPS)
    rate = Rate(user) if given.in_ts and given.udot is not None else None
    kept = vars(user.mesh).setdefault("_auxflow_analyses", {})
    key = signature_of(user), settings.kernels, *refusals.items()
    stand_ins, lifting, why = shared(kept, key, partial(_read, user, refusals, settings.kernels))
    user.fields, user.components = stand_ins.fields, stand_ins.components
    if why and why is not Unlifted.LINEAR:
        fall_back(settings, user.mesh.comm, why)
    if lifting is None:
        return DolfinxUnlifted(user, why)
    A, P, _ = snes.getJacobian()
    if given.is_attached and user.preconditioner and P == A:
        raise AuxFlowError("attach: there is a preconditioner, but the problem has no P.")
    again = partial(analyse, given)
    return DolfinxFrontEnd(Assembly(user, lifting), rate, again, settings.balance, P == A)


def _left_to_newton(given: Given, settings: Settings, why: str) -> FrontEnd:
    """Refuse or announce Newton's method for a form that cannot be used, as the options ask."""
    user = UserProblem(given)
    if settings.fallback is False:
        raise AuxFlowError(f"AuxFlow cannot lift this DOLFINx problem, as {why}.")
    if settings.fallback is None:
        say_once(user.mesh.comm, f"AuxFlow takes Newton's steps, as {why}.")
    return DolfinxUnlifted(user, why)


def _read(
    user: UserProblem, refusals: Refusals, kernels: bool | None
) -> Analysis[StandIns, DolfinxLifting]:
    layout = StandIns(user)
    blocks = Blocks(layout, user.given.options())
    form, preconditioner = (
        blocks.joined(layout.translate_parts(user, parts))
        for parts in (user.residual, user.preconditioner)
    )
    sizes = [int(np.prod(field.space.value_shape)) for field in layout.fields]
    skew = frozenset(layout.translate(user, tensor) for tensor in user.skew)
    library = Library(sizes, can_hold_points, lambda integral: integral, skew)
    structure = detect(form, blocks.u, {}, library, refusals)
    lift = partial(
        DolfinxLifting, structure, (form, preconditioner), library, layout, blocks, kernels
    )
    return Analysis(layout, *lifting_if_any(structure, lift))
