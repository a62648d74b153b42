"""Every use of Firedrake's private names, so that a new release breaks one module at most."""

import copy
import importlib.metadata
import inspect
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import accumulate, count, dropwhile
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import pyadjoint
import ufl
from finat.quadrature import AbstractQuadratureRule
from firedrake import dmhooks
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.solving_utils import _SNESContext
from petsc4py import PETSc
from petsctools import OptionsManager
from tsfc.driver import preprocess_parameters
from tsfc.kernel_interface.common import set_quad_rule
from ufl.algorithms.analysis import extract_type

from ...forms.detect import Metadata
from ...forms.scalarise import Expr
from ...numerics import Array, Index, Mask
from ...numerics.fields import blocked
from ...petsc.runtime import as_vec, check_version, copy_null_spaces
from ..lifted.filling import Fill
from ..lifted.host import skew_among
from ..once import once
from .vectors import load, values_of

check_version("Firedrake", tuple(map(int, importlib.metadata.version("firedrake").split(".")[:2])))

_CALLBACKS = [f"_{a}_{b}_callback" for a in ("pre", "post") for b in ("function", "jacobian")]
Solver: TypeAlias = fd.NonlinearVariationalSolver
_HINTS = ("auxflow_invariant", "auxflow_viscosity")
COMPILERS = (
    ("firedrake.tsfc_interface", "tsfc_compile_form"),
    ("firedrake.interpolation", "compile_expression_dual_evaluation"),
    ("firedrake.slate.slac.compiler", "generate_loopy_kernel"),
    ("pyop2.global_kernel", "_generate_code_from_global_kernel"),
    ("pyop2.global_kernel", "load"),
)
"""The functions, by module, that Firedrake calls only for a kernel that is not in its memory."""


class UserContext:
    """The `Host` of a Firedrake solver: its problem, callbacks and matrices."""

    def __init__(self, context: _SNESContext) -> None:
        self.native = context
        self.problem = context._problem
        self.u, self.unknown = context._x, self.problem.u
        self.appctx = context.appctx
        dirichlet = all(isinstance(bc, fd.DirichletBC) for bc in self.problem.bcs)
        self.has_plain_rows = dirichlet and context._post_function_callback is None
        """Whether the form and Dirichlet values are all there is to the residual."""
        self.has_callbacks = any(getattr(context, name) is not None for name in _CALLBACKS)
        self._called_at: Array | None = None
        self._is_repeat = False
        self._skew: frozenset[Expr] = frozenset()
        self.hints = {key: self.appctx[key] for key in _HINTS if key in self.appctx}

    def move_to(self, x: Array, layout: PETSc.Vec) -> None:
        load(self.u, x)
        if self.native._pre_function_callback is not None and self._called_at is not x:
            with self.evaluating_at(x), as_vec(layout, x) as state:
                self.native._pre_function_callback(state)

    def is_taped(self) -> bool:
        """Tell whether there is a tape. It does not record during a solve, nor while it replays."""
        tape = pyadjoint.get_working_tape()
        return tape is not None and bool(tape.get_blocks())

    @contextmanager
    def without_checks(self) -> Iterator[None]:
        """Spare the user's residual the check of its result's space, which is always the same."""
        own = vars(getattr(self.native._assemble_residual, "__self__", self))
        own["_check_tensor"] = _trust
        try:
            yield
        finally:
            own.pop("_check_tensor", None)

    def like_unknown(self, values: PETSc.Vec, name: str) -> fd.Function:
        return load(fd.Function(self.u.function_space(), name=name), values.array_r)

    def leave_at(self, x: Array) -> None:
        load(self.u, x)

    @contextmanager
    def evaluating_at(self, x: Array) -> Iterator[None]:
        """Note that the block runs the user's callback at x, which is never written to."""
        self._called_at, self._is_repeat = None, self._called_at is x
        try:
            yield
        finally:
            self._is_repeat = False
        self._called_at = x

    def before_lifted_residual(self, x: PETSc.Vec) -> None:
        """Run the user's callback, unless it has just run at this state."""
        if self.native._pre_function_callback is not None and not self._is_repeat:
            self.native._pre_function_callback(x)

    def integrate(self, form: ufl.Form) -> float:
        return float(fd.assemble(form))

    def with_dirichlet_values(self, x: Array) -> Array:
        """Return x with the boundary values of the problem."""
        load(self.u, x)
        for bc in self.problem.dirichlet_bcs():
            bc.apply(self.u)
        return values_of(self.u)

    def restricted(self, value: Any) -> Any:
        """Rewrite a user's expression, or a list of them, in the unknown that is solved for."""
        if isinstance(value, list | tuple):
            return [self.restricted(item) for item in value]
        foreign = self.problem.u is not self.u and isinstance(value, ufl.classes.Expr)
        return ufl.replace(value, {self.problem.u: self.u}) if foreign else value

    @property
    def has_one_matrix(self) -> bool:
        """Whether there is one assembled matrix, for both the solver and its preconditioner."""
        return self.native.Jp is None and self.native.mat_type in ("aij", "baij", "nest")

    def store_in_blocks(self, snes: PETSc.SNES, wanted: bool) -> bool:
        """Replace the matrix by one of blocks, or that by the user's kind. Tell whether it was."""
        native, own = self.native, vars(self.native)
        present = native.mat_type, native.sub_mat_type
        given = own.setdefault("_auxflow_storage", present)
        blocks = "nest" if len(self.u.function_space()) > 1 else "baij", "baij"
        types = blocks if wanted else given
        is_free = not self.has_callbacks and self.has_plain_rows and self.has_one_matrix
        if types == present or not is_free:
            return False
        spaces = PETSc.Mat().createConstantDiagonal(native._jac.petscmat.getSizes(), 0, snes.comm)
        copy_null_spaces(native._jac.petscmat, spaces)
        native.mat_type, native.sub_mat_type = native.pmat_type, native.sub_pmat_type = types
        for name in ("_jac", "_pjac"):
            for cached in (name, f"_assembler{name}", f"_assemble{name}"):
                own.pop(cached, None)
        native._splits, native._jacobian_assembled = {}, False
        copy_null_spaces(spaces, native._jac.petscmat)
        native.set_jacobian(snes)
        return True

    def with_residual(self, F: ufl.Form, matrix_types: dict[str, str]) -> "UserContext":
        """Return the context of the same problem with another residual, and other matrices."""
        problem = fd.NonlinearVariationalProblem(
            F,
            self.u,
            self.problem.bcs,
            form_compiler_parameters=self.problem.form_compiler_parameters,
        )
        return UserContext(_twin(self.native, problem, self.appctx, **matrix_types))

    @cached_property
    def jacobians(self) -> tuple[ufl.Form, ufl.Form] | None:
        """The user's J and the derivative of their form, unless those are the same."""
        given = _integrals_of(self.problem.J)
        own = _integrals_of(fd.derivative(self.problem.F, self.u))
        return None if given.empty() or given.signature() == own.signature() else (given, own)

    @once
    def dirichlet_rows(self) -> Mask:
        marker = load(fd.Function(self.u.function_space()), 1.0)
        for bc in self.problem.dirichlet_bcs():
            bc.zero(marker)
        return values_of(marker) == 0

    @cached_property
    def components(self) -> list[list[slice | Index]]:
        space = self.u.function_space()
        ends = [0, *accumulate(rows.getLocalSize() for rows in space.dof_dset.field_ises)]
        return [blocked(ends[i], ends[i + 1], part.block_size) for i, part in enumerate(space)]

    def skew_tensors(self) -> frozenset[Expr]:
        """Return the square tensors among the form's data that are not symmetric at present."""
        tensors = [a for a in self._data if len(a.ufl_shape) == 2]
        tensors.sort(key=lambda a: (isinstance(a, fd.Constant), a.count()))
        self._skew = skew_among(tensors, lambda a: a.dat.data_ro, self.u.function_space().comm)
        return self._skew

    def still_is(self, other: "UserContext") -> bool:
        """Tell whether the analysis of this context's form can hold for another."""
        hints = [{key: id(value) for key, value in user.hints.items()} for user in (self, other)]
        return self.native is other.native and hints[0] == hints[1]

    def has_same_symmetries(self) -> bool:
        """Tell whether the tensors that are symmetric are those that were at the analysis."""
        return self._skew == self.skew_tensors()

    def data_versions(self) -> list[int | bytes]:
        """Return marks that change whenever a Function or a Constant of the form does."""
        dats = (datum.dat for datum in self._data)
        return [d.dat_version if hasattr(d, "dat_version") else d.data_ro.tobytes() for d in dats]

    @cached_property
    def _data(self) -> list[Expr]:
        F = self.problem.F
        constants = constants_of(F if isinstance(F, ufl.Form) else _integrals_of(F))
        meshes = [mesh.coordinates for mesh in F.ufl_domains() if hasattr(mesh, "coordinates")]
        return [*(c for c in F.coefficients() if c is not self.u), *constants, *meshes]

    @classmethod
    def of(cls, dm: PETSc.DM) -> "UserContext | None":
        """Return the context on a DM, if Firedrake has put one there."""
        context = dmhooks.get_appctx(dm) if dm else None
        return cls(context) if hasattr(context, "_problem") else None


def _integrals_of(form: ufl.Form) -> ufl.Form:
    """Return a residual or its derivative less what is assembled already."""
    parts = getattr(form, "components", lambda: [form])()
    return sum((part for part in parts if isinstance(part, ufl.Form)), ufl.Form([]))


def _twin(
    context: _SNESContext,
    problem: fd.NonlinearVariationalProblem,
    appctx: MutableMapping[str, object],
    **matrix_types: str,
) -> _SNESContext:
    if "mat_type" in matrix_types:
        matrix_types.setdefault("pmat_type", matrix_types["mat_type"])
    twin = context.reconstruct(problem=problem, appctx=appctx, **matrix_types)
    for name in ("_nullspace", "_nullspace_T", "_near_nullspace", *_CALLBACKS):
        setattr(twin, name, getattr(context, name))
    return twin


def _then(
    callback: Callable[[PETSc.Vec], None] | None, after: Callable[[], None]
) -> Callable[[PETSc.Vec], None]:
    def both(x: PETSc.Vec) -> None:
        if callback is not None:
            callback(x)
        after()

    return both


class Forms(NamedTuple):
    """A residual, its matrix, and the preconditioner's matrix if that is another."""

    F: ufl.BaseForm
    S: ufl.BaseForm
    Sp: ufl.Form | None


class LiftedContext:
    """A twin of the user's context, with the frozen residual and the Schur complement as forms.

    While it is on the DM, Firedrake's own callbacks evaluate those, and fieldsplit, multigrid
    and AssembledPC derive their operators from them.
    """

    def __init__(
        self,
        user: UserContext,
        forms: Forms,
        appctx: MutableMapping[str, object],
        refresh: Callable[[], None],
    ) -> None:
        """`refresh` is called before each assembly, after any callback of the user's."""
        original, (F, S, Sp) = user.problem, forms
        problem = fd.NonlinearVariationalProblem(
            F,
            user.u,
            bcs=original.bcs,
            J=S,
            Jp=Sp,
            form_compiler_parameters=original.form_compiler_parameters,
        )
        self._native = native = _twin(user.native, problem, appctx)
        native._pre_function_callback = _then(user.before_lifted_residual, refresh)
        native._pre_jacobian_callback = _then(native._pre_jacobian_callback, refresh)
        # Assembled matrices are shared. A matrix-free one is its form, so it cannot be.
        if not native.matfree:
            native._jac = user.native._jac
        if native.Jp is not None and not native.pmatfree:
            native._pjac = user.native._pjac
        self._remainder: Any = None
        self._dms = [problem.dm]
        for coefficient in (c for form in forms if form is not None for c in form.coefficients()):
            if (dm := coefficient.function_space().dm) not in self._dms:
                self._dms.append(dm)

    @property
    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The complement and its preconditioning matrix."""
        return self._native._jac.petscmat, self._native._pjac.petscmat

    def weigh_dirichlet_rows(self, weight: float) -> None:
        """Set the diagonal that assembled matrices get on their Dirichlet rows."""
        self._native._assembler_jac.weight = self._native._assembler_pjac.weight = weight

    @contextmanager
    def filled_by(self, fill: Fill, remainder: ufl.Form) -> Iterator[None]:
        """Let `fill` take the place of the assembler of S, wherever it can."""
        native, whole = self._native, self._native._assemble_jac

        def assemble_remainder() -> None:
            if self._remainder is None:
                kinds = {"mat_type": native.mat_type, "sub_mat_type": native.sub_mat_type}
                self._remainder = get_assembler(
                    remainder, bcs=native.bcs_J, form_compiler_parameters=native.fcp, **kinds
                )
            self._remainder.assemble(native._jac)

        native._assemble_jac = lambda S: fill(S.petscmat, assemble_remainder) or whole(S)
        try:
            yield
        finally:
            native._assemble_jac = whole

    def inject_with(
        self,
        element: ufl.AbstractFiniteElement,
        inject: Callable[[fd.Function, fd.Function], None],
    ) -> None:
        """Tell geometric multigrid how to coarsen the functions of an element."""
        self._native.transfer_manager.native_transfers[element] = (None, None, inject)

    @contextmanager
    def installed(self, solvers: PETSc.DM) -> Iterator[None]:
        """Stand in for the user's context. Under PMGSNES, the solver has a DM of its own."""
        with ExitStack() as stack:
            stack.enter_context(dmhooks.add_hooks(self._dms[0], self, appctx=self._native))
            for dm in [solvers, *self._dms[1:]]:
                if dm is solvers or dmhooks.get_appctx(dm) is None:
                    dmhooks.push_appctx(dm, self._native)
                    stack.callback(dmhooks.pop_appctx, dm, self._native)
            yield


def space_on(dm: PETSc.DM) -> WithGeometry | None:
    """Return the function space on a DM, if Firedrake has put one there."""
    return dmhooks.get_function_space(dm) if dm and dm.getAttr("__fs_info__") else None


def defaults_of(snes: PETSc.SNES) -> frozenset[str]:
    """Return the options of a SNES that its Firedrake solver has filled in, if one is calling.

    A user's number may equal the default, but it is not that very object. Their text may be, but it
    comes before those that are filled in.
    """
    frame, defaults = inspect.currentframe(), Solver.DEFAULT_KSP_PARAMETERS
    while frame := frame and frame.f_back:
        first = frame.f_code.co_varnames[:1]
        solver = frame.f_locals.get(first[0]) if first in (("self",), ("solver",)) else None
        if isinstance(solver, OptionsManager) and getattr(solver, "snes", None) == snes:
            same = [k for k, v in solver.parameters.items() if defaults.get(k, defaults) is v]
            return frozenset(dropwhile(lambda name: isinstance(defaults[name], str), same))
    return frozenset()


def problem_of(solver: Solver) -> fd.NonlinearVariationalProblem:
    """Return the variational problem of a Firedrake solver."""
    return solver._problem


def user_of(solver: Solver) -> UserContext:
    """Return the context of a Firedrake solver."""
    return UserContext(solver._ctx)


def start_anew() -> None:
    """Number the solvers from zero again, and have an empty tape that is not recording."""
    OptionsManager.count = 0 if isinstance(OptionsManager.count, int) else count()
    pyadjoint.set_working_tape(pyadjoint.Tape())
    if pyadjoint.annotate_tape():
        pyadjoint.pause_annotation()


def has_read(solver: Solver, name: str) -> bool:
    """Tell whether a solver with no prefix has read an option, which Firedrake may have removed."""
    return bool(PETSc.Options().used(name)) or name in solver._used_options


@contextmanager
def activated(solver: Solver) -> Iterator[PETSc.SNES]:
    """Set up a Firedrake solver as its own solve does, and lend its SNES."""
    context, dm = solver._ctx, solver.snes.getDM()
    context.set_function(solver.snes)
    context.set_jacobian(solver.snes)
    with solver.inserted_options(), dmhooks.add_hooks(dm, solver, appctx=context):
        yield solver.snes


def assembler(form: ufl.Form, parameters: Metadata | None) -> Callable[..., fd.Cofunction]:
    """Return a reusable function that assembles a form into `tensor`."""
    result = get_assembler(form, form_compiler_parameters=parameters)
    result._check_tensor = _trust
    return result.assemble


def _trust(tensor: fd.Cofunction) -> None:
    """Stands for Firedrake's check, which builds a dual space for each assembly."""


def constants_of(expr: ufl.Form | Expr) -> list[Expr]:
    """Return the Constants of a form or an expression, oldest first."""
    is_form = isinstance(expr, ufl.Form)  # whose signature has numbered them already
    found = expr.terminal_numbering() if is_form else extract_type(expr, fd.Constant)
    return sorted((c for c in found if isinstance(c, fd.Constant)), key=lambda c: c.count())


def analyses_on(mesh: fd.MeshGeometry) -> dict[Any, Any]:
    """Return a dictionary that lives as long as the mesh does."""
    return vars(mesh).setdefault("_auxflow_analyses", {})


def compiler_settings(integral: ufl.Integral, parameters: Metadata | None) -> Metadata:
    """Return the form compiler's parameters for an integral, less those left to it."""
    defaults = fd.parameters["form_compiler"].copy()
    return preprocess_parameters({**defaults, **(parameters or {}), **integral.metadata()})


def explicit_rule(
    integral: ufl.Integral, settings: Metadata, functions: list[Expr]
) -> AbstractQuadratureRule:
    """Return the form compiler's rule for some functions. On split cells it is composite."""
    settings = dict(settings)
    set_quad_rule(settings, integral.ufl_domain().ufl_cell(), integral.integral_type(), functions)
    rule = copy.copy(settings["quadrature_rule"])
    rule.ufl_signature = repr(rule)
    return rule
