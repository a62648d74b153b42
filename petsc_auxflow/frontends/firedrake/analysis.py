"""Find the viscous terms of a Firedrake solver's form, or decide what to do without any."""

from typing import Any

import ufl
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...forms.describe import NOTHING_FOUND
from ...forms.detect import detect
from ...options import STEM, Settings
from ...runtime import event
from ..protocol import FrontEnd
from .context import UserContext, cache_of
from .frontend import FiredrakeFrontEnd, UnliftedFrontEnd
from .library import library_for
from .linearise import Lifting

_HINTS = ("auxflow_invariant", "auxflow_viscosity")


def firedrake_front_end(snes: PETSc.SNES, settings: Settings, known: Any) -> FrontEnd | None:
    """Return the front end of the Firedrake solver that owns a SNES, or None if there is none."""
    if (user := UserContext.of(snes.getDM())) is None:
        return None
    if isinstance(known, FiredrakeFrontEnd | UnliftedFrontEnd) and known.user.native is user.native:
        return known
    return analyse(user, settings)


def analyse(user: UserContext, settings: Settings) -> FrontEnd:
    """Read a solver's form."""
    if settings.law:
        raise AuxFlowError(f"-{STEM}law is for plain PETSc; under Firedrake the form has the law.")
    if user.problem.is_linear:
        return UnliftedFrontEnd(user, "the problem is linear", linear=True)
    form, extras = _components(user.problem.F)
    hints = {key: user.appctx[key] for key in _HINTS if key in user.appctx}
    parameters = user.problem.form_compiler_parameters
    # solve(F == 0, u) makes a new solver at each call, so the analysis is kept with the form.
    cache, key = cache_of(user.problem.F), ("auxflow", user.u, repr(parameters), repr(hints))
    linear = False
    if key not in cache and not form.empty():
        with event("AuxFlowDetect"):
            structure = detect(form, user.u, hints, library_for(user.u, parameters))
            if structure.terms:
                cache[key] = Lifting(structure, form, user.u, parameters)
        linear = all(structure.invariants.degree(i.integrand()) <= 1 for i in structure.rest)
    if key in cache:
        return FiredrakeFrontEnd(user, cache[key], extras, balance=settings.balance)
    if linear and not any(user.u in extra.coefficients() for extra in extras):
        return UnliftedFrontEnd(user, "the problem is linear", linear=user.has_plain_rows)
    if not settings.fallback:
        raise AuxFlowError(NOTHING_FOUND)
    return UnliftedFrontEnd(user, "no viscosity was found")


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
