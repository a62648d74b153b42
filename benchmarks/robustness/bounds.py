"""Give a program bounds, solve it with AuxFlow and PETSc's two solvers, and check each answer."""

import functools
from typing import Any, NamedTuple

import numpy as np
import ufl

from .forms import KINDS
from .library import fem
from .programs import Program, exact, pose, read, set_guess, shapes, write
from .trial import (
    NEARLY_BARE,
    RIGHT,
    Outcome,
    as_bound,
    distance,
    is_balanced,
    run,
    solved,
    solver_of,
)

SOLVERS = ("AuxFlow", "vinewtonrsls", "vinewtonssls")
_SHAPES = ("lower", "upper", "both", "patch", "flat", "pinned")
_EXTRAS = {"none", "mass", "advection", "Burgers", "law in u", "friction", "Bratu", "callback"}
_EXTRAS |= {"own J", "TS", "iterative", "two rules", "Hill", "rubber", "wall friction", "gravity"}
BOUNDED_KINDS = [
    number
    for number, (element, boundary, extra) in enumerate(KINDS)
    if extra in _EXTRAS and element != "edge" and (boundary != "weak" or extra == "none")
]
"""The places in `KINDS` of the forms that get bounds."""


class Bounds(NamedTuple):
    """Dimensionless bounds on the first field, and the reaction that is manufactured with them."""

    lower: Any
    upper: Any
    reaction: Any


def bounds_for(program: Program, seed: int, number: int) -> Bounds:
    """Draw bounds that cut the unbounded solution, or that the manufactured one rests on.

    They are on one component. Those of a Stokes flow are on the wall that has no boundary values.
    """
    rng = np.random.default_rng([seed, number, 1])
    is_known = program.manufactured or not solved(program, "AuxFlow")[0]
    free = (exact(program) if is_known else read(program.form))[0]
    x, y, *z = _nodes(program.kind, program.form)
    is_stokes, shape = program.kind[0] == "Stokes", rng.choice(_SHAPES)
    chosen = np.broadcast_to(np.arange(free[0].size) == 1 if free.ndim > 1 else True, free.shape)
    chosen = chosen & (np.isclose(y, 1) if is_stokes else True)
    bounds, reaction, height = [], np.zeros_like(free), np.ptp(free) * rng.uniform(0.05, 0.3)
    for side, (a, b) in zip((1, -1), rng.permutation([(0.3, 0.35), (0.7, 0.65)]), strict=True):
        inside = (
            1
            - ((x - a) ** 2 + (not is_stokes) * (y - b) ** 2 + sum((c - 0.5) ** 2 for c in z))
            / rng.uniform(0.12, 0.2) ** 2
        )
        bound = free + side * height * (np.minimum(inside, 0) if program.manufactured else inside)
        is_used = chosen & (
            shape in ("both", "patch") or (side > 0) == (shape in ("lower", "pinned"))
        )
        if shape == "flat" and not program.manufactured:
            bound, is_used = (
                np.full_like(free, free[chosen].max() - height),
                is_used & (abs(x - 0.5) < 0.45),
            )
            is_used = is_used & (is_stokes | np.all([abs(c - 0.5) < 0.45 for c in (y, *z)], axis=0))
        is_used = is_used & (inside > -2 if shape == "patch" else True)
        bounds.append(np.where(is_used, bound, -side * np.inf))
        reaction += side * (is_used & (inside >= 0)) * rng.uniform(0.2, 2)
    if shape == "pinned":
        bounds[1] = np.where(reaction > 0, bounds[0], np.inf)
    return Bounds(bounds[0], bounds[1], reaction)


@functools.cache
def _nodes(kind: tuple[str, str, str], form: Any) -> list[Any]:
    shape = form.walls[0].ufl_shape
    coordinates = (ufl.as_vector([c] * shape[0]) if shape else c for c in form.x)
    return [fem.arrays(fem.interpolated(form.spaces[0], c))[0].copy() for c in coordinates]


def posed(program: Program, bounds: Bounds, plain: bool = False) -> list[Any]:
    """Pose the program, and return the bounds in its units."""
    form, vectors = program.form, []
    pose(program, plain)
    if program.manufactured:
        write(form, [u + b / 10 for u, b in zip(exact(program), shapes(program)[1], strict=True)])
        fem.arrays(form.load)[0][:] -= np.median(abs(fem.residual(form)[0])) * bounds.reaction
    for bound, none in zip(bounds[:2], (-np.inf, np.inf), strict=True):
        write(form, [bound, *(np.full_like(part, none) for part in fem.arrays(form.z)[1:])])
        values = np.concatenate([part.ravel() for part in fem.arrays(form.z)])
        vectors.append(as_bound(values))
    return vectors


def _run(program: Program, name: str, vectors: list[Any]) -> tuple[bool, int]:
    solver = solver_of(program, name)
    solver.snes.setVariableBounds(*vectors)
    return run(program, name, solver)


def attempt(program: Program, bounds: Bounds, name: str) -> Outcome:
    """Solve from the program's guess, which may violate the bounds."""
    vectors = posed(program, bounds)
    set_guess(program, functools.partial(run, program, "linear"))
    converged, steps = _run(program, name, vectors)
    values = np.concatenate([part.ravel() for part in fem.arrays(program.form.z)])
    is_outside = np.any(values < vectors[0].array_r) or np.any(values > vectors[1].array_r)
    if not converged or (is_outside and name == "AuxFlow"):
        return Outcome(converged, steps, np.inf)
    return Outcome(converged, steps, _error(program, bounds))


def _error(program: Program, bounds: Bounds) -> float:
    """Check complementarity, and compare with the manufactured solution or a tight vinewtonrsls."""
    found = read(program.form)
    near = RIGHT * np.ptp(found[0])
    if np.any(found[0] < bounds.lower - near) or np.any(found[0] > bounds.upper + near):
        return np.inf
    touching = [
        (found[0] <= bounds.lower + near).ravel(),
        (found[0] >= bounds.upper - near).ravel(),
    ]
    if not is_balanced(program, found, touching):
        return np.inf
    error = distance(found, exact(program)) if program.manufactured else np.inf
    if error <= RIGHT:
        return error
    vectors = posed(program, bounds, plain=True)
    fem.assign(program.form.numbers["eps"], program.numbers["eps"] or NEARLY_BARE)
    write(program.form, found)
    _run(program, "tight, bounded", vectors)
    reference = read(program.form)
    _run(program, "one more, bounded", vectors)
    reached = distance(reference, read(program.form)) <= RIGHT / 100
    stiff = program.law == "bare" and not is_balanced(program, reference, touching)
    return distance(found, reference) if reached and not stiff else error
