"""However a form is written, and in whatever units, its law is found."""

import re

import numpy as np
import pytest
from firedrake import *
from forms import CATALOGUE, p_laplace, scalar
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import message_of, on_ranks
from solvers import *
from twins import TWINS, squared_norms

from petsc_auxflow import preset


@pytest.mark.parametrize("name", CATALOGUE)
def test_form_is_solved_from_its_guess(name):
    build, most, lifted = CATALOGUE[name]
    F, u, bcs = build()
    solver = make_solver(F, u, bcs, BORDERED if "real_multiplier" in name else {})
    assert solves(solver) <= most
    text = viewed(solver.snes)
    assert text.count("lifted term") == lifted
    assert not re.search(
        r"function_\d|w_\{?\d|1e-200|\.\.\.|[ (]0\*", text.partition("KSP Object")[0]
    )
    # Firedrake's own residual must be far below that of a solution which is off by 0.1 %.
    norms = [np.linalg.norm(values(assemble(F, bcs=bcs)))]
    data = u.subfunctions[0].dat.data
    data *= 1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, data.shape)
    norms.append(np.linalg.norm(values(assemble(F, bcs=bcs))))
    assert norms[0] < 1e-3 * norms[1]


@on_ranks(2)
def test_forms_on_two_ranks():
    names = "laws_on_subdomains unregularised_friction_on_the_boundary friction_on_an_extruded_mesh"
    names += " fault_that_slips_and_does_not_open"
    for name in [*names.split(), "huge_guess", "steep_law_with_boundary_values_and_load"]:
        build, most, _ = CATALOGUE[name]
        assert solves(make_solver(*build())) <= most


@pytest.mark.parametrize("name", TWINS)
def test_figures_that_dolfinx_is_compared_with(name):
    build, count, expected = TWINS[name]
    *arguments, u = build()
    assert solves(make_solver(*arguments, preset("mumps"))) == count
    assert squared_norms(u) == pytest.approx(expected, rel=1e-7)


STRAINS = [
    lambda u: sym(grad(u)),
    lambda u: Constant(0.5) * (nabla_grad(u) + nabla_grad(u).T),
    lambda u: as_matrix(
        [[u[0].dx(0), (u[0].dx(1) + u[1].dx(0)) / 2], [(u[0].dx(1) + u[1].dx(0)) / 2, u[1].dx(1)]]
    ),
]
SQUARES = [
    lambda e: inner(e, e),
    lambda e: tr(dot(e, e)),
    lambda e: e[0, 0] ** 2 + 2 * e[0, 1] ** 2 + e[1, 1] ** 2,
    lambda e: 2 * inner(0.5 * e, e),
    lambda e: inner(dev(e), dev(e)) + tr(e) ** 2 / 2,
]
POWERS = [
    lambda q, s: (q + 1e-6) ** s,
    lambda q, s: sqrt(Constant(1e-3) ** 2 + q) ** (2 * Constant(s)),
    lambda q, s: exp(s * ln(q + 1e-6)),
    lambda q, s: 1 / (2 * (q / 2 + 5e-7)) ** -s,
]


def spelt(strain, square, power, style, length, speed, stress):
    """Solve one dimensionless problem in the given units, and return u and the count."""
    V = VectorFunctionSpace(SquareMesh(6, 6, length), "CG", 1)
    u, v = Function(V), TestFunction(V)
    rate, stress = Constant(speed / length), Constant(stress)
    e, dv = strain(u), strain(v)
    q, load = (
        square(e / rate) if style % 2 else square(e) / rate**2,
        stress / Constant(length) * v[1],
    )
    if style == 0:
        F = derivative(stress * rate * (0.05 * q + power(q, 0.6) / 1.2) * dx, u) - load * dx
    elif style == 1:
        F = (inner(stress / rate * (0.1 + power(q, -0.4)) * e, grad(v)) - load) * dx
    elif style == 2:
        F = 0.1 * stress / rate * inner(e, dv) * dx - load * dx
        F += stress / rate * power(q, -0.4) * inner(dv, e) * dx
    else:
        F = (load - stress * inner(e / rate * power(q, -0.4) + e / (10 * rate), dv)) * dx
    count = solves(make_solver(F, u, DirichletBC(V, Constant([0.1 * speed, 0]), 1)))
    return u.dat.data_ro / speed, count


@settings(max_examples=8)
@given(
    st.tuples(*map(st.sampled_from, (STRAINS, SQUARES, POWERS, range(4)))),
    st.tuples(st.integers(-6, 6), st.integers(-12, 3), st.integers(-6, 12)),
)
def test_spellings_and_units_do_not_matter(spelling, exponents):
    expected, count = spelt(STRAINS[0], SQUARES[0], POWERS[0], 1, 1, 1, 1)
    found, steps = spelt(*spelling, *(10.0**e for e in exponents))
    assert abs(found - expected).max() < 1e-6 * abs(expected).max()
    assert abs(steps - count) <= 1


def test_linear_problem_takes_one_solve():
    u, v, bc = scalar()
    assert solves(make_solver((inner(grad(u), grad(v)) - v) * dx, u, bc)) == 1
    expected = u.copy(deepcopy=True)
    assert solves(make_solver((p_laplace(u.zero(), v, 2) - v) * dx, u, bc)) == 1
    a = inner(grad(TrialFunction(u.function_space())), grad(v)) * dx
    solve(a == v * dx, u.zero(), bc, solver_parameters=AUXFLOW)
    assert distance(u, expected) < 1e-12


def test_form_without_a_viscosity_is_refused_or_falls_back():
    u, v, bc = scalar()
    F = (inner(grad(u), grad(v)) - 6 * exp(u) * v) * dx
    message = message_of(make_solver(F, u, bc, {"snes_auxflow_fallback": False}).solve)
    assert all(word in message for word in ("quadratic form", "auxflow_invariant", "fallback"))
    newtons = solves(make_solver(F, u, bc, NEWTON))
    expected = u.copy(deepcopy=True)
    assert solves(make_solver(F, u.zero(), bc, {"snes_auxflow_fallback": True})) == newtons
    assert distance(u, expected) < 1e-12


def test_invariant_named_by_hand():
    u, v, bc = scalar()
    q = u.dx(0) ** 2 - 2 * u.dx(0) + 1 + u.dx(1) ** 2  # |grad u - (1, 0)|², multiplied out
    F = (q**3 * (inner(grad(u), grad(v)) - v.dx(0)) - 10 * v) * dx
    assert solves(make_solver(F, u, bc, appctx={"auxflow_invariant": q})) <= 10
    found, g = u.copy(deepcopy=True), grad(u.zero()) - as_vector([1, 0])
    solved((inner(g, g) ** 3 * inner(g, grad(v)) - 10 * v) * dx, u, bc)
    assert distance(found, u) < 1e-7
    assert "no quadratic form" in message_of(
        make_solver(F, u, bc, appctx={"auxflow_invariant": exp(u)}).solve
    )


def test_viscosity_named_by_hand_is_the_only_one_lifted():
    u, v, bc = scalar()
    mu = inner(grad(u), grad(u)) ** -0.25
    F = (mu * inner(grad(u), grad(v)) + sqrt(1 + u * u) * u * v - v) * dx(degree=2)
    assert viewed(solved(F, u, bc).snes).count("lifted term") == 2
    text = viewed(solved(F, u.zero(), bc, appctx={"auxflow_viscosity": mu}).snes)
    assert text.count("lifted term") == 1
    assert "treated as Newton would" in text and "lagged" in text
