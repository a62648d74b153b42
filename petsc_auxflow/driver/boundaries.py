"""Which condition holds on each piece of a mesh's boundary, from the options."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import AuxFlowError
from ..tables import flag
from .choices import Choices, Options, kind_of
from .expressions import Formula
from .gmsh import read_mesh
from .gmsh.summary import MeshFile
from .gmsh.survey import spelling

_FREE = 1e-12
"""A motion that the boundaries resist less than this, in the mean square, is not held at all."""


@dataclass(frozen=True)
class Condition:
    """One option, and the pieces on which no other overrides it."""

    kind: str
    option: str
    pieces: tuple[int, ...]
    value: Formula | None = None
    is_default: bool = False
    """Whether it is for "all"."""
    exponent: Formula | None = None
    """That of a friction law that is not linear."""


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


def conditions_of(options: Options, choices: Choices, mesh: MeshFile) -> list[Condition]:
    """Return the conditions from the weakest to the strongest, with no piece in two of them."""
    stokes, radial = choices.equation == "stokes", radial_axis(choices, mesh)
    given = (_read(name, text, mesh, stokes) for name, text in options.items() if kind_of(name))
    listed = sorted(filter(None, given), key=lambda condition: not condition.is_default)
    axis = [mark for mark, p in mesh.pieces.items() if p.at_zero and p.axis == radial]
    conditions = [Condition("axis", "axisymmetric", tuple(axis))] if axis else []
    owners = {mark: conditions[0] for mark in axis}
    for condition in reversed(listed):
        own = tuple(mark for mark in condition.pieces if mark not in owners)
        if own:
            conditions.insert(0, replace(condition, pieces=own))
            owners |= dict.fromkeys(own, condition)
        elif not condition.is_default:
            other = owners[condition.pieces[0]]
            if other.kind != condition.kind and (other.kind, condition.kind) != ("axis", "slip"):
                raise AuxFlowError(
                    f"-{condition.option} and -{other.option} both decide one boundary."
                )
    if choices.friction_exponent is not None and not any("friction" in c.option for c in listed):
        raise AuxFlowError("-friction_exponent needs a -friction_<tag>.")
    _require_held(conditions, choices, mesh, radial)
    exponent = _exponent(choices.friction_exponent, mesh)
    return [replace(c, exponent=exponent) if c.kind == "friction" else c for c in conditions]


def _exponent(text: str | None, mesh: MeshFile) -> Formula | None:
    exponent = Formula.parse("1" if text is None else text, mesh.axes, 0, "friction_exponent")
    if exponent.number is not None and exponent.number < 0:
        raise AuxFlowError(f"-friction_exponent {text}: it cannot be negative.")
    return None if exponent.number == 1 else exponent


def _read(name: str, text: str, mesh: MeshFile, stokes: bool) -> Condition | None:
    kind, _, word = name.partition("_")
    tags = mesh.boundaries.find(spelling(word), name, "all")
    if not (pieces := mesh.pieces_of(tags)):
        raise AuxFlowError(f"-{name}: the mesh has no boundary.")
    if kind in ("pressure", "traction") and not stokes:
        raise AuxFlowError(f"-{name} needs -equation stokes. A scalar problem takes -flux_{word}.")
    if kind != "dirichlet" and not all(mesh.pieces[mark].outside for mark in pieces):
        where = "inside the mesh" + ", or where it is periodic" * mesh.periodic
        raise AuxFlowError(f"-{name}: this group lies {where}, so it takes only -dirichlet_{word}.")
    if kind in ("slip", "symmetry"):
        try:
            return Condition("slip", name, pieces, None, not tags) if flag(text) else None
        except ValueError as error:
            raise AuxFlowError(f"-{name} {text}: {error}") from None
    components = len(mesh.axes) if stokes and kind in ("dirichlet", "traction") else 0
    value = Formula.parse(text, mesh.axes, components, name)
    if kind == "friction" and value.number is not None and value.number <= 0:
        if value.number < 0:
            raise AuxFlowError(f"-{name} {text}: a friction cannot be negative.")
        return Condition("slip", name, pieces, None, not tags)
    return Condition(kind, name, pieces, value, not tags)


def _require_held(
    conditions: list[Condition], choices: Choices, mesh: MeshFile, radial: int | None
) -> None:
    """Refuse conditions that leave the solution free by a constant or by a rigid motion."""
    stokes, kinds = choices.equation == "stokes", {condition.kind for condition in conditions}
    if kinds & {"dirichlet", "friction"} or (stokes and "flux" in kinds):
        return
    if not (stokes and _holds_rigid_motions(conditions, choices, mesh, radial)):
        tags = ", ".join([*mesh.boundaries.listing(), "all"])
        raise AuxFlowError(
            "Nothing holds the solution in place. Give at least one -dirichlet_<tag> or "
            f"-friction_<tag>. The tags are: {tags}."
        )


def _holds_rigid_motions(
    conditions: list[Condition], choices: Choices, mesh: MeshFile, radial: int | None
) -> bool:
    assert choices.mesh is not None
    pieces, centres, normals = read_mesh(choices.mesh).facets
    size = len(mesh.axes)
    arms, unit = (centres - centres.mean(0)) / np.ptp(centres), np.eye(size)
    motions = [np.broadcast_to(unit[i], arms.shape) for i in range(size) if i != radial]
    if radial is None and not mesh.periodic:
        turns = (np.outer(unit[i], unit[j]) for i in range(size) for j in range(i))
        motions += [arms @ (turn - turn.T) for turn in turns]
    slip, open_ = (
        np.isin(pieces, [mark for c in conditions if c.kind == kind for mark in c.pieces])[:, None]
        for kind in ("slip", "pressure")
    )
    across = np.sum(np.array(motions) * normals, axis=2, keepdims=True) * normals
    resisted = (slip * across + open_ * (motions - across)).reshape(len(motions), -1)
    return bool(np.linalg.eigvalsh(resisted @ resisted.T)[0] > _FREE * len(pieces))
