"""Where a run of a sweep keeps its record.

The name comes from what the user gave, and not from presets or defaults, which may change.
"""

from pathlib import Path

from ..files.migration import place_among_first
from ..files.store import Record, name_for
from ..inputs.choices import only_prints, placed_names
from ..model.job import Job


def record_path(job: Job, varied: list[str], folder: Path, *, afresh: bool) -> Path:
    """Return the file that holds a run's record, or else the one that will."""
    mesh = {"mesh": job.mesh_file.digest} if job.mesh_file else {}
    identity: Record = {
        name: value
        for name, value in job.options.items()
        if name in varied or not only_prints(name)
    } | mesh
    if job.table_digests:
        identity["-tables"] = job.table_digests
    if (order := placed_names(job.options)) != sorted(order):
        identity["-order"] = order
    spare, own = folder / name_for([identity]), folder / name_for(identity)
    if spare.exists():
        return spare
    return own if afresh else place_among_first(job, varied, own, spare)
