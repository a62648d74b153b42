"""The preset `auto`: AuxFlow chooses the linear solver once it has read the problem."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .core.problem import FrontEnd, Outline
from .petsc import limits
from .petsc.runtime import memory_of, with_options
from .presets import preset

_PYTHON = {
    "low order": ("cg", "petsc_auxflow.PCLowOrder"),
    "superlu": ("preonly", "petsc_auxflow.linear.superlu.SuperLU"),
}
"""The choices that have no preset."""
_DIRECT_UP_TO = {(False, 2): 4_000, (False, 3): 3_000, (True, 2): 200_000, (True, 3): 6_000}
"""For one field or a Stokes flow, and by dimension, the unknowns up to which MUMPS is as fast."""
_NARROW, _LONG = 450, 80
"""In 3D that also holds up to so many nodes across a duct, which has so many unknowns for each of
those. Inertia makes multigrid dearer, so it then holds up to twice as many, in any shape."""
_FACTOR_BYTES = {2: (700, 1.1), 3: (500, 4 / 3)}
"""By dimension, a and b such that MUMPS needs about a nᵇ bytes for n unknowns of a Stokes flow."""
_MOST_ITERATIONS = 300
"""Multigrid that needs more for one solve gives way to a factor, if there is room for that."""


class Choice(NamedTuple):
    """A linear solver, and the reason for it."""

    name: str
    reason: str

    @property
    def options(self) -> dict[str, str]:
        """Its options, with no prefix."""
        if self.name in _PYTHON:
            ksp, pc = _PYTHON[self.name]
            return {"ksp_type": ksp, "pc_type": "python", "pc_python_type": pc}
        return {k: v for k, v in preset(self.name).items() if "snes_" not in k}

    @property
    def is_direct(self) -> bool:
        """Whether it factorises the matrix."""
        return self.name in ("mumps", "superlu")


def direct(reason: str) -> Choice:
    """Return the direct solver that this build of PETSc allows."""
    return Choice("mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu", reason)


def choose(outline: Outline | None, ksp_type: str | None, comm: PETSc.Comm) -> Choice:
    """Return the fastest solver that suits a problem, and a type of KSP if the user has set one."""
    if outline is None:
        return direct("no viscosity was lifted from a form or a DS")
    unknowns, dimension, degree, components, traits, is_assembled, section = outline
    is_stokes = components == (dimension, 1) and degree > 1
    has_energy = bool(traits and traits.has_energy)
    is_flow = is_stokes and bool(traits and (traits.has_fixed_laws or traits.weak))
    name = "stokes" if is_stokes else "low order" if degree > 1 else "gamg"
    limit = _DIRECT_UP_TO.get((is_stokes, dimension), np.inf)
    size = f"{unknowns:,} unknowns in {dimension}D"
    for is_unfit, reason in (
        (not degree, "the first field is not in a continuous Lagrange space"),
        (len(components) > 1 and not is_stokes, "the fields are not a velocity and a pressure"),
        (not (has_energy or is_flow), "the problem is not known to be symmetric and definite"),
        (not is_assembled, "the solver has matrices of its own kind"),
        (ksp_type not in (None, "fgmres", "gcr") and is_stokes, f"the KSP is {ksp_type}"),
        (ksp_type == "preonly", "the KSP is preonly"),
        (unknowns <= limit, f"{size} are few enough to factorise"),
    ):
        if is_unfit:
            return direct(reason)
    if not _has_room(outline, comm):
        return Choice(name, f"a factor for {size} would not fit into the memory")
    if is_stokes and dimension == 2 and not has_energy:
        return direct("a factor is faster for a flow with inertia in 2D")
    if is_stokes and dimension == 3:
        most = min(_NARROW, unknowns / _LONG) if has_energy else 2 * _NARROW
        if section() <= most:
            return direct(f"a mesh with {section():,} nodes across is cheap to factorise")
    kind = "a Stokes flow" if is_stokes else "one field"
    nature = "symmetric" if has_energy else "a flow with inertia or weak walls"
    return Choice(name, f"the problem is {nature}, with {kind} of degree {degree} and {size}")


class Undecided:
    """Holds the place of the PC until AuxFlow chooses. Under another solver, it factorises."""

    _lu: PETSc.PC | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the matrix."""
        prefix = f"{pc.getOptionsPrefix() or ''}undecided_"
        with with_options(prefix, direct("").options):
            if self._lu is None:
                self._lu = PETSc.PC().create(pc.comm)
                self._lu.setOptionsPrefix(prefix)
                self._lu.setFromOptions()
            self._lu.setOperators(*pc.getOperators())
            self._lu.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve."""
        assert self._lu is not None
        self._lu.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve with the transpose."""
        assert self._lu is not None
        self._lu.applyTranspose(x, y)


class Chooser:
    """Sets up the KSP of a SNES whose PC is `Undecided`, and leaves any other as it is."""

    def __init__(self) -> None:
        self.choice: Choice | None = None
        self.has_reserve = False
        """Whether a direct solver is yet to be tried if the choice fails."""
        self._ksp_type: str | None = None
        """The user's, if they have set one."""
        self._failure = ""
        self._stack = ExitStack()

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Keep the options of the choice in force, as PETSc reads some only when it needs them."""
        with self._stack:
            yield

    def fit(self, snes: PETSc.SNES, front_end: FrontEnd) -> None:
        """Make the linear solver and the storage of the matrix suit a front end."""
        ksp, before = snes.getKSP(), self.choice
        pc, prefix = ksp.getPC(), ksp.getOptionsPrefix() or ""
        if pc.getType() == "python" and isinstance(pc.getPythonContext(), Undecided):
            self._ksp_type, self._failure, before = _own_type(ksp), "", None
        elif before is None or pc.getType() != before.options["pc_type"]:
            self.choice, self.has_reserve = None, False
            if _is_stokes_preset(snes):
                front_end.store_in_blocks(snes, True)
            return
        choice = choose(outline := front_end.outline(), self._ksp_type, snes.comm)
        self.choice = choice = direct(self._failure) if self._failure else choice
        kinds = {k: v for k, v in choice.options.items() if k in ("pc_type", "pc_python_type")}
        self._stack.close()
        self._stack.enter_context(with_options(prefix, choice.options))
        self._stack.enter_context(with_options(prefix, kinds, override=True))
        if before is None or before.name != choice.name:
            self.has_reserve = not choice.is_direct and _has_room(outline, snes.comm)
            _set_up(ksp, self._ksp_type or _kind_for(choice, snes, front_end))
            if self.has_reserve and not limits.is_set(snes, "ksp_max_it"):
                ksp.setTolerances(max_it=_MOST_ITERATIONS)
        front_end.balance |= choice.name == "stokes"
        front_end.store_in_blocks(snes, choice.name in ("stokes", "low order"))

    def give_way(self, reason: str) -> None:
        """Choose a direct solver for good, as a solve has failed."""
        assert self.choice is not None
        self._failure = f"a solve with {self.choice.name} ended with {reason}"


def _kind_for(choice: Choice, snes: PETSc.SNES, front_end: FrontEnd) -> str:
    """The factor of a matrix that the user has meant as a preconditioner is no more than that."""
    (A, P, _), kind = snes.getJacobian(), choice.options["ksp_type"]
    return "gmres" if kind == "preonly" and A != P and front_end.outline() is None else kind


def _has_room(outline: Outline | None, comm: PETSc.Comm) -> bool:
    """Tell whether a factor would fit into the memory of the machines."""
    assert outline is not None
    factor, power = _FACTOR_BYTES[outline.dimension]
    return bool(factor * outline.unknowns**power < memory_of(comm.tompi4py()))


def _own_type(ksp: PETSc.KSP) -> str | None:
    """Return the type of a KSP, unless that is PETSc's default or part of Firedrake's."""
    database, kind = PETSc.Options(ksp.getOptionsPrefix()), str(ksp.getType())
    if kind == "preonly" and database.hasName("pc_factor_mat_solver_type"):
        return None
    return kind if kind != "gmres" or database.hasName("ksp_type") else None


def _set_up(ksp: PETSc.KSP, kind: str) -> None:
    """Give the KSP its types from the options, and keep the user's tolerances and monitors."""
    ksp.setType(kind)
    ksp.getPC().setType("none")
    ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
    ksp.getPC().setFromOptions()
    database = PETSc.Options(ksp.getOptionsPrefix())
    if database.hasName("ksp_gmres_restart"):
        ksp.setGMRESRestart(database.getInt("ksp_gmres_restart"))


def _is_stokes_preset(snes: PETSc.SNES) -> bool:
    """Tell whether both splits have our preconditioners, and no other matrix is asked for."""
    if snes.getKSP().getPC().getType() != "fieldsplit":
        return False
    database, own = PETSc.Options(snes.getKSP().getOptionsPrefix()), preset("stokes")
    names = (f"fieldsplit_{i}_pc_{name}" for i in (0, 1) for name in ("type", "python_type"))
    is_free = database.getString("mat_type", "nest") == "nest"
    return is_free and all(database.getString(name, "") == own[name] for name in names)
