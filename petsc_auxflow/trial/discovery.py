"""Find the form, the unknown and the bcs of a script's own SNES, by watching its function run."""

import functools
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from petsc4py import PETSc

from ..core.stage import evaluate, nudged
from ..forms.detect import Metadata
from ..frontends.dolfinx.given import COMPILER_OPTIONS
from ..numerics import Array
from ..numerics.points import Ranks

_SOURCES: weakref.WeakKeyDictionary[fem.Form, Metadata] = weakref.WeakKeyDictionary()
"""For each compiled linear form, the arguments that `fem.form` made it from."""


def record_forms() -> None:
    """From now on, keep the UFL form of each compiled one."""
    create = fem.Form.__init__

    @functools.wraps(create)
    def created(compiled: fem.Form, *arguments: object, **keywords: object) -> None:
        create(compiled, *arguments, **keywords)
        known = sys._getframe(1).f_locals
        if isinstance(known.get("form"), ufl.Form) and compiled.rank == 1:
            _SOURCES[compiled] = {name: known.get(name) for name in ("form", *COMPILER_OPTIONS)}

    fem.Form.__init__ = created


def discover(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    """Put on a SNES what `attach` would. The unknown is the Function that follows x.

    This is a guess, which AuxFlow compares with the residual before it relies on it.
    """
    guess = x.array_r.copy()
    probe = nudged(guess, x, np.zeros(guess.size, dtype=bool))
    with _calls(cpp.fem, "assemble_vector") as assembled, _calls(fem.DirichletBC, "set") as set_:
        x.array_w[:] = probe  # for a function that takes the unknown for x
        with _calls(fem.DirichletBC, "dof_indices") as asked:
            evaluate(snes, x, probe)
    by_object = {id(compiled._cpp_object): source for compiled, source in _SOURCES.items()}
    sources = [by_object[id(form)] for _, form, *_ in assembled if id(form) in by_object]
    blocks = _blocks([source["form"] for source in sources], probe, Ranks(x.comm.tompi4py()))
    x.array_w[:] = guess
    evaluate(snes, x, guess)
    if blocks:
        forms, unknowns = (
            [*part] if len(blocks) > 1 else part[0] for part in zip(*blocks, strict=True)
        )
        bcs = list(dict.fromkeys(bc for bc, *_ in (*set_, *asked)))
        maps = [each for source in sources for each in source["entity_maps"] or ()]
        found = {"form": forms, "u": unknowns, "bcs": bcs, "entity_maps": list(dict.fromkeys(maps))}
        snes.setAttr("auxflow_found", sources[0] | found)


def _blocks(forms: list[ufl.Form], x: Array, ranks: Ranks) -> list[tuple[ufl.Form, fem.Function]]:
    """Return the form and the unknown of each block of x, or nothing if one has neither."""
    functions = list(dict.fromkeys(f for form in forms for f in form.coefficients()))
    by_space: dict[int, ufl.Form] = {}
    for form in forms:
        space = id(form.arguments()[0].ufl_function_space()._cpp_object)
        by_space[space] = by_space[space] + form if space in by_space else form
    # Blocks may share one space, and one block may be assembled in parts.
    for candidates in (forms, list(by_space.values())):
        blocks, start = [], 0
        for form in candidates:
            dofmap = form.arguments()[0].ufl_function_space().dofmap
            part = x[start : start + (size := dofmap.index_map.size_local * dofmap.index_map_bs)]
            same = (
                f for f in functions if not ranks.any(not np.array_equal(f.x.array[:size], part))
            )
            blocks.append((form, next(same, None)))
            start += size
        if not ranks.any(start != x.size) and all(u is not None for _, u in blocks):
            return blocks
    return []


@contextmanager
def _calls(owner: object, name: str) -> Iterator[list[tuple[Any, ...]]]:
    """List the arguments of each call of a function within the block."""
    function, calls = getattr(owner, name), []

    def noted(*arguments: object, **keywords: object) -> object:
        calls.append(arguments)
        return function(*arguments, **keywords)

    setattr(owner, name, noted)
    try:
        yield calls
    finally:
        setattr(owner, name, function)
