"""Solve a job on finer and finer meshes, until its results have settled."""

import gc
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

from ..petsc.runtime import with_options
from .files.store import Record
from .inputs.memory import has_room, peak_memory
from .model.job import Job
from .reports.marking import marked
from .reports.settling import Level, Settling, settling
from .run import Solved, on_one_mesh

_NEARLY = 2
"""A check refines too, so it is due when the errors are within this many times what is asked."""
_RESOLVED = 0.1
"""A first mesh whose energy is right to this share of what is asked needs only the check."""
_KEPT = ("unknowns", "iterations", "seconds", "results")


def run_job(job: Job, comm: MPI.Comm, show: Callable[[Record], object] = lambda _: None) -> Solved:
    """Solve. Only a solution whose mass and forces balance has results. Each level is shown."""
    with with_options("", job.solver_options, override=True):
        run = on_one_mesh(job := job.on_ranks(comm), comm, None)
        if job.choices.tolerance and run.record["status"] == "converged":
            run = _settled(job, comm, run, show)
    return run


def _settled(job: Job, comm: MPI.Comm, run: Solved, show: Callable[[Record], object]) -> Solved:
    """Refine where the error is, and end with a level that checks the rest of the mesh."""
    share, levels, records, peaks = job.choices.tolerance, [run.level], [run.record], list[int]()
    is_checked, why = False, ""
    while True:
        found = settling(levels, share)
        show(run.record | {"unsettled": found.unsettled if len(levels) > 1 else []})
        if is_checked and found.unsettled == found.hopeless:
            why = "their changes do not fall, as at a singular corner"
            break
        peaks.append(peak_memory(comm))
        finer, is_check = _next(job, run, found, is_checked or _seems_settled(job, run, levels))
        if why := _obstacle(job, finer, peaks, comm):
            break
        if (attempt := on_one_mesh(finer, comm, run)).record["status"] != "converged":
            why = f"the solve on a finer mesh ended with {attempt.record['reason']}"
            break
        job, run, is_checked = finer, attempt, is_checked or is_check
        gc.collect()
        PETSc.garbage_cleanup(comm)
        levels.append(run.level)
        records.append(run.record)
    unsettled = found.unsettled if is_checked else settling(levels[-1:], share).unsettled
    record: Record = run.record | {"errors": found.errors, "unsettled": unsettled}
    record["levels"] = [{name: level[name] for name in _KEPT} for level in records]
    if unsettled:
        names = "the results" if len(unsettled) == len(found.errors) else ", ".join(unsettled)
        record["warnings"].append(f"{names} did not settle to {100 * share:g} %: {why}.")
    return run._replace(record=record)


def _seems_settled(job: Job, run: Solved, levels: list[Level]) -> bool:
    """The volume of the plugs is left aside, as it is the check that refines their edges."""
    if len(levels) == 1:
        return bool(run.jumps and run.jumps.share < _RESOLVED * job.choices.tolerance)
    near = settling(levels, _NEARLY * job.choices.tolerance)
    return set(near.unsettled) <= {*near.hopeless, "unyielded_share"}


def _next(job: Job, run: Solved, found: Settling, is_due: bool) -> tuple[Job, bool]:
    """Return the next level, and whether it is a check. One comes early if it may not fit later."""
    if not job.is_adaptive:
        return job.refined(None, False), True
    unsettled = [name for name in found.unsettled if name not in found.hopeless]

    def finer(is_check: bool) -> Job:
        assert run.jumps is not None
        return job.refined(
            marked(job, run.model, run.jumps, run.plugs, unsettled, is_check), is_check
        )

    local, budget = None if is_due else finer(False), job.choices.budget
    if local and local.size.unknowns * 2**job.size.dimension <= budget:
        return local, False
    if (check := finer(True)).size.unknowns <= budget:
        return check, True
    return local or finer(False), False


def _obstacle(job: Job, finer: Job, peaks: list[int], comm: MPI.Comm) -> str:
    if (unknowns := finer.size.unknowns) > (budget := job.choices.budget):
        return (
            f"a finer mesh would have about {unknowns:,} unknowns, and -max_unknowns is {budget:,}"
        )
    growth = finer.size.cells / job.size.cells
    return (
        ""
        if has_room(finer.size, growth, peaks, comm)
        else "a finer mesh would not fit into the memory"
    )
