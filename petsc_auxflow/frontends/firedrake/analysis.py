"""Find the viscous terms of a Firedrake solver's form, or decide what to do without any."""

from typing import Any

import ufl
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...forms.describe import FALLING_BACK, NO_VISCOSITY, NOTHING_FOUND
from ...forms.detect import detect
from ...options import STEM, Settings
from ...runtime import event, say_once
from ..protocol import FrontEnd
from .context import UserContext, cache_of
from .frontend import FiredrakeFrontEnd, UnliftedFrontEnd
from .library import library_for
from .linearise import Lifting

_HINTS = ("auxflow_invariant", "auxflow_viscosity")
_LINEAR = "the problem is linear"


def firedrake_front_end(snes: PETSc.SNES, settings: Settings, known: Any) -> FrontEnd | None:
    """Return the front end of the Firedrake solver that owns a SNES, or None if there is none."""
    if (user := UserContext.of(snes.getDM())) is None:
        return None
    if isinstance(known, FiredrakeFrontEnd | UnliftedFrontEnd) and known.user.still_is(user):
        return known
    return analyse(user, settings)


def analyse(user: UserContext, settings: Settings) -> FrontEnd:
    """Read a solver's form."""
    if settings.law:
        raise AuxFlowError(f"-{STEM}law is for plain PETSc; under Firedrake the form has the law.")
    if user.problem.is_linear:
        return UnliftedFrontEnd(user, _LINEAR, linear=True)
    form, extras = _components(user.problem.F)
    hints = {key: user.appctx[key] for key in _HINTS if key in user.appctx}
    parameters = user.problem.form_compiler_parameters
    # solve(F == 0, u) makes a new solver at each call, so the analysis is kept with the form.
    cache = cache_of(user.problem.F)
    key = "auxflow", user.u, repr(parameters), repr(hints), user.skew_tensors()
    if key not in cache:
        with event("AuxFlowDetect"):
            cache[key] = _lifting(form, user, hints)
    lifting, why = cache[key]
    if why == _LINEAR and not any(user.u in extra.coefficients() for extra in extras):
        return UnliftedFrontEnd(user, why, linear=user.has_plain_rows)
    if why:
        if settings.fallback is False:
            raise AuxFlowError(NOTHING_FOUND)
        if settings.fallback is None:
            say_once(user.u.function_space().comm, FALLING_BACK)
    if lifting is None:
        return UnliftedFrontEnd(user, NO_VISCOSITY)
    return FiredrakeFrontEnd(user, lifting, extras, balance=settings.balance)


def _lifting(form: Any, user: UserContext, hints: dict[str, Any]) -> tuple[Lifting | None, str]:
    """Return the lifting of a form that has invariants, and why none is lifted, if none is."""
    if form.empty():
        return None, _LINEAR
    parameters = user.problem.form_compiler_parameters
    structure = detect(form, user.u, hints, library_for(user.u, parameters, user.skew_tensors()))
    if structure.terms:
        return Lifting(structure, form, user.u, parameters), ""
    if all(structure.invariants.degree(i.integrand()) <= 1 for i in structure.rest):
        return None, _LINEAR
    lifting = Lifting(structure, form, user.u, parameters)
    return (lifting if lifting.rest is not None and lifting.guarded else None), NO_VISCOSITY


def _components(F: Any) -> tuple[Any, list[Any]]:
    """Split a residual into its integrals and the rest, such as assembled loads."""
    pairs = (
        zip(F.weights(), F.components(), strict=True) if isinstance(F, ufl.FormSum) else [(1, F)]
    )
    form, extras = ufl.Form([]), []
    for weight, part in pairs:
        if isinstance(part, ufl.Form):
            form += weight * part
        else:
            extras.append(ufl.FormSum((part, weight)))
    return form, extras
