"""Result files: written atomically, and read back by their format version."""

import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from ...errors import AuxFlowError

Record = dict[str, Any]
FORMAT_VERSION = 1
EDITION = 2
"""Rises when the same options come to give other numbers. A record with none is of the first."""
_PROBE = 2**16
"""Bytes that a folder must take before a solve starts. An empty file fits on a full disk."""


def prepare_folder(folder: Path) -> None:
    """Make a folder, and make sure that it can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(os.urandom(_PROBE))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise AuxFlowError(
            f"Cannot write to the output folder {folder}: {error.strerror}."
        ) from None


def write_atomically(path: Path, text: str) -> None:
    """Write a file so that, whenever the process is killed, it is either whole or as it was."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None
    partial.replace(path)


def write_record(path: Path, record: Record) -> None:
    """Store one result."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=1)
    write_atomically(path, text + "\n")


def read_record(path: Path) -> Record | None:
    """Return a stored result, or None if there is none."""
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise AuxFlowError(
            f"{path} is damaged. Remove it, and that run will be repeated."
        ) from None
    if version != FORMAT_VERSION:
        raise AuxFlowError(
            f"{path} has format version {version}; upgrade petsc-auxflow to read it."
        )
    return record


def name_for(identity: object) -> str:
    """Return the name of the file for the run that these JSON data identify."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16] + ".json"
