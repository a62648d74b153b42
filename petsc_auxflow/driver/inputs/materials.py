"""The law and the load of each region, from the options."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...errors import AuxFlowError
from ...laws import Law, Table
from ...options import take_law_parameters
from ...text.tables import parse
from ..meshes import read_mesh
from ..meshes.summary import MeshFile, Reading
from .choices import REGION_OPTION, Choices, Options, RegionOptions
from .expressions import Formula
from .rheology import LAWS, arguments, check_convention, check_names, meaning


@dataclass(frozen=True)
class Rheology:
    """A named law, and its parameters as they were given."""

    name: str
    parameters: tuple[tuple[str, Formula], ...]
    stokes: bool
    table: Table | None = None

    @classmethod
    def of(cls, name: str, texts: Options, axes: str, stokes: bool, stem: str) -> "Rheology":
        """Read the options -<stem>law_*."""
        if name == "table":
            if set(texts) != {"file"} or not texts["file"]:
                raise AuxFlowError(f"The law table takes -{stem}law_file, and nothing else.")
            return cls(name, (), stokes, _table(Path(texts["file"]).expanduser(), stokes))
        check_names(name, list(texts), stem)
        formulas = ((k, Formula.parse(t, axes, 0, f"{stem}law_{k}")) for k, t in texts.items())
        return cls(name, tuple(formulas), stokes)

    @property
    def is_uniform(self) -> bool:
        """Whether all parameters are numbers."""
        return all(formula.number is not None for _, formula in self.parameters)

    def __str__(self) -> str:
        return repr(self.law()) if self.is_uniform else f"{LAWS[self.name].__name__}, varying"

    def law(self, mesh: object = None) -> Law:
        """Return the law with numbers, and with UFL for the parameters that vary."""
        if self.table:
            return self.table
        values = {key: f.on(mesh) if f.number is None else f.number for key, f in self.parameters}
        try:
            return LAWS[self.name](**arguments(self.name, values, self.stokes))
        except OverflowError:
            raise AuxFlowError(f"The parameters of the law {self.name} overflow.") from None


@dataclass(frozen=True)
class Material:
    """What fills some zones of a mesh."""

    zones: tuple[int, ...]
    rheology: Rheology
    load: Formula
    density: Formula | None


def rheology_of_case(default: Law, name: str | None, options: Options, stokes: bool) -> Rheology:
    """Return the chosen law. A case's own lends the parameters that are not given."""
    own = next(key for key, kind in LAWS.items() if kind is type(default))
    lent = {f"law_{k.lower()}": repr(v) for k, v in dataclasses.asdict(default).items()}
    given = _over({"law": own} | lent, options | {"law": name or own})
    rheology = Rheology.of(given["law"], _parameters(given), "", stokes, "")
    check_convention(rheology.name, list(_parameters(options)), "")
    rheology.law()
    return rheology


def materials_of(options: Options, choices: Choices, mesh: MeshFile) -> list[Material]:
    """Return the materials of a mesh. Where regions overlap, the later one wins."""
    assert choices.mesh is not None
    stokes, regions = choices.equation == "stokes", _regions(options, mesh)
    owners: dict[str, list[int]] = {}
    for zone, groups in mesh.zones.items():
        owner = next((w for w, (tags, _) in reversed(regions.items()) if tags & groups), "")
        owners.setdefault(owner, []).append(zone)
    if hidden := [word for word in regions if word not in owners]:
        raise AuxFlowError(f"-region_{hidden[0]}_* has no effect: later regions cover it.")
    general = options | ({"law": choices.law} if choices.law else {})
    materials = []
    for word, zones in owners.items():
        stem, own = (f"region_{word}_", regions[word][1]) if word else ("", {})
        if "law" not in (given := _over(general, own)):
            where = " for all of the mesh" if regions else ""
            raise AuxFlowError(f"Give a law{where} with -law {'|'.join(LAWS)}.")
        rheology = Rheology.of(given["law"], _parameters(given), mesh.axes, stokes, stem)
        check_convention(rheology.name, list(_parameters(given)), stem)
        _check_bounds(rheology, choices.mesh, mesh.reading, choices.mesh_scale, tuple(zones))
        components, option = len(mesh.axes) * stokes, stem * ("load" in own) + "load"
        load = Formula.parse(given.get("load", "0"), mesh.axes, components, option)
        option = stem * ("density" in own) + "density"
        density = density_of(given.get("density"), mesh.axes, stokes, option)
        materials.append(Material(tuple(zones), rheology, load, density))
    if len({material.density is None for material in materials}) > 1:
        raise AuxFlowError("Some regions have a density, so give one for the rest with -density.")
    return materials


def density_of(text: str | None, axes: str, stokes: bool, option: str) -> Formula | None:
    """Read a density, if one is given."""
    if text is None:
        return None
    if not stokes:
        raise AuxFlowError(f"-{option} needs -equation stokes. Flow along a duct has no inertia.")
    if ((density := Formula.parse(text, axes, 0, option)).number or 0) < 0:
        raise AuxFlowError(f"-{option} {text}: a density cannot be negative.")
    return density


def is_magnet(choices: Choices, materials: list[Material]) -> bool:
    """Tell whether the options or a table say so, and refuse those that contradict each other."""
    kinds = {table.magnetic for m in materials if (table := m.rheology.table)}
    magnet = True in kinds or choices.equation == "magnet"
    if magnet and False in kinds:
        raise AuxFlowError("A magnet takes tables of B against H, and no flow curve.")
    return magnet


def _regions(options: Options, mesh: MeshFile) -> dict[str, tuple[set[int], Options]]:
    """Return the tags and the options of each region that has any, under one of its names."""
    regions: dict[str, tuple[set[int], Options]] = {}
    for name, text in options.items():
        if not name.startswith("region_"):
            continue
        if not (match := REGION_OPTION.fullmatch(name)):
            raise AuxFlowError(
                f"-{name}: a region takes _law, _law_<parameter>, _load and _density."
            )
        word, key = match[1], match[2]
        tags = mesh.regions.find(word, name)
        word = next((known for known, (same, _) in regions.items() if same == tags), word)
        value = parse(RegionOptions, {key: text}, f"region_{word}_")[key] if key == "law" else text
        regions.setdefault(word, (tags, {}))[1][key] = value
    return regions


def _over(general: Options, own: Options) -> Options:
    """Return `own`, with what it does not say from `general`. Another law inherits nothing."""
    name = own.get("law", general.get("law"))
    if name is None or name != general.get("law", name):
        return {k: v for k, v in general.items() if not k.startswith("law")} | own
    said = {meaning(name, key) for key in _parameters(own)}
    lent = (k for k in general if not (k.startswith("law_") and meaning(name, k[4:]) in said))
    return {key: general[key] for key in lent} | own


@lru_cache
def _table(path: Path, stokes: bool) -> Table:
    return Table.read(path, stokes=stokes)


def _parameters(options: Options) -> Options:
    return take_law_parameters(dict(options))


@lru_cache
def _check_bounds(
    rheology: Rheology, path: Path, reading: Reading, scale: float, zones: tuple[int, ...]
) -> None:
    """Make the law with numbers where each parameter, or a ratio of two, is at an extreme."""
    if rheology.is_uniform:
        rheology.law()
        return
    points = scale * read_mesh(path, reading).grid.samples(zones)
    with np.errstate(all="ignore"):
        values = {key: formula.at(points) for key, formula in rheology.parameters}
        found = arguments(rheology.name, values, rheology.stokes)
        columns = np.broadcast_arrays(*found.values())
        measures = [*columns, *(a / b for a in columns for b in columns)]
    for i in sorted({int(find(m)) for m in measures for find in (np.argmin, np.argmax)}):
        try:
            LAWS[rheology.name](**{k: float(c[i]) for k, c in zip(found, columns, strict=True)})
        except AuxFlowError as error:
            where = ", ".join(f"{x:.3g}" for x in points[i])
            raise AuxFlowError(f"At ({where}): {error}") from None
