"""Turn a job into a model."""

import dataclasses

import firedrake as fd
from mpi4py import MPI

from ..inputs.boundaries import radial_axis
from ..inputs.materials import density_of
from ..meshes.summary import MeshFile
from .cases import CASES, symbolic
from .equations import Model, Region
from .impose import impose
from .job import Job


def model_of(job: Job, comm: MPI.Comm) -> Model:
    """Build the problem on a group of ranks."""
    model = _own_model(job) if job.mesh_file else _built_in_model(job, comm)
    if any(job.bounds):
        model.bound(*(formula and formula.on(model.mesh) for formula in job.bounds))
    return model


def _built_in_model(job: Job, comm: MPI.Comm) -> Model:
    choices, case = job.choices, CASES[str(job.choices.case)]
    n = (choices.n or case.n) * 2**choices.refine
    model = case.model(job.rheologies[0].law(), n, choices.degree, comm)
    if density := density_of(choices.density, "xyz", job.stokes, "density"):
        model.densities.append((density.on(model.mesh), model.dx))
    return model


def _own_model(job: Job) -> Model:
    assert job.meshing is not None
    (mesh, normals), summary = job.meshing.load(), job.meshing.summary
    laws = [symbolic(material.rheology.law(mesh)) for material in job.materials]
    if [material.rheology.name for material in job.materials] == ["newtonian"]:
        laws[0] = dataclasses.replace(laws[0], **{"p": 2.0})  # so that the form is linear
    model = Model(
        mesh,
        laws[0],
        job.size.degree,
        stokes=job.stokes,
        radial=radial_axis(job.choices, summary),
        magnet=job.magnet,
        materials=_smooth_parts(job, summary),
    )
    if len(laws) > 1:
        measures = (model.dx(material.zones) for material in job.materials)
        model.regions = list(map(Region, laws, measures))
    for material, region in zip(job.materials, model.regions, strict=True):
        model.load += fd.inner(material.load.on(mesh), model.v) * model.weight * region.dx
        if material.density:
            model.densities.append((material.density.on(mesh), region.dx))
    impose(model, job.conditions, summary, normals)
    return model


def _smooth_parts(job: Job, mesh: MeshFile) -> list[tuple[int, ...]]:
    """Group the zones between which the stress cannot jump.

    It can where the law changes, as a formula may make it do, and under a load on a surface.
    """
    loads = (c.pieces for c in job.conditions if c.kind in ("traction", "flux"))
    is_loaded = any(not mesh.pieces[mark].outside for pieces in loads for mark in pieces)
    parts: dict[object, list[int]] = {}
    for material in job.materials:
        is_whole = material.rheology.is_uniform and not is_loaded
        for zone in material.zones:
            parts.setdefault(material.rheology if is_whole else zone, []).append(zone)
    return list(map(tuple, parts.values()))
