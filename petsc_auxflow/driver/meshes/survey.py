"""Turn what Gmsh has read into a grid and its summary, and refuse what Firedrake cannot hold."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...numerics import Index, Mask
from .cells import Cells, Unusable, cells_of
from .grid import Geometry, Grid, number_rows, numbered
from .seams import cells_behind
from .shapes import Shape
from .summary import Groups, MeshFile, Piece, Reading, Seam, spelling
from .walls import patches_of

_NOUNS = ("points", "curves", "surfaces", "volumes")


class Survey(NamedTuple):
    """All that is known of a file."""

    summary: MeshFile
    grid: Grid
    """It is yet to be cut."""


def survey(data: Mapping[str, Any], digest: str, reading: Reading) -> Survey:
    """Check the arrays of extract.py, and mark cells and facets by the groups that they are in."""
    facts, links, is_loose = json.loads(str(data["facts"])), data["links"], ~data["link_has_map"]
    found = cells_of(data, links[~(is_loose & reading.drops_loose_links)])
    shape, geometry, vertices = found[:3]
    corners, cells = geometry.nodes[:, : len(shape.corners)], np.arange(len(vertices))
    own, joined = (np.concatenate(c[:, shape.facets]) for c in (corners, vertices))
    numbers = number_rows(joined)
    if (sides := np.bincount(numbers)[numbers]).max() > 2:
        raise Unusable("has more than two cells on one facet, which Firedrake cannot use.")
    in_cells = _membership(found, shape.dimension, corners, cells)
    in_facets = _membership(found, shape.dimension - 1, own, numbers)
    is_cut = (sides > 1) & np.any([sides < 0, *(in_facets[tag] for tag in reading.cuts)], axis=0)

    within = np.broadcast_to(shape.corners, (len(cells), *shape.corners.shape))
    none = np.zeros((len(cells), len(shape.facets)), dtype=np.intp)
    grid = Grid(shape, geometry, vertices, cells, none, none, cells, within, cells >= 0)
    parts = grid.cut(is_cut.reshape(none.shape)).parts()
    zones, zone_groups = _marks(in_cells, parts[:, None])
    pieces, kinds = _pieces(found, in_facets, sides, is_cut, parts)
    patches = _patches(found, own, in_facets, zones)
    grid = replace(grid, zones=zones, pieces=pieces.reshape(none.shape))
    loose = [np.isin(own, ends).all(1) for ends in links[is_loose, :2].T]
    summary = MeshFile(
        digest,
        reading,
        len(cells),
        shape.plural,
        found.split_from,
        shape.dimension,
        found.axes,
        tuple((geometry.points[np.unique(geometry.nodes)].min(0) < -found.tolerance).tolist()),
        _groups(facts, shape.dimension - 1, set(in_facets), "boundary"),
        _groups(facts, shape.dimension, set(in_cells), "region"),
        kinds,
        {mark: groups for mark, (groups, _) in zone_groups.items()},
        {mark: part for mark, (_, part) in zone_groups.items()},
        _order(geometry, shape, found.tolerance),
        bool(vertices.max() + 1 < np.unique(corners).size),
        found.turns,
        frozenset(pieces[patches > 0].tolist()),
        frozenset(tag for tag, mask in in_facets.items() if np.any(mask & (loose[0] | loose[1]))),
        bool(is_loose.any()),
        _seams(found, np.flatnonzero(sides == 1), pieces, parts),
    )
    return Survey(summary, replace(grid, patches=patches.reshape(none.shape)))


def _pieces(
    found: Cells, groups: dict[int, Mask], sides: Index, is_cut: Mask, parts: Index
) -> tuple[Index, dict[int, Piece]]:
    """Mark the facets that are on the boundary or in a group."""
    shape, geometry = found.shape, found.geometry
    marked = np.flatnonzero(np.any([sides == 1, *groups.values()], axis=0))
    cells, local = np.divmod(marked, len(shape.facets))
    alike, is_outside = _facing(geometry, shape, marked, found.tolerance), (sides == 1) | is_cut
    alike[~is_outside[marked]] = -1  # the two sides of a facet that stays whole must get one mark
    own = number_rows(geometry.nodes[cells[:, None], shape.facets[local]])
    is_linked = (np.bincount(own)[own] == 1) & (sides[marked] > 1)
    traits = np.column_stack([is_outside[marked], alike, is_linked, is_cut[marked], parts[cells]])
    pieces = np.zeros(len(sides), dtype=np.intp)
    pieces[marked], kinds = _marks(
        {tag: mask[marked] for tag, mask in groups.items()}, traits.astype(np.intp)
    )
    return pieces, {
        mark: Piece(
            tags, out > 0, None if axis < 0 else axis, side, zero > 0, link > 0, cut > 0, part
        )
        for mark, (tags, out, axis, side, zero, link, cut, part) in kinds.items()
    }


def _patches(found: Cells, own: Index, groups: dict[int, Mask], zones: Index) -> Index:
    """Number the faces of the boundary, of the groups and between zones. Flat ones are negative."""
    shape, patches = found.shape, np.zeros(len(own), dtype=np.intp)
    if len(found.axes) > shape.dimension:
        return patches
    twins, zones = number_rows(own), zones.repeat(len(shape.facets))
    is_alone = np.bincount(twins)[twins] == 1
    total, squares = (np.bincount(twins, zones**power)[twins].astype(np.intp) for power in (1, 2))
    is_between = ~is_alone & (total != 2 * zones)
    facets = np.flatnonzero(np.any([is_alone, is_between, *groups.values()], axis=0))
    kinds = numbered(is_alone, total * is_between, squares * is_between, *groups.values())[facets]
    entities = np.zeros(len(facets), dtype=np.intp)
    listed = [rows for key, rows in found.elements.items() if key[0] == "entity"]
    if listed:
        every = number_rows(np.concatenate([own[facets], *listed]))
        by_row = np.zeros(every.max() + 1, dtype=np.intp)
        by_row[every[len(facets) :]] = np.repeat(np.arange(len(listed)) + 1, list(map(len, listed)))
        entities = by_row[every[: len(facets)]]
    labels, are_curved = patches_of(found.geometry, shape, facets, kinds, entities, found.tolerance)
    patches[facets] = np.where(are_curved, labels, -labels)
    return patches


def _seams(found: Cells, facets: Index, pieces: Index, parts: Index) -> dict[int, Seam]:
    """Return a place on each piece that has cells behind it, between two parts if there is one."""
    if len(found.axes) > found.shape.dimension or not facets.size:
        return {}
    behind, centres = cells_behind(found.geometry, found.shape, facets)
    is_apart = parts[behind] != parts[facets // len(found.shape.facets)]
    return {
        int(pieces[facets[i]]): Seam(tuple(centres[i].tolist()), bool(is_apart[i]))
        for i in sorted(np.flatnonzero(behind >= 0), key=is_apart.__getitem__)
    }


def _membership(found: Cells, dimension: int, rows: Index, numbers: Index) -> dict[int, Mask]:
    """Tell for each group which rows of corners are in it. Rows with one number go together."""
    groups = {k[2]: rows for k, rows in found.elements.items() if k[:2] == ("group", dimension)}
    every = number_rows(np.concatenate([rows, *groups.values()]))
    own, *members = np.split(every, np.cumsum([len(rows), *map(len, groups.values())]))
    masks = {
        tag: np.isin(numbers, numbers[np.isin(own, elements)])
        for tag, elements in zip(groups, members, strict=False)
    }
    return {tag: masks[tag] for tag in sorted(masks) if masks[tag].any()}


def _marks(masks: dict[int, Any], traits: Index) -> tuple[Index, dict[int, tuple[Any, ...]]]:
    """Give one mark, from 1, to all rows with the same groups and traits, and say what it means."""
    marks = numbered(*masks.values(), *(traits.T + 1))
    return marks + 1, {
        mark: (frozenset(tag for tag, mask in masks.items() if mask[row]), *traits[row].tolist())
        for mark, row in enumerate(np.unique(marks, return_index=True)[1], start=1)
    }


def _facing(geometry: Geometry, shape: Shape, facets: Index, tolerance: float) -> Index:
    """Return the columns `axis`, `side` and `at_zero` of a `Piece`."""
    cells, local = np.divmod(facets, len(shape.facets))
    corners = geometry.points[geometry.nodes[cells[:, None], shape.facets[local]]]
    centres = geometry.at(cells, shape.corners[shape.facets[local]].mean(1))
    constant = abs(corners - centres[:, None]).max(1) <= tolerance
    axis = np.where(constant.sum(1) == 1, constant.argmax(1), -1)
    along = np.arange(len(axis)), axis
    inside = geometry.at(cells, shape.corners.mean(0))
    side = np.where((axis >= 0) & (centres[along] > inside[along]), 1, -1)
    at_zero = (axis >= 0) & (abs(centres[along]) <= tolerance)
    return np.column_stack([axis, side, at_zero])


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
            names[tag] = text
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
