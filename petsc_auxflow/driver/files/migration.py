"""All that is known of what earlier releases stored, which must still open.

Records without "results" are of the first release. Its names left out more, so that distinct runs
could share one; such a record counts only for the run whose options it holds.
"""

from pathlib import Path

from ...errors import AuxFlowError
from ..inputs.choices import Options, only_prints, placed_names
from ..model.job import Job
from .store import EDITION, Record, name_for, read_record

_ONCE_IGNORED = ("monitor", "view", "converged_reason", "options_left")


def edition_of(record: Record) -> int:
    """Return that of a record, which the first three releases did not state."""
    return int(record.get("edition", 1))


def place_among_first(job: Job, varied: list[str], own: Path, spare: Path) -> Path:
    """Return a record of the first release that is this run's, or else the file for a new one."""
    if (record := read_record(own)) is not None:
        return own if "results" in record or _is_of(record, job, varied) else spare
    mesh = {"mesh": job.mesh_file.digest} if job.mesh_file else {}
    old = own.with_name(
        name_for({k: v for k, v in job.options.items() if not _was_ignored(k)} | mesh)
    )
    record = read_record(old)
    return old if record and "results" not in record and _is_of(record, job, varied) else own


def warnings_of_age(pairs: list[tuple[Job, Record]]) -> list[str]:
    """Say which of a sweep's records an earlier release stored."""
    warnings = []
    if stale := sum(
        bool(job.mesh_file and r.get("results") and edition_of(r) < EDITION) for job, r in pairs
    ):
        warnings.append(
            f"an earlier release stored {stale} of these runs, which have the edition 1 in the "
            "table. They may be far off, as the changelog explains. -overwrite repeats them."
        )
    if old := sum("results" not in record for _, record in pairs):
        swapped = any(
            placed_names(record.get("options", job.options)) != placed_names(job.options)
            for job, record in pairs
        )
        warnings.append(
            f"an earlier release stored {old} of these runs, with no results"
            + ", and let a listed boundary value win at every corner" * swapped
            + ". -overwrite repeats them."
        )
    return warnings


def ranks_of_unlisted(record: Path) -> int:
    """Return the ranks of a run by a release that kept no list of its files, or else 0."""
    try:
        found = read_record(record) or {}
    except AuxFlowError:
        return 0
    return 0 if "warnings" in found else int(found.get("ranks", 0))


def _was_ignored(name: str) -> bool:
    return any(word in name for word in _ONCE_IGNORED)


def _is_of(record: Record, job: Job, varied: list[str]) -> bool:
    """The first release put a sweep's lists after its fixed options, wherever they stood."""

    def traits(options: Options) -> tuple[Options, list[str]]:
        ignored = {k: v for k, v in options.items() if _was_ignored(k) and not only_prints(k)}
        return ignored, [name for name in placed_names(options) if name not in varied]

    return traits(record["options"]) == traits(job.options)
