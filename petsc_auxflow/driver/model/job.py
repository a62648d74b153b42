"""One run's options: checked in full before anything is solved, and its present mesh."""

import dataclasses
import difflib

import firedrake as fd
from mpi4py import MPI

from ...errors import AuxFlowError
from ...numerics import Array
from ...options import STEM, Settings, check_settings
from ...presets import preset
from ...text.tables import parse
from ..inputs.boundaries import Condition, conditions_of, given_conditions, is_weak, radial_axis
from ..inputs.choices import (
    BUDGET,
    COMMAND,
    KINDS,
    PROBLEM,
    STEP_LIMIT,
    Choices,
    Options,
    is_for_problem,
    is_placed,
    only_prints,
)
from ..inputs.expressions import Formula
from ..inputs.fitting import doubts_about, in_plain_case, mesh_for
from ..inputs.materials import (
    Material,
    Rheology,
    density_of,
    is_magnet,
    materials_of,
    rheology_of_case,
)
from ..inputs.memory import Size, require_room
from ..inputs.rheology import own_parameters
from ..inputs.target import Target, target_of, with_variable
from ..meshes.build import Meshing
from ..meshes.summary import MeshFile
from .cases import CASES
from .probes import ProbeOption, probes_of

_MISSPELT = 0.76
"""A name this like one of ours is a slip, and not one of the many options that PETSc has."""
_OWN_SOLVER = ("ksp_", "pc_", "mat_", "pmat_", "npc_", "snes_type", "snes_lag_")
"""Options that begin so were written for one linear solver, which `auto` might not choose."""
_FOR_MESH = ("equation", "load", "mesh_scale", "axisymmetric", "friction_exponent")


@dataclasses.dataclass(frozen=True)
class Job:
    """A run whose options have all been checked."""

    options: Options
    choices: Choices
    stokes: bool
    rheologies: list[Rheology]
    mesh_file: MeshFile | None = None
    materials: list[Material] = dataclasses.field(default_factory=list)
    conditions: list[Condition] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    bounds: tuple[Formula | None, ...] = ()
    """The lower one and the upper one."""
    probes: list[ProbeOption] = dataclasses.field(default_factory=list)
    target: Target | None = None
    magnet: bool = False
    meshing: Meshing | None = None
    """The level of refinement of the user's mesh, once a group of ranks has taken the job."""

    @classmethod
    def of(cls, options: Options) -> "Job":
        """Check a run's options, on this rank alone."""
        _check_solver_options(options)
        given = {name: value for name, value in options.items() if name in PROBLEM}
        choices = Choices(**parse(Choices, given, ""))
        if (choices.case is None) == (choices.mesh is None):
            raise AuxFlowError(f"Give either -mesh FILE or -case {'|'.join(CASES)}. See -help.")
        for name in options:
            if (name in _FOR_MESH or is_placed(name)) if choices.case else name == "n":
                raise AuxFlowError(
                    f"-{name} does not go with -{'case' if choices.case else 'mesh'}."
                )
        stokes = CASES[choices.case].stokes if choices.case else choices.equation == "stokes"
        _check_discretisation(choices, stokes)
        job = (cls._of_case if choices.case else cls._of_mesh)(options, choices, stokes)
        require_room(job.size)
        axes = job.mesh_file.axes if job.mesh_file else "xyz"[: job.size.dimension]
        return dataclasses.replace(
            job,
            bounds=_bounds(choices, stokes, axes),
            probes=probes_of(options, axes, stokes, job.curl),
            target=target_of(job.options, choices.adjust, job.conditions, job.materials),
        )

    @classmethod
    def _of_case(cls, options: Options, choices: Choices, stokes: bool) -> "Job":
        law = CASES[str(choices.case)].law
        density_of(choices.density, "xyz"[: CASES[str(choices.case)].cells[1]], stokes, "density")
        return cls(options, choices, stokes, [rheology_of_case(law, choices.law, options, stokes)])

    @classmethod
    def _of_mesh(cls, options: Options, choices: Choices, stokes: bool) -> "Job":
        _check_mesh(mesh := mesh_for(options, choices), choices, stokes)
        options = in_plain_case(options, mesh)
        materials = materials_of(options, choices, mesh)
        laws = list(dict.fromkeys(material.rheology for material in materials))
        given = given_conditions(options, mesh, stokes)
        doubts = doubts_about(mesh, given, choices)
        if (magnet := is_magnet(choices, materials)) and mesh.dimension > 2:
            raise AuxFlowError(f"A magnet is plane or axisymmetric, but the mesh has {mesh}.")
        conditions = conditions_of(options, choices, mesh, magnet)
        return cls(
            options, choices, stokes, laws, mesh, materials, conditions, doubts, magnet=magnet
        )

    @property
    def curl(self) -> int:
        """1 if a magnet's B is its Du turned clockwise, -1 if anticlockwise, and 0 for no magnet.

        A points along the third axis, or about the axis of symmetry by the right-hand rule.
        """
        if not (self.magnet and self.mesh_file and len(self.mesh_file.axes) == 2):
            return 0
        if (radial := radial_axis(self.choices, self.mesh_file)) is not None:
            return 1 if radial else -1
        return -1 if self.mesh_file.axes == "xz" else 1

    @property
    def size(self) -> Size:
        """What its memory depends on."""
        choices, mesh = self.choices, self.mesh_file
        if mesh is not None:
            cells = mesh.cells * 2 ** (mesh.dimension * choices.refine)
            cells = self.meshing.cells if self.meshing else cells
            is_simplex = mesh.kind in ("triangles", "tetrahedra")
            return Size(cells, mesh.dimension, is_simplex, choices.degree or 2, self.stokes)
        case = CASES[str(choices.case)]
        count, power = case.cells
        cells = count * ((choices.n or case.n) * 2**choices.refine) ** power
        return Size(cells, power, count > 1, choices.degree or case.degree, self.stokes)

    @property
    def table_digests(self) -> list[str]:
        """Those of its measured laws, which tell a file that has changed."""
        return [rheology.table.digest for rheology in self.rheologies if rheology.table]

    @property
    def table_notes(self) -> list[str]:
        """What was taken from each table, and what was made of it."""
        tables = (rheology.table for rheology in self.rheologies if rheology.table)
        return [line for table in tables for line in table.notes]

    def name_of(self, option: str) -> str:
        """Return the name that this job has for an option as it was typed."""
        return option if option in self.options else option.lower()

    def with_variable(self, variable: fd.Constant) -> "Job":
        """Return the job with a Constant in place of the option that is adjusted."""
        assert self.target is not None
        given = self.conditions, self.materials
        conditions, materials = with_variable(self.target, variable, *given)
        return dataclasses.replace(self, conditions=conditions, materials=materials)

    @property
    def solver_options(self) -> Options:
        """Those that are PETSc's. It would take the true or false of a monitor for a viewer."""
        given = {name: value for name, value in self.options.items() if not is_for_problem(name)}
        return {
            name: "" if only_prints(name) and value == "true" else value
            for name, value in given.items()
            if not (only_prints(name) and value == "false")
        }

    @property
    def parameters(self) -> Options:
        """The solver's options, over those of the preset."""
        given = self.solver_options
        has_own = any(name.startswith(_OWN_SOLVER) and not only_prints(name) for name in given)
        name = self.choices.preset or ("mumps" if has_own or self._has_plane_plugs else "auto")
        quiet = {f"{STEM}fallback": "true"} if self.has_inertia else {}  # water has no law to lift
        return {"snes_max_it": str(STEP_LIMIT), **quiet, **preset(name), **given}

    @property
    def _has_plane_plugs(self) -> bool:
        """On a duct's section with plugs, a factorisation takes half of multigrid's time."""
        has_plugs = any(
            r.table.sigma if r.table else "sigma" in own_parameters(r.name) for r in self.rheologies
        )
        is_small = self.size.dimension == 2 and self.size.unknowns <= BUDGET
        return has_plugs and is_small and self.mesh_file is not None and not self.stokes

    @property
    def has_inertia(self) -> bool:
        """Whether a density is given."""
        return self.choices.density is not None or any(m.density for m in self.materials)

    def on_ranks(self, comm: MPI.Comm) -> "Job":
        """Return the job with its first mesh, for a group of ranks."""
        choices, summary = self.choices, self.mesh_file
        if choices.mesh is None or summary is None:
            return self
        walls = [c.pieces for c in self.conditions if is_weak(c, summary, self.stokes)]
        sliding = [*walls, *(c.pieces for c in self.conditions if c.kind == "friction")]
        bends = choices.tolerance or any(summary.curved & set(pieces) for pieces in sliding)
        held = [mark for c in self.conditions if c.kind == "dirichlet" for mark in c.pieces]
        meshing = Meshing.of(
            choices.mesh,
            summary,
            choices.mesh_scale,
            choices.refine,
            comm,
            walls if bends else None,
            held,
        )
        return dataclasses.replace(self, meshing=meshing)

    @property
    def is_adaptive(self) -> bool:
        """Whether some cells can be refined alone."""
        return bool(self.mesh_file and self.size.is_simplex)

    def refined(self, centres: Array | None, with_whole: bool) -> "Job":
        """Return the job on the next mesh, as `Meshing.refined` makes it."""
        if self.meshing:
            return dataclasses.replace(self, meshing=self.meshing.refined(centres, with_whole))
        choices = dataclasses.replace(self.choices, refine=self.choices.refine + 1)
        return dataclasses.replace(self, choices=choices)


def _bounds(choices: Choices, stokes: bool, axes: str) -> tuple[Formula | None, ...]:
    texts = {"lower": choices.lower, "upper": choices.upper}
    if stokes and any(text is not None for text in texts.values()):
        raise AuxFlowError("-lower and -upper are for scalar problems, and not for Stokes flow.")
    return tuple(
        None if t is None else Formula.parse(t, axes, 0, name) for name, t in texts.items()
    )


def _check_discretisation(choices: Choices, stokes: bool) -> None:
    if stokes and choices.degree == 1:
        raise AuxFlowError(
            "-degree must be at least 2 for Stokes, which uses Taylor-Hood elements."
        )
    if choices.preset not in (None, "auto", "mumps") and stokes != (choices.preset == "stokes"):
        fitting = "auto, mumps or stokes" if stokes else "auto, mumps, gamg or bddc"
        raise AuxFlowError(f"-preset {choices.preset} does not fit this equation; use {fitting}.")


def _check_mesh(mesh: MeshFile, choices: Choices, stokes: bool) -> None:
    if stokes and len(mesh.axes) > mesh.dimension:
        raise AuxFlowError(
            f"{choices.mesh} is a surface in space. For Stokes flow, x, y or z must be constant."
        )
    if stokes and mesh.turns:
        raise AuxFlowError(
            f"{choices.mesh} is periodic by a rotation, but Stokes flow can be so only by a shift."
        )


def _check_solver_options(options: Options) -> None:
    own = {k.removeprefix(STEM): v for k, v in options.items() if k.startswith(STEM)}
    if any(name.startswith("law") for name in own):
        raise AuxFlowError(f"Give the law with -law, not with -{STEM}law.")
    check_settings(Settings(**{"scheme": "secant", **parse(Settings, own, STEM)}))
    for name in options:
        if is_for_problem(name) or name.startswith(("snes_", "ksp_", "pc_", "mat_")):
            continue
        stems = [*KINDS, "region", "probe", "target"]
        kinds = difflib.get_close_matches(name.partition("_")[0], stems, 1, _MISSPELT)
        plain = difflib.get_close_matches(name, [*PROBLEM, *COMMAND], 1, _MISSPELT)
        for near in (*plain, *(f"{kind}_<tag>" for kind in kinds)):
            raise AuxFlowError(f"Unknown option -{name}. Did you mean -{near}?")
