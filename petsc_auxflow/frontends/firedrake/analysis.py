"""Find the viscous terms of a Firedrake solver's form, or decide what to do without any."""

from functools import partial

import firedrake as fd
import ufl
from petsc4py import PETSc

from ...core.problem import FrontEnd
from ...forms.describe import Unlifted
from ...forms.detect import Hints, Refusals, detect
from ...forms.scalarise import Expr
from ...options import Settings
from ..lifted.frontend import Analysis, shared
from ..lifted.unlifted import UnliftedFrontEnd, fall_back, lifting_if_any, refuse_named_law
from .assembly import Assembly
from .context import UserContext, analyses_on
from .frontend import FiredrakeFrontEnd
from .points import library_for
from .quadrature import FiredrakeLifting, subset_of
from .standins import Binding, data_of, kind_of, stand_in_for


def firedrake_front_end(
    snes: PETSc.SNES, settings: Settings, known: FrontEnd | None
) -> FrontEnd | None:
    """Return the front end of the Firedrake solver that owns a SNES, or None if there is none."""
    if (user := UserContext.of(snes.getDM())) is None:
        return None
    if isinstance(known, UnliftedFrontEnd) and known.user.still_is(user):
        return known
    if isinstance(known, FiredrakeFrontEnd) and known.user.still_is(user) and known.is_ready():
        return known
    return analyse(user, settings, {})


def analyse(user: UserContext, settings: Settings, refusals: Refusals) -> FrontEnd:
    """Read a solver's form."""
    refuse_named_law(settings)
    if user.problem.is_linear:
        return _Unlifted(user, Unlifted.LINEAR)
    form, extras = _components(user.problem.F)
    hints = {key: user.restricted(value) for key, value in user.hints.items()}
    nothing = None, Unlifted.LINEAR, None
    lifting, why, binding = (
        nothing if form.empty() else _read(form, user, hints, refusals, settings.kernels)
    )
    if why is Unlifted.LINEAR and not any(user.u in extra.coefficients() for extra in extras):
        return _Unlifted(user, why)
    if why := Unlifted.NO_VISCOSITY if why is Unlifted.LINEAR else why:
        fall_back(settings, user.u.function_space().comm, why)
    if lifting is None or binding is None:
        return _Unlifted(user, why)
    assembly = Assembly(user, lifting, binding, extras)
    return FiredrakeFrontEnd(assembly, lambda _, *given: analyse(user, *given), settings.balance)


class _Unlifted(UnliftedFrontEnd[UserContext]):
    def _is_only_the_form(self) -> bool:
        user, extras = self.user, _components(self.user.problem.F)[1]
        is_plain = user.has_plain_rows and not user.has_callbacks
        return is_plain and not any(user.u in extra.coefficients() for extra in extras)

    def _blocks(self) -> list[tuple[ufl.Form, Expr]]:
        return [(_components(self.user.problem.F)[0], self.user.u)]


def _read(
    form: ufl.Form, user: UserContext, hints: Hints, refusals: Refusals, kernels: bool | None
) -> tuple[FiredrakeLifting | None, str, Binding]:
    """Analyse a form, unless one with the same signature has been."""
    parameters, skew = user.problem.form_compiler_parameters, user.skew_tensors()
    named = [
        expr * ufl.dx(form.ufl_domains()[0])
        for value in hints.values()
        for expr in (value if isinstance(value, list | tuple) else [value])
        if isinstance(expr, ufl.classes.Expr) and not expr.ufl_shape
    ]
    data = data_of(form, *named, user.u)
    key: tuple[object, ...] = (
        *(form.signature(), form.arguments(), form.ufl_domains(), repr(parameters)),
        *((part.signature(), *map(data.index, data_of(part))) for part in named),
        *((kind_of(datum), datum is user.u, datum in skew) for datum in data),
        *((name, type(value)) for name, value in hints.items()),
        *(subset_of(form), kernels, *refusals.items()),
    )

    def read() -> Analysis[list[Expr], FiredrakeLifting]:
        stand_ins = [stand_in_for(datum) for datum in data]
        own = Binding(data, stand_ins).translate
        library = library_for(user.u, parameters, frozenset(map(own, skew)))
        F, u = own(form), own(user.u)
        structure = detect(F, u, {name: own(v) for name, v in hints.items()}, library, refusals)
        lift = partial(FiredrakeLifting, structure, F, library, u, parameters, kernels)
        return Analysis(stand_ins, *lifting_if_any(structure, lift))

    stand_ins, lifting, why = shared(analyses_on(form.ufl_domains()[0]), key, read)
    return lifting, why, Binding(data, stand_ins)


def _components(F: ufl.BaseForm) -> tuple[ufl.Form, list[ufl.BaseForm]]:
    """Split a residual into its integrals and the rest, such as assembled loads."""
    if isinstance(F, ufl.Form):
        return F, []  # and not a copy, whose signature would be computed again
    if isinstance(F, ufl.Interpolate) and isinstance(F.ufl_operands[0], ufl.Argument):
        # This is how restrict=True takes a sum to the smaller space.
        whole, test = F.argument_slots()
        form, extras = _components(whole)
        form = ufl.replace(form, dict.fromkeys(form.arguments(), test))
        return form, [fd.interpolate(test, extra) for extra in extras]
    is_sum = isinstance(F, ufl.FormSum)
    pairs = zip(F.weights(), F.components(), strict=True) if is_sum else [(1, F)]
    form, extras = ufl.Form([]), []
    for weight, part in pairs:
        if isinstance(part, ufl.Form):
            form += weight * part
        else:
            extras.append(ufl.FormSum((part, weight)))
    return form, extras
