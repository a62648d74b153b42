"""Read a Gmsh file with Gmsh's own library, and refuse a bad one in one line."""

import hashlib
import importlib.util
import re
import subprocess
import sys
import tempfile
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...errors import AuxFlowError
from ...textfiles import read_text
from .survey import Survey, Unusable, survey

_HEAD = 4096
"""The bytes in which the header is sought, so that a huge file of another kind is not read."""
_KEPT = 4
"""A sweep's runs on one mesh are seldom further apart than this many other meshes."""


@lru_cache(_KEPT)
def read_mesh(path: Path) -> Survey:
    """Read and check a file, on this rank alone."""
    data = _contents(path)
    if importlib.util.find_spec("gmsh") is None:
        raise AuxFlowError("Reading a mesh needs Gmsh's library: run `pip install gmsh`.")
    # Under its own name, Gmsh would also run the script of options that lies beside a mesh.
    with tempfile.TemporaryDirectory() as folder:
        copy, arrays = Path(folder, "mesh.msh"), Path(folder, "mesh.npz")
        copy.write_bytes(data)
        files = Path(__file__).with_name("extract.py"), copy, arrays
        command = [sys.executable, "-P", *map(str, files)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode > 0:
            raise AuxFlowError(f"Gmsh's library does not work: {_last_line(done.stderr)}")
        try:
            if done.returncode or done.stdout.strip():
                raise Unusable(_last_line(done.stdout) or "is not a valid Gmsh mesh.")
            with np.load(arrays) as found:
                return survey(dict(found), hashlib.sha256(data).hexdigest())
        except Unusable as error:
            raise AuxFlowError(f"{path} {error}") from None


def _contents(path: Path) -> bytes:
    """Return a mesh in the encoding that Gmsh expects. It would run anything else as a script."""
    try:
        with path.open("rb") as file:
            data = file.read(_HEAD)
            if re.match(rb"\$MeshFormat\s+\S+ 1 ", data):  # binary
                data += file.read()
            elif b"$MeshFormat" in data.replace(b"\0", b""):
                data = read_text(path, largest=None).lstrip().encode()
    except OSError as error:
        raise AuxFlowError(f"Cannot read the mesh {path}: {error.strerror}.") from None
    if not data.startswith(b"$MeshFormat"):
        raise AuxFlowError(f"{path} is not a Gmsh mesh: it does not begin with $MeshFormat.")
    if b"$EndElements" not in data:
        raise AuxFlowError(f"{path} is not a whole Gmsh mesh: it ends before $EndElements.")
    return data


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]
