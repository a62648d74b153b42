"""Compare the command's printed errors with the true ones, and its meshes with uniform ones.

Run it with `make settling`.
"""

import shlex

from mpi4py import MPI

from petsc_auxflow.driver.files.store import Record
from petsc_auxflow.driver.inputs.arguments import read_arguments
from petsc_auxflow.driver.model.job import Job
from petsc_auxflow.driver.settle import run_job

from . import mud
from .results import DOCS, fill, table

BATCH = "examples/batch"
ANNULUS, SPHERE = (
    f"-options_file {BATCH}/{name}.opts -mesh {BATCH}/{name}.msh" for name in ("annulus", "sphere")
)
PIPE = f"""-mesh {BATCH}/pipe.msh -mesh_scale 1e-3 -equation stokes -axisymmetric x
-law herschel_bulkley -law_yield_stress 10 -law_consistency 0.5 -law_n 0.6
-dirichlet_wall 0 -pressure_outlet 0 -pressure_inlet 170"""
LENGTH, SHARE = 0.2, 0.01
ERRORS = ["Flow", "Unknowns", "Error on the first mesh", "Final error", "Estimate", "Worst ratio"]
MESHES = ["Flow", "Within 1 %", "Adaptive", "Uniform"]


class Uniform(Job):
    """Halves every cell on each level."""

    @property
    def is_adaptive(self) -> bool:
        return False


def record_of(words: str, kind: type[Job] = Job) -> Record:
    """Run the command in this process."""
    return run_job(kind.of(read_arguments(shlex.split(words))), MPI.COMM_SELF).record


def errors_of(title: str, record: Record, exact: dict[str, float]) -> list[str]:
    """Compare the errors of the first result, and give the worst ratio of true to estimated."""
    misses = {name: abs(record["results"][name] - value) for name, value in exact.items()}
    name, worst = next(iter(exact)), max(misses[n] / record["errors"][n] for n in exact)
    first = abs(record["levels"][0]["results"][name] - exact[name])
    shares = (100 * x / exact[name] for x in (first, misses[name], record["errors"][name]))
    cells = [title + ", unsettled" * bool(record["unsettled"]), f"{record['unknowns']:,}"]
    return [*cells, *(f"{float(f'{x:.2g}'):g} %" for x in shares), f"{worst:.2f}"]


def meshes_of(title: str, words: str, record: Record, true: dict[str, float]) -> list[list[str]]:
    """Count the unknowns from which the first result, and all, stay near the true ones."""

    def is_right(level: Record, names: list[str]) -> bool:
        scales = {n: 1 if n == "unyielded_share" else abs(true[n]) for n in names}
        return all(abs(level["results"][n] - true[n]) <= SHARE * scales[n] for n in names)

    def needed(levels: list[Record], names: list[str]) -> str:
        wrong = [i for i, level in enumerate(levels) if not is_right(level, names)]
        enough = levels[max(wrong, default=-1) + 1 :]
        return f"{enough[0]['unknowns']:,}" if enough else f"over {levels[-1]['unknowns']:,}"

    runs, name = (record, record_of(words, Uniform)), next(iter(true))
    ends = ("over " * bool(run["unsettled"]) + f"{run['unknowns']:,}" for run in runs)
    return [
        [title, f"`{name}`, truly", *(needed(run["levels"], [name]) for run in runs)],
        [title, "the others too, truly", *(needed(run["levels"], [*true]) for run in runs)],
        [title, "all, by the estimate", *ends],
    ]


def main() -> None:
    """Measure, and put both tables into docs/batch.md."""
    records = {load: record_of(f"{ANNULUS} -load {load}") for load in (500, 600, 1000)}
    errors = [errors_of(f"annulus, {g} Pa/m", run, mud.annulus(g)) for g, run in records.items()]
    exact = mud.pipe(170 / LENGTH)
    exact = {"flow_rate_outlet": exact.pop("flow_rate"), **exact}
    exact["dissipation"] *= LENGTH
    errors.append(errors_of("pipe, 6 % above its yield point", record_of(PIPE), exact))
    sphere = record_of(f"{SPHERE} -refine_until 0.005")
    drag = {name: sphere["results"][name] for name in ("force_x_sphere", "unyielded_share")}
    meshes = meshes_of("annulus, 600 Pa/m", ANNULUS, records[600], mud.annulus(600))
    meshes += meshes_of("sphere", SPHERE, record_of(SPHERE), drag)
    sections = {"errors": table(ERRORS, errors), "meshes": table(MESHES, meshes)}
    print(*sections.values(), sep="\n\n")
    fill(DOCS / "batch.md", sections)


if __name__ == "__main__":
    main()
