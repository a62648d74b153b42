"""Have Gmsh read a mesh, and save it as arrays: python extract.py MESH ARRAYS

This is a program of its own. Gmsh's library holds another PETSc, and a damaged file can crash it.
It prints one line if it refuses the mesh.
"""

import itertools
import json
import sys
from typing import Any

import gmsh
import numpy as np

model, mesh = gmsh.model, gmsh.model.mesh


class Refusal(Exception):
    """Completes a sentence that begins with the file's name."""


def extract(path: str) -> dict[str, Any]:
    """Return the cells, the groups of cells and of facets, and the periodic nodes."""
    gmsh.open(path)
    with open(path, "rb") as file:
        head = file.read(256)
    _refuse_one_part()
    dimension = max((d for d in (2, 3) if len(mesh.getElementTypes(d))), default=0)
    if not dimension:
        raise Refusal("has no cells. Give its surface or volume a physical group.")
    tags, points, _ = mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    kind = _kind_of_cells(dimension)
    shape, _, order, count, *_ = mesh.getElementProperties(kind)
    arrays = {
        "points": points.reshape(-1, 3)[first],
        **_polynomials(kind, dimension, order),
    }
    facts = {
        "shape": shape.split()[0].lower(),
        "lost_groups": b"$PhysicalNames" in head and not _groups(),
        "has_volume": bool(model.getEntities(3)),
        "names": [
            (d, tag, name) for d, tag in _groups() if (name := model.getPhysicalName(d, tag))
        ],
    }
    nodes = {"cells": mesh.getElementsByType(kind)[1].reshape(-1, count)}
    if is_old := head.split()[1].startswith(b"2"):
        _open_again(path, "IgnorePeriodicity", 0)  # which may also move nodes
    nodes["links"] = _links()
    if is_old:  # there each element has its own group, and other programs put all in one entity
        _open_again(path, "SwitchElementTags", 1)
    arrays["link_sets"], nodes["links"] = nodes["links"][:, 2], nodes["links"][:, :2]
    for (d, tag), elements in _members(dimension, is_old).items():
        nodes[f"group {d} {tag}"] = elements
    arrays |= {name: np.searchsorted(tags, values) for name, values in nodes.items()}
    return arrays | {"facts": json.dumps(facts)}


def _open_again(path: str, option: str, value: int) -> None:
    gmsh.clear()
    before = gmsh.option.getNumber(f"Mesh.{option}")
    gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.open(path)
    gmsh.option.setNumber(f"Mesh.{option}", before)


def _groups() -> list[tuple[int, int]]:
    return list(model.getPhysicalGroups())


def _refuse_one_part() -> None:
    if count := model.getNumberOfPartitions():
        filled = (
            e for e in model.getEntities(model.getDimension()) if len(mesh.getElements(*e)[0])
        )
        if len({part for e in filled for part in model.getPartitions(*e)}) == 1 < count:
            raise Refusal(f"is one of {count} partitions. Save them all in one file.")


def _kind_of_cells(dimension: int) -> int:
    kinds = mesh.getElementTypes(dimension)
    names = [mesh.getElementProperties(kind)[0].lower() for kind in kinds]
    for name in ("prism", "pyramid", "poly", "trihedron"):
        if any(found.startswith(name) for found in names):
            raise Refusal(f"has {name}s, which Firedrake cannot use. Mesh it with tetrahedra.")
    if len(kinds) > 1:
        raise Refusal(f"mixes kinds of cells ({', '.join(names)}), which Firedrake cannot use.")
    return int(kinds[0])


def _polynomials(kind: int, dimension: int, order: int) -> dict[str, Any]:
    """Write a cell's shape functions in monomials, on the unit simplex or the unit cube."""
    simplex = mesh.getElementProperties(kind)[5] == dimension + 1
    lattice = np.array(list(itertools.product(range(order + 1), repeat=dimension)))
    exponents = lattice[lattice.sum(1) <= order] if simplex else lattice
    at = exponents / order
    gmsh_points = np.pad(at if simplex else 2 * at - 1, ((0, 0), (0, 3 - dimension)))
    values = mesh.getBasisFunctions(kind, gmsh_points.ravel(), "Lagrange")[1].reshape(len(at), -1)
    monomials = np.prod(at[:, None] ** exponents, axis=2)
    return {"exponents": exponents, "basis": np.linalg.solve(monomials, values)}


def _links() -> Any:
    """Return rows of a node, its periodic image, and the number of their entity."""
    rows = [np.empty((0, 3), dtype=np.uint64)]
    for number, entity in enumerate(model.getEntities()):
        _, nodes, images, _ = mesh.getPeriodicNodes(*entity)
        rows.append(np.column_stack([nodes, images, np.full(len(nodes), number)]).astype(np.uint64))
    return np.concatenate(rows)


def _members(dimension: int, is_old: bool) -> dict[tuple[int, int], Any]:
    """Return the corners of the elements of each group of cells or of facets."""
    found: dict[tuple[int, int], list[Any]] = {}
    for d, entity in (*model.getEntities(dimension), *model.getEntities(dimension - 1)):
        parent = model.getParent(d, entity)
        if parent[0] > d:  # the cut between two partitions inherits the groups of the cells
            continue
        own = entity if parent[0] < 0 else parent[1]
        for tag in [own] if is_old else model.getPhysicalGroupsForEntity(d, entity):
            for kind, _, nodes in zip(*mesh.getElements(d, entity), strict=True):
                _, _, _, count, _, corners = mesh.getElementProperties(kind)
                elements = nodes.reshape(-1, count)[:, :corners]
                found.setdefault((d, abs(int(tag))), []).append(elements)
    return {
        group: np.concatenate([part for part in parts if part.shape[1] == parts[0].shape[1]])
        for group, parts in found.items()
        if group[1]
    }


def main() -> None:
    """Convert the file that the command line names."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        np.savez(sys.argv[2], **extract(sys.argv[1]))
    except (Refusal, OSError) as error:
        print(error if isinstance(error, Refusal) else f"cannot be converted: {error.strerror}.")
    except Exception as error:  # Gmsh raises nothing more specific
        print(f"is not a valid Gmsh mesh: {str(error).replace(sys.argv[1], 'the file')}.")


if __name__ == "__main__":
    main()
