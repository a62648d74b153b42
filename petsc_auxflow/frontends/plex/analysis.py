"""Decide what to lift on a DMPlex, from the user's pointwise functions at their own data."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial

import numpy as np
from petsc4py import PETSc

from ...core.problem import FrontEnd
from ...core.stage import Stage, noise, nudged
from ...core.step import Linearisation
from ...errors import AuxFlowError
from ...numerics import NUDGE, Array
from ...numerics.compiled.build import Unbuilt
from ...options import STEM, Settings
from ...petsc import members, native
from ...petsc.bounds import bounds_of
from ...petsc.runtime import event, raise_together
from ..opaque import left_to_petsc
from ..tables.cells import Uncovered
from .detect import LINEAR, holds, sample_of
from .frontend import PlexFrontEnd, PlexUnlifted, RateStage
from .mesh import Plex
from .model import Beliefs
from .points import Role, kernels
from .problem import Evaluation, PlexProblem
from .terms import Term
from .weakform import FluxKey, keys_of, regions_of

_AGREEMENT = 1e-4
"""The share of its forces by which the model may miss the user's residual: a law's inner iteration
leaves less, and a wrong factor or a term that is counted twice far more."""


def plex_front_end(snes: PETSc.SNES, settings: Settings, known: FrontEnd | None) -> FrontEnd:
    """Return `known` if it still describes the SNES, with the problem of this solve made ready."""
    if settings.law:
        raise AuxFlowError(f"-{STEM}law needs a strain matrix; on a DMPlex, the DS has the law.")
    known = known.others if isinstance(known, RateStage) else known
    dm, counts = snes.getDM(), members.of(snes, members.Counts)
    keys = [key for region in regions_of(dm) for key in keys_of(region)]
    identity, any_rank = _identity(dm, keys), dm.comm.tompi4py().allreduce
    is_same = not any_rank(getattr(known, "identity", None) != identity)
    if isinstance(known, PlexUnlifted) and is_same and not any_rank(known.is_due(keys)):
        return known
    if known and is_same and known.history.habit and known.history.habit.is_petscs:
        return known
    native.set_up_matrices_once(snes)
    evaluations = counts.nfuncs
    try:
        with event("AuxFlowDetect"):
            stage = _stage_of(snes)
            if not stage.weight:
                counts.nfuncs = evaluations
                return RateStage(known)
            clip = partial(_clipped, stage, bounds_of(snes, stage.layout, settings))
            if isinstance(known, PlexFrontEnd) and is_same:
                with suppress(Uncovered):
                    known.ready = _again(known.model, stage, clip(stage.guess))
                    return known
            found = PlexFrontEnd(*_analyse(stage, keys, clip), identity, settings.balance)
            counts.nfuncs = evaluations + 1
            return found
    except (Uncovered, Unbuilt) as why:
        counts.nfuncs = evaluations
        if LINEAR not in str(why):
            left_to_petsc(str(why), settings)
        solves = known.solves if isinstance(known, PlexUnlifted) and is_same else 0
        return PlexUnlifted(str(why), identity, keys, solves)


def _identity(dm: PETSc.DM, keys: list[FluxKey]) -> Hashable:
    """It changes with the mesh, the unknowns and the functions."""
    places = dm.getCoordinatesLocal()
    functions = tuple((key.region.ds.value, *key[1:], *key.flux()) for key in keys)
    return dm.id, dm.getGlobalSection().id, hash(places.array_r.tobytes()), functions


def _stage_of(snes: PETSc.SNES) -> Stage:
    if native.type_of_ts(snes) == "irk":
        raise Uncovered("-ts_type irk solves for all its stages at once")
    return Stage.of(snes, snes.getSolution())


def _clipped(stage: Stage, bounds: tuple[Array, Array] | None, x: Array) -> Array:
    return x if bounds is None else np.clip(x, *map(stage.state, bounds))


def _again(model: Beliefs, stage: Stage, x: Array) -> PlexProblem:
    """Pose a later solve, unless its data have spoilt a law."""
    guess = Evaluation.of(stage, model.terms, x, Role.OWN_FLUX)
    problem = PlexProblem(stage, model, guess)
    if not all(holds(record, sample_of(record), problem.ranks) for record in guess.records):
        raise Uncovered
    return problem


def _analyse(
    stage: Stage, keys: list[FluxKey], clip: Callable[[Array], Array]
) -> tuple[PlexProblem, list[str]]:
    """Return the problem, and a line for each flux that it leaves out. Or raise `Uncovered`."""
    snes, dm, x = stage.snes, stage.snes.getDM(), clip(stage.guess)
    regions = [*regions_of(dm)]
    if not keys or not all(region.is_finite_elements() for region in regions):
        raise Uncovered("the DS has no flux f1 on finite elements; attach can describe a law")
    if dm.getCoordinateDim() != dm.getDimension():
        raise Uncovered("the mesh is embedded in more dimensions")
    _together(dm, kernels)
    plex, lifted, lines = Plex(dm), [], []
    terms = [Term(plex, key) for key in keys]
    seen = Evaluation.of(stage, terms, x, Role.OWN_FLUX)
    if plex.ranks.any(~np.isfinite(seen.f)):  # a law may be 0/0 at rest
        seen = Evaluation.of(stage, terms, clip(nudged(x, stage.layout, x != x)), Role.OWN_FLUX)
    for term, record in zip(terms, seen.records, strict=True):
        try:
            term.find(record, np.nan_to_num(seen.f, posinf=0, neginf=0))
            _together(dm, term.tabulate)
            term.connect()
            lifted.append(term)
        except Uncovered as why:
            lines.append(f"{term.key.name()}: {why}")
    if not lifted:
        raise Uncovered("; ".join(sorted(lines, key=lambda line: LINEAR in line)[:1]))
    if snes.getJacobian()[1].getType() in ("mffd", "shell", "python"):
        raise Uncovered("there is no matrix to put S in")
    model = Beliefs(plex, lifted, plex.fields(regions))
    problem = PlexProblem(stage, model, Evaluation.of(stage, lifted, x, Role.OWN_FLUX))
    _check(problem, model, x, clip)
    return problem, lines


def _check(problem: PlexProblem, model: Beliefs, x: Array, clip: Callable[[Array], Array]) -> None:
    """Compare the model with the user's residual, at a rough state with the data's strain rates."""
    whole, rough = model.fields, noise(problem.layout)
    problem.learn(x)
    (guess, e) = problem.measure(x, rough)
    sizes = np.where((sizes := whole.sizes(x)) > 0, NUDGE**0.5 * sizes, NUDGE**0.5)
    for term, square in zip(model.terms, guess.points.means((e * e).sum(0)), strict=True):
        sizes[term.field] = term.law.scale / np.sqrt(square) + NUDGE * whole.sizes(x)[term.field]
    beside = clip(x + whole.spread(np.nan_to_num(sizes, posinf=1)) * (1 + rough) / 2)
    own = problem.residual(beside)
    problem.examine(beside)
    at = problem.measure(beside)[0]
    m = np.where(at.q > 0, at.points.law.mu(at.q), 0)
    viscous = abs(problem.forces(m * at.g))
    errors = own - problem.frozen_residual(at.x, Linearisation.frozen(at, m))
    known = np.isfinite(own + viscous)
    errors, forces = (whole.sizes(np.where(known, a, 0)) for a in (errors, viscous + abs(own)))
    if np.any(errors > _AGREEMENT * forces):
        raise Uncovered("the residual is not the sum of its pointwise functions")


def _together(dm: PETSc.DM, work: Callable[[], object]) -> None:
    """Do what may fail on some ranks, and then fail on all."""
    why = None
    try:
        work()
    except (Uncovered, Unbuilt) as error:
        why = str(error)
    try:
        raise_together(dm.comm, why)
    except AuxFlowError as error:
        raise Uncovered(str(error)) from None
