"""Which condition holds on each piece of a mesh's boundary, from the options."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import AuxFlowError
from ...text.tables import flag
from ..meshes import read_mesh
from ..meshes.smooth import SmoothGrid
from ..meshes.summary import MeshFile
from .choices import Choices, Options, kind_of, tag_of
from .expressions import Formula

_FREE = 1e-10
"""A motion that the boundaries resist less than this, in the mean square, is not held at all."""
_ZERO = Formula((0.0,), False)


@dataclass(frozen=True)
class Condition:
    """One option, and the pieces on which no other overrides it."""

    kind: str
    option: str
    pieces: tuple[int, ...]
    value: Formula | None = None
    tags: frozenset[int] | None = None
    """The groups that the option names."""
    exponent: Formula | None = None
    """That of a friction law that is not linear."""

    @property
    def is_default(self) -> bool:
        """Whether it is for "all"."""
        return self.tags == frozenset()


class Held(NamedTuple):
    """The parts of u that a condition fixes."""

    normal: bool
    tangential: bool


BOTH = Held(True, True)


def held_directions(condition: Condition, stokes: bool) -> Held:
    """Return what a condition fixes. In the other directions it gives the traction."""
    if condition.kind == "dirichlet" or (stokes and condition.kind == "flux"):
        return BOTH
    normal = stokes and condition.kind in ("slip", "friction", "axis")
    return Held(normal, condition.kind == "pressure")


def is_weak(condition: Condition, mesh: MeshFile, stokes: bool) -> bool:
    """Tell whether a condition holds directions that are not those of the axes."""
    is_partial = condition.kind != "dirichlet" and any(held_directions(condition, stokes))
    is_slanted = any(mesh.pieces[m].axis is None or m in mesh.curved for m in condition.pieces)
    return is_partial and is_slanted


def radial_axis(choices: Choices, mesh: MeshFile) -> int | None:
    """Return the position of the radius among the coordinates of an axisymmetric problem."""
    if (axis := choices.axisymmetric) is None:
        return None
    if len(mesh.axes) != 2 or axis not in mesh.axes:
        raise AuxFlowError(f"-axisymmetric {axis} needs a plane mesh along {axis}, not {mesh}.")
    radial = 1 - mesh.axes.index(axis)
    if mesh.negative[radial]:
        raise AuxFlowError(f"-axisymmetric {axis}: the mesh reaches below {mesh.axes[radial]} = 0.")
    return radial


def conditions_of(
    options: Options, choices: Choices, mesh: MeshFile, magnet: bool
) -> list[Condition]:
    """Return the conditions from the weakest to the strongest, with no piece in two of them."""
    stokes, radial = choices.equation == "stokes", radial_axis(choices, mesh)
    listed = sorted(given_conditions(options, mesh, stokes), key=lambda c: not c.is_default)
    axis = [mark for mark, p in mesh.pieces.items() if p.at_zero and p.axis == radial]
    conditions = [Condition("axis", "axisymmetric", tuple(axis))] if axis else []
    owners = {mark: conditions[0] for mark in axis}
    for condition in reversed(listed):
        own = tuple(mark for mark in condition.pieces if mark not in owners)
        linked = (m for m in condition.pieces if m in owners and mesh.pieces[m].is_linked)
        for other in (owners[m] for m in linked):
            if other.value != condition.value:
                raise AuxFlowError(
                    f"-{condition.option} and -{other.option} differ, but the mesh is periodic and "
                    "so these are one boundary. Remove the Periodic line from its Gmsh script."
                )
        if own:
            conditions.insert(0, replace(condition, pieces=own))
            owners |= dict.fromkeys(own, condition)
        elif not condition.is_default:
            other = owners[condition.pieces[0]]
            is_zero = condition.kind == "dirichlet" and condition.value == _ZERO
            is_implied = other.kind == "axis" and (is_zero if magnet else condition.kind == "slip")
            if other.kind != condition.kind and not is_implied:
                raise AuxFlowError(
                    f"-{condition.option} and -{other.option} both decide one boundary."
                )
    if choices.friction_exponent is not None and not any("friction" in c.option for c in listed):
        raise AuxFlowError("-friction_exponent needs a -friction_<tag>.")
    _require_held(conditions, choices, mesh, radial, magnet)
    exponent = _exponent(choices.friction_exponent, mesh)
    return [replace(c, exponent=exponent) if c.kind == "friction" else c for c in conditions]


def given_conditions(options: Options, mesh: MeshFile, stokes: bool) -> list[Condition]:
    """Return one for each option, with all the pieces that it names."""
    given = (_read(name, text, mesh, stokes) for name, text in options.items() if kind_of(name))
    return list(filter(None, given))


def _exponent(text: str | None, mesh: MeshFile) -> Formula | None:
    exponent = Formula.parse("1" if text is None else text, mesh.axes, 0, "friction_exponent")
    if exponent.number is not None and exponent.number < 0:
        raise AuxFlowError(f"-friction_exponent {text}: it cannot be negative.")
    return None if exponent.number == 1 else exponent


def _read(name: str, text: str, mesh: MeshFile, stokes: bool) -> Condition | None:
    kind, word = name.partition("_")[0], tag_of(name)
    tags = frozenset(mesh.boundaries.find(word, name, "all"))
    if not (pieces := mesh.pieces_of(tags)):
        raise AuxFlowError(f"-{name}: the mesh has no boundary.")
    if kind in ("pressure", "traction") and not stokes:
        raise AuxFlowError(f"-{name} needs -equation stokes. A scalar problem takes -flux_{word}.")
    if kind != "dirichlet" and any(mesh.pieces[mark].is_linked for mark in pieces):
        raise AuxFlowError(
            f"-{name}: this group lies inside the mesh, where it is periodic, so it takes only "
            f"-dirichlet_{word}. A -load drives a periodic flow."
        )
    has_direction = kind == "pressure" or (stokes and kind == "flux")
    is_inside = any(not mesh.pieces[m].outside or mesh.pieces[m].is_cut for m in pieces)
    if has_direction and is_inside:
        raise AuxFlowError(
            f"-{name}: this group lies inside the mesh, where nothing points outwards. Give a "
            f"vector, with -traction_{word} or -dirichlet_{word}."
        )
    if kind in ("slip", "symmetry"):
        try:
            return Condition("slip", name, pieces, None, tags) if flag(text) else None
        except ValueError as error:
            raise AuxFlowError(f"-{name} {text}: {error}") from None
    components = len(mesh.axes) if stokes and kind in ("dirichlet", "traction") else 0
    value = Formula.parse(text, mesh.axes, components, name)
    if kind == "friction" and value.number is not None and value.number <= 0:
        if value.number < 0:
            raise AuxFlowError(f"-{name} {text}: a friction cannot be negative.")
        return Condition("slip", name, pieces, None, tags)
    return Condition(kind, name, pieces, value, tags)


def _require_held(
    conditions: list[Condition], choices: Choices, mesh: MeshFile, radial: int | None, magnet: bool
) -> None:
    """Refuse conditions that leave a part of the mesh free by a constant or by a rigid motion."""
    stokes, parts = choices.equation == "stokes", set(mesh.parts.values())
    holding = {"dirichlet", "friction", *["flux"] * stokes, *["axis"] * magnet}
    for part in parts:
        kinds = {c.kind for c in conditions if any(mesh.pieces[m].part == part for m in c.pieces)}
        if kinds & holding:
            continue
        if not (stokes and kinds and _holds_rigid_motions(conditions, choices, mesh, radial, part)):
            own = {tag for p in mesh.pieces.values() if p.part == part for tag in p.groups}
            listed = zip(mesh.boundaries.names, mesh.boundaries.listing(), strict=True)
            tags = ", ".join([*(text for tag, text in listed if tag in own), "all"])
            what = f"one of the mesh's {len(parts)} parts that share no nodes"
            raise AuxFlowError(
                f"Nothing holds {what if len(parts) > 1 else 'the solution'} in place. Give at "
                f"least one -dirichlet_<tag> or -friction_<tag>. The tags are: {tags}."
            )


def _holds_rigid_motions(
    conditions: list[Condition], choices: Choices, mesh: MeshFile, radial: int | None, part: int
) -> bool:
    assert choices.mesh is not None
    grid = read_mesh(choices.mesh, mesh.reading).grid
    pieces, points, normals = SmoothGrid(grid, mesh.order > 1).samples()
    size = len(mesh.axes)
    arms, unit = (points - points.mean(0)) / np.ptp(points, axis=0).max(), np.eye(size)
    motions = [np.broadcast_to(unit[i], arms.shape) for i in range(size) if i != radial]
    if radial is None and not mesh.periodic:
        turns = (np.outer(unit[i], unit[j]) for i in range(size) for j in range(i))
        motions += [arms @ (turn - turn.T) for turn in turns]
    own = np.isin(pieces, [mark for mark, piece in mesh.pieces.items() if piece.part == part])
    marks = ([m for c in conditions if c.kind == k for m in c.pieces] for k in ("slip", "pressure"))
    slip, open_ = ((own & np.isin(pieces, each))[:, None] for each in marks)
    across = np.sum(np.array(motions) * normals, axis=2, keepdims=True) * normals
    resisted = (slip * across + open_ * (motions - across)).reshape(len(motions), -1)
    return bool(np.linalg.eigvalsh(resisted @ resisted.T)[0] > _FREE * own.sum())
