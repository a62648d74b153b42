"""Read a Gmsh file, and refuse a bad one in one line on every rank."""

import hashlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import firedrake
from petsc4py import PETSc

from ..errors import AuxFlowError
from ..textfiles import read_text


@dataclass(frozen=True)
class MeshFile:
    """What the options are checked against."""

    dimension: int
    boundaries: dict[int, str]
    """The physical tags of the boundary, with their names if they have any."""
    digest: str

    def tags(self, word: str) -> list[int]:
        """Return the tags that a number, a physical name or "all" stands for."""
        found = [tag for tag, name in self.boundaries.items() if word in (str(tag), name)]
        if not found and word != "all":
            known = (
                f"{tag} ({name})" if name else str(tag) for tag, name in self.boundaries.items()
            )
            raise AuxFlowError(
                f"-dirichlet_{word}: the mesh has no such boundary tag. "
                f"It has: {', '.join([*known, 'all'])}."
            )
        return found


@cache
def inspect_mesh(path: Path) -> MeshFile:
    """Check a mesh file by reading it on this rank alone."""
    with _clean_copy(path) as (name, data):
        try:
            plex = PETSc.DMPlex().createFromFile(name, comm=PETSc.COMM_SELF)
        except PETSc.Error as error:
            detail = re.sub(r"^\[\s*\d+\] ", "", str(error).strip().splitlines()[-1])
            raise AuxFlowError(f"{path} is not a valid Gmsh mesh: {detail}.") from None
    dimension, cells = plex.getDimension(), range(*plex.getHeightStratum(0))
    if dimension < 2 or not cells:
        raise AuxFlowError(f"{path} has no cells. Give its surface or volume a physical group.")
    if len({plex.getConeSize(cell) for cell in (cells[0], cells[-1])}) > 1:
        raise AuxFlowError(f"{path} mixes kinds of cells, which Firedrake cannot use.")
    vertices = len(range(*plex.getDepthStratum(0)))
    if plex.getCoordinatesLocal().getSize() != vertices * plex.getCoordinateDim():
        raise AuxFlowError(f"{path} has curved cells. Mesh it with first-order elements.")
    tags = plex.getLabelIdIS("Face Sets").indices if plex.hasLabel("Face Sets") else []
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", data, re.DOTALL)
    entries = re.findall(rb'(\d+) +(\d+) +"(.*)"', section[1] if section else b"")
    names = {
        int(tag): re.sub(r"\W", "_", name.decode(errors="replace").lower())
        for dim, tag, name in entries
        if int(dim) == dimension - 1
    }
    boundaries = {int(tag): names.get(int(tag), "") for tag in sorted(tags)}
    return MeshFile(plex.getCoordinateDim(), boundaries, hashlib.sha256(data).hexdigest())


def load_mesh(path: Path, comm: Any) -> Any:
    """Read a file that `inspect_mesh` has passed. PETSc reads on the first rank alone."""
    if comm.rank:
        return firedrake.Mesh("mesh.msh", comm=comm, name="mesh")
    with _clean_copy(path) as (name, _):
        return firedrake.Mesh(name, comm=comm, name="mesh")


@contextmanager
def _clean_copy(path: Path) -> Iterator[tuple[str, bytes]]:
    """Lend the file under the extension and in the encoding that PETSc expects."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise AuxFlowError(f"Cannot read the mesh {path}: {error.strerror}.") from None
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", data):  # not binary
        data = read_text(path).lstrip().encode()
    if not data.startswith(b"$MeshFormat"):
        raise AuxFlowError(f"{path} is not a Gmsh mesh: it does not begin with $MeshFormat.")
    if b"$EndElements" not in data:
        raise AuxFlowError(f"{path} is not a whole Gmsh mesh: it ends before $EndElements.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        yield str(copy), data
