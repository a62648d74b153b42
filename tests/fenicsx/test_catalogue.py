"""The catalogue of forms, and the problems that must come out as under Firedrake."""

import re

import numpy as np
import pytest
from forms import CATALOGUE
from library import *
from processes import on_ranks, viewed
from twins import TWINS, squared_norms


def residual_norm(problem):
    """DOLFINx's own, without its lifting, which needs a Jacobian."""
    f = fem.assemble_vector(problem.F).array.copy()
    for bc in problem.solver.getFunction()[1][2]["bcs"]:
        f[bc.dof_indices()[0]] = 0
    return np.linalg.norm(f)


@pytest.mark.parametrize("name", CATALOGUE)
def test_form_is_solved_from_its_guess(name):
    build, most, lifted = CATALOGUE[name]
    problem = make_problem(*build())
    assert steps(problem) <= most
    text = viewed(problem.solver).partition("KSP Object")[0]
    assert text.count("lifted term") == lifted
    assert not re.search(r"function_\d|[wc]_\{?\d|1e-200|\.\.\.|[ (]0\*", text)
    # The residual must be far below that of a solution which is off by 0.1 %.
    found, data = residual_norm(problem), problem.u.x.array
    data *= 1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, data.shape)
    assert found < 1e-3 * residual_norm(problem)


@on_ranks(1, 2)
def test_answers_and_counts_are_firedrakes():
    for build, count, expected in TWINS.values():
        *arguments, u = build()
        assert abs(steps(make_problem(*arguments)) - count) <= 1
        assert squared_norms(u) == pytest.approx(expected, rel=1e-6)


@on_ranks(2)
def test_forms_on_two_ranks():
    names = "laws_on_subdomains sliding_glacier_with_tangential_friction interior_penalty"
    names += " fault_that_slips_and_does_not_open contact_resistance_between_cells"
    for name in [*names.split(), "huge_guess", "anisotropic_invariant", "neumann_load"]:
        build, most, _ = CATALOGUE[name]
        assert steps(make_problem(*build())) <= most
