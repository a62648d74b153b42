"""One run's options: checked in full before anything is solved, then turned into a model."""

import dataclasses
import difflib
from pathlib import Path
from typing import Any

import firedrake
import ufl

from .. import options as table
from ..errors import AuxFlowError
from ..iteration.schemes import check_settings
from ..laws import Law
from ..laws.catalogue import BY_NAME
from ..options import choice, count, flag, option
from ..presets import preset, preset_names
from .arguments import COMMAND, PROBLEM, Options, is_for_problem
from .cases import CASES, symbolic
from .expressions import parse_expression
from .gmsh import MeshFile, inspect_mesh, load_mesh
from .model import Model

_WHOLE = 1 - 1e-10
"""A share of the boundary that is all of it, to round-off."""
_MISSPELT = 0.72
"""A name this like one of ours is a slip, and not one of the many options that PETSc has."""


def path(text: str) -> Path:
    """Parse the name of a file or a folder."""
    if not text:
        raise ValueError("expected a path.")
    return Path(text).expanduser()


@dataclasses.dataclass(frozen=True)
class Command:
    """The options of the command as a whole."""

    output: Path = option(Path("output"), path, "folder", "Where results go. Default: output.")
    overwrite: bool = option(False, flag, "bool", "Replace earlier results in that folder.")
    sweep: Path | None = option(None, path, "file", "Run every combination in this TOML file.")
    ranks_per_run: int = option(1, count(1, 10**6), "int", "Ranks for each run of a sweep.")
    help: bool = option(False, flag, "bool", "Print this text.")


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options that describe one problem."""

    case: str | None = option(None, choice(CASES), "name", "A built-in case.")
    n: int | None = option(None, count(1, 10**5), "int", "The resolution of a built-in case.")
    mesh: Path | None = option(None, path, "file", "Your own Gmsh mesh, instead of a case.")
    equation: str | None = option(
        None, choice(("scalar", "stokes")), "scalar|stokes", "For your own mesh. Default: scalar."
    )
    load: str | None = option(None, str, "expression", "The source or body force. Default: 0.")
    refine: int = option(0, count(0, 12), "int", "Halve the cells this many times.")
    degree: int | None = option(None, count(1, 8), "int", "Degree of u. Default: 1; Stokes, 2.")
    law: str | None = option(
        None, choice(BY_NAME), "name", "The law. Its parameters are -law_<parameter>."
    )
    preset: str = option("mumps", choice(preset_names()), "name", "Linear solver. Default: mumps.")


@dataclasses.dataclass(frozen=True)
class Job:
    """A run whose options have all been checked."""

    options: Options
    choices: Choices
    law: Law
    stokes: bool
    mesh_file: MeshFile | None

    @classmethod
    def of(cls, options: Options) -> "Job":
        """Check a run's options, on this rank alone."""
        _check_solver_options(options)
        given = {name: value for name, value in options.items() if name in PROBLEM}
        choices = Choices(**table.parse(Choices, given, ""))
        if (choices.case is None) == (choices.mesh is None):
            raise AuxFlowError(f"Give either -mesh FILE or -case {'|'.join(CASES)}. See -help.")
        foreign = ("equation", "load", "dirichlet_") if choices.case else ("n",)
        for name in options:
            if name in foreign or (choices.case and name.startswith("dirichlet_")):
                raise AuxFlowError(
                    f"-{name} does not go with -{'case' if choices.case else 'mesh'}."
                )
        stokes = CASES[choices.case].stokes if choices.case else choices.equation == "stokes"
        if stokes and choices.degree == 1:
            raise AuxFlowError(
                "-degree must be at least 2 for Stokes, which uses Taylor-Hood elements."
            )
        if choices.preset != "mumps" and stokes != (choices.preset == "stokes"):
            fitting = "mumps or stokes" if stokes else "mumps, gamg or bddc"
            raise AuxFlowError(
                f"-preset {choices.preset} does not fit this equation; use {fitting}."
            )
        mesh_file = inspect_mesh(choices.mesh) if choices.mesh else None
        job = cls(options, choices, _law(choices, options), stokes, mesh_file)
        if mesh_file:
            job._data(
                ufl.as_vector([ufl.variable(ufl.as_ufl(0.5)) for _ in range(mesh_file.dimension)])
            )
        return job

    @property
    def parameters(self) -> Options:
        """The solver's options, over those of the preset."""
        given = {name: value for name, value in self.options.items() if not is_for_problem(name)}
        return {"snes_max_it": "200", **preset(self.choices.preset), **given}

    def model(self, comm: Any) -> Model:
        """Build the problem on a group of ranks."""
        choices = self.choices
        if choices.case:
            case = CASES[choices.case]
            return case.model(
                self.law, (choices.n or case.n) * 2**choices.refine, choices.degree, comm
            )
        assert choices.mesh is not None
        mesh = load_mesh(choices.mesh, comm)
        if choices.refine:
            mesh = firedrake.MeshHierarchy(mesh, choices.refine)[-1]
        model = Model(
            mesh, symbolic(self.law), choices.degree or 1 + self.stokes, stokes=self.stokes
        )
        load, values = self._data(firedrake.SpatialCoordinate(mesh))
        model.load = firedrake.inner(load, model.v) * model.dx
        for tags, value in values:
            model.fix(value, tags or "on_boundary")
        if self.stokes and not model.enclosed:
            tagged = firedrake.ds(tuple({tag for tags, _ in values for tag in tags}), domain=mesh)
            whole = firedrake.assemble(1 * firedrake.ds(domain=mesh))
            model.enclosed = firedrake.assemble(1 * tagged) > _WHOLE * whole
        return model

    def _data(self, coordinates: Any) -> tuple[Any, list[tuple[list[int], Any]]]:
        """Return the load, and the boundary values with their tags; no tags means everywhere."""
        assert self.mesh_file is not None
        components = self.mesh_file.dimension * self.stokes
        values = [
            (self.mesh_file.tags(name[10:]), parse_expression(text, coordinates, components, name))
            for name, text in self.options.items()
            if name.startswith("dirichlet_")
        ]
        if not values:
            tags = ", ".join([*map(str, self.mesh_file.boundaries), "all"])
            raise AuxFlowError(f"Give at least one -dirichlet_<tag> VALUE. The tags are: {tags}.")
        load = "0" if self.choices.load is None else self.choices.load
        values.sort(key=lambda value: bool(value[0]))  # a tag overrides "all"
        return parse_expression(load, coordinates, components, "load"), values


def _law(choices: Choices, options: Options) -> Law:
    """Return the chosen law. A case's own law lends the parameters that are not given."""
    parameters, name = table.take_law_parameters(dict(options)), choices.law
    if choices.case:
        default = CASES[choices.case].law
        own = next(key for key, kind in BY_NAME.items() if kind is type(default))
        if (name := name or own) == own:
            values = dataclasses.asdict(default)
            parameters = {key.lower(): repr(value) for key, value in values.items()} | parameters
    if name is None:
        raise AuxFlowError(f"Give a law with -law {'|'.join(BY_NAME)}.")
    return table.make_law(name, parameters, "")


def _check_solver_options(options: Options) -> None:
    own = {k.removeprefix(table.STEM): v for k, v in options.items() if k.startswith(table.STEM)}
    if any(name.startswith("law") for name in own):
        raise AuxFlowError(f"Give the law with -law, not with -{table.STEM}law.")
    check_settings(
        table.Settings(**{"scheme": "secant", **table.parse(table.Settings, own, table.STEM)})
    )
    for name in options:
        if not is_for_problem(name) and not name.startswith(("snes_", "ksp_", "pc_", "mat_")):
            for near in difflib.get_close_matches(
                name, [*PROBLEM, *COMMAND, "dirichlet_1"], 1, _MISSPELT
            ):
                raise AuxFlowError(
                    f"Unknown option -{name}. Did you mean -{near.replace('_1', '_<tag>')}?"
                )
