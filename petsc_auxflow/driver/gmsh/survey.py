"""Turn what Gmsh has read into a grid and its summary, and refuse what Firedrake cannot hold."""

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...numerics import Array, Index
from .grid import Geometry, Grid, number_rows
from .shapes import SHAPES, Shape
from .summary import Groups, MeshFile, Piece

_FLAT = 1e-9
"""A length below this share of the mesh's size is the round-off of a CAD kernel."""
_MATCH = 100
"""Gmsh matches periodic nodes within about this many times that round-off."""
_SLIVER = 1e-14
"""A cell with less than this share of the product of its edges has no volume."""
_NOUNS = ("points", "curves", "surfaces", "volumes")


class Unusable(Exception):
    """Completes a sentence that begins with the file's name."""


class Facets(NamedTuple):
    """The facets that have a mark."""

    pieces: Index
    centres: Array
    normals: Array
    """Of either sign."""


class Survey(NamedTuple):
    """All that is known of a file."""

    summary: MeshFile
    grid: Grid
    facets: Facets


def survey(data: Mapping[str, Any], digest: str) -> Survey:
    """Check the arrays of extract.py, and mark cells and facets by the groups that they are in."""
    facts = json.loads(str(data["facts"]))
    shape = SHAPES[facts["shape"]]
    count, nodes = len(shape.corners), data["cells"]
    # MSH 2 repeats a cell for each of its groups.
    nodes = nodes[np.sort(np.unique(number_rows(nodes[:, :count]), return_index=True)[1])]
    corners = nodes[:, :count]
    axes, points, tolerance = _coordinates(data["points"], nodes, shape, facts["has_volume"])
    geometry = Geometry(points, nodes, data["exponents"], data["basis"])
    vertices, turns = _vertices(corners, points, data["links"], data["link_sets"], tolerance)

    own, joined = (
        c[:, shape.facets].reshape(-1, shape.facets.shape[1]) for c in (corners, vertices)
    )
    numbers = number_rows(joined)
    if (sides := np.bincount(numbers)[numbers]).max() > 2:
        raise Unusable("has more than two cells on one facet, which Firedrake cannot use.")
    in_cells = _membership(data, shape.dimension, corners, np.arange(len(corners)))
    in_facets = _membership(data, shape.dimension - 1, own, numbers)
    zones, zone_groups = _marks(in_cells, np.empty((len(corners), 0), dtype=np.intp))

    marked = np.flatnonzero(np.any([sides == 1, *in_facets.values()], axis=0))
    centres, normals, alike = _facet_geometry(geometry, shape, marked, tolerance)
    alike[sides[marked] > 1] = -1  # the two sides of a periodic facet must get one mark
    traits = np.column_stack([sides[marked] == 1, alike])
    marks, kinds = _marks({tag: mask[marked] for tag, mask in in_facets.items()}, traits)
    pieces = np.zeros(len(own), dtype=np.intp)
    pieces[marked] = marks

    within = np.broadcast_to(shape.corners, (len(corners), *shape.corners.shape))
    cells = np.arange(len(corners))
    grid = Grid(shape, geometry, vertices, zones, pieces.reshape(len(cells), -1), cells, within)
    summary = MeshFile(
        digest,
        len(cells),
        shape.plural,
        shape.dimension,
        axes,
        tuple((points[np.unique(nodes)].min(0) < -tolerance).tolist()),
        _groups(facts, shape.dimension - 1, set(in_facets), "boundary"),
        _groups(facts, shape.dimension, set(in_cells), "region"),
        {
            mark: Piece(groups, bool(outside), None if axis < 0 else axis, side, zero > 0)
            for mark, (groups, outside, axis, side, zero) in kinds.items()
        },
        {mark: groups for mark, (groups,) in zone_groups.items()},
        _order(geometry, shape, tolerance),
        bool(vertices.max() + 1 < np.unique(corners).size),
        turns,
    )
    return Survey(summary, grid, Facets(marks, centres, normals))


def _coordinates(
    points: Array, nodes: Index, shape: Shape, has_volume: bool
) -> tuple[str, Array, float]:
    """Return the axes that the cells need, the points along those, and a length that is nothing."""
    used = points[np.unique(nodes)]
    if not np.isfinite(used).all():
        raise Unusable("has coordinates that are not finite.")
    extents = np.ptp(used, axis=0)
    tolerance, kept = _FLAT * extents.max(), [0, 1, 2]
    if shape.dimension == 2:
        off_plane = np.linalg.svd(used - used.mean(0), compute_uv=False)[-1] / len(used) ** 0.5
        if has_volume and off_plane > tolerance:
            raise Unusable("has a volume, but no cells in it. Give the volume a physical group.")
        if extents.min() <= tolerance:
            kept.remove(np.flatnonzero(extents <= tolerance)[-1])
    first_edges = np.flatnonzero(shape.corners.sum(1) == 1)
    edges = points[nodes[:, first_edges]] - points[nodes[:, :1]]
    area = np.cross(edges[:, 0], edges[:, 1])
    size = np.linalg.norm(area, axis=1) if shape.dimension == 2 else np.sum(area * edges[:, 2], 1)
    if flat := np.sum(abs(size) <= _SLIVER * np.linalg.norm(edges, axis=2).prod(1)):
        raise Unusable(f"has cells of no size: {flat:,} of {len(nodes):,}.")
    return "".join("xyz"[i] for i in kept), points[:, kept], float(tolerance)


def _vertices(
    corners: Index, points: Array, links: Index, sets: Index, tolerance: float
) -> tuple[Index, bool]:
    """Number the corners, with periodic images as one, and tell whether any period turns."""
    used = np.isin(links, corners).all(1)
    links, sets = links[used], sets[used]
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(points),) * 2)
    images = connected_components(graph, directed=False)[1]
    shifts = points[links[:, 0]] - points[links[:, 1]]
    turns = any(np.ptp(shifts[sets == s], axis=0).max() > _MATCH * tolerance for s in set(sets))
    near = corners[np.isin(corners, links).any(1)]
    # Edges are known by their ends, so nothing may touch two images of a vertex; but a pivot does.
    centres = np.arange(len(near))[:, None, None] if turns else near[:, :, None]
    centre, other = np.divmod(np.unique(centres * len(points) + near[:, None]), len(points))
    if np.unique(centre * len(points) + images[other]).size < centre.size:
        raise Unusable("is periodic with fewer than three cells in a period. Refine it in Gmsh.")
    return np.unique(images[corners], return_inverse=True)[1].reshape(corners.shape), turns


def _membership(
    data: Mapping[str, Any], dimension: int, rows: Index, numbers: Index
) -> dict[int, Any]:
    """Tell for each group which rows of corners are in it. Rows with one number go together."""
    groups = {
        int(name.split()[2]): elements
        for name in data
        if name.startswith(f"group {dimension} ")
        if (elements := data[name]).shape[1] == rows.shape[1]
    }
    every = number_rows(np.concatenate([rows, *groups.values()]))
    own, *members = np.split(every, np.cumsum([len(rows), *map(len, groups.values())]))
    found = {
        tag: np.isin(numbers, numbers[np.isin(own, elements)])
        for tag, elements in zip(groups, members, strict=False)
    }
    return {tag: found[tag] for tag in sorted(found) if found[tag].any()}


def _marks(masks: dict[int, Any], traits: Index) -> tuple[Index, dict[int, tuple[Any, ...]]]:
    """Give one mark, from 1, to all rows with the same groups and traits, and say what it means."""
    marks = np.zeros(len(traits), dtype=np.intp)
    for column in (*masks.values(), *(traits.T + 1)):
        marks = np.unique(marks * (column.max() + 1) + column, return_inverse=True)[1]
    return marks + 1, {
        mark: (frozenset(tag for tag, mask in masks.items() if mask[row]), *traits[row].tolist())
        for mark, row in enumerate(np.unique(marks, return_index=True)[1], start=1)
    }


def _facet_geometry(
    geometry: Geometry, shape: Shape, facets: Index, tolerance: float
) -> tuple[Array, Array, Index]:
    """Return centres, normals, and the columns `axis`, `side` and `at_zero` of a `Piece`."""
    cells, local = np.divmod(facets, len(shape.facets))
    corners = geometry.points[geometry.nodes[cells[:, None], shape.facets[local]]]
    centres = geometry.at(cells, shape.corners[shape.facets[local]].mean(1))
    constant = abs(corners - centres[:, None]).max(1) <= tolerance
    axis = np.where(constant.sum(1) == 1, constant.argmax(1), -1)
    along = np.arange(len(axis)), axis
    inside = geometry.at(cells, shape.corners.mean(0))
    side = np.where((axis >= 0) & (centres[along] > inside[along]), 1, -1)
    at_zero = (axis >= 0) & (abs(centres[along]) <= tolerance)
    normals = np.linalg.svd(corners - corners[:, :1])[2][:, -1]
    return centres, normals, np.column_stack([axis, side, at_zero])


def _order(geometry: Geometry, shape: Shape, tolerance: float) -> int:
    """Return the degree of the cells' maps, which is 1 if their further nodes bend nothing."""
    order, cells = int(geometry.exponents.max()), np.arange(len(geometry.nodes))
    corners = geometry.points[geometry.nodes[:, : len(shape.corners)]]
    lattice = geometry.exponents / order if order > 1 else ()
    bends = (abs(geometry.at(cells, at) - shape.weights(at) @ corners).max() for at in lattice)
    return order if any(bend > tolerance for bend in bends) else 1


def _groups(facts: dict[str, Any], dimension: int, filled: set[int], noun: str) -> Groups:
    names, others, entries = dict.fromkeys(sorted(filled), ""), {}, facts["names"]
    for own, tag, text in entries:
        name = spelling(text)
        if own == dimension and tag in filled:
            names[tag] = name
        elif own == dimension:
            others[name] = f'no element of the group "{text}" belongs to the cells of this mesh.'
    for own, _, text in entries:
        if own != dimension:
            others.setdefault(
                spelling(text),
                f'"{text}" is a group of {_NOUNS[own]}, but a {noun} of this mesh is one of '
                f"{_NOUNS[dimension]}. Gmsh saves only the cells that have a physical group.",
            )
    return Groups(names, others, noun, facts["lost_groups"])


def spelling(name: str) -> str:
    """Return a group's name as options spell it."""
    return re.sub(r"\W", "_", name.lower())
