"""A term is lifted only if it is a law for the user's data, and the rest is Newton's."""

import numpy as np
import pytest
from firedrake import *
from forms import eps, scalar
from solvers import *

from benchmarks.robustness.materials import SOLIDS


def beside_newton(F, u, bcs, **arguments):
    """Return the solver, its steps and Newton's, having compared their answers from zero."""
    count, expected = solves(make_solver(F, u.zero(), bcs, NEWTON, **arguments)), Function(u)
    solver = make_solver(F, u.zero(), bcs, {"snes_linesearch_type": "bt"}, **arguments)
    steps = solves(solver)
    assert distance(u, expected) < 1e-6
    return solver, steps, count


def vector(mesh=None):
    V = VectorFunctionSpace(mesh or UnitSquareMesh(6, 6), "CG", 1)
    return Function(V), TestFunction(V), SpatialCoordinate(V.mesh())


@pytest.mark.parametrize("kind", [Constant, Function])
def test_coefficient_of_one_square_is_left_as_it_is(kind):
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    a = Constant(0.5)
    a = a if kind is Constant else Function(FunctionSpace(u.ufl_domain(), "DG", 0)).assign(a)
    flux = as_vector([u.dx(0), a * u.dx(1)])
    F = ((1 + dot(flux, grad(u))) ** -0.25 * dot(flux, grad(v)) - v) * dx
    solver, steps, count = beside_newton(F, u, bc)
    assert steps <= count and np.all(a.dat.data_ro == 0.5)
    assert errornorm(dot(flux, grad(u)), plugin(solver).c()) < 1e-6


def test_weak_plane_that_turns_in_space():
    u, v, (x, y) = vector()
    along = as_vector([cos(x * y + 0.6), sin(x * y + 0.6)])
    S = sym(outer(along, perp(along)))
    stress = eps(u) - 1.8 * inner(S, eps(u)) * S
    F = ((1e-10 + inner(stress, eps(u))) ** (-1 / 3) * inner(stress, eps(v)) - v[0]) * dx(degree=1)
    solver, steps, count = beside_newton(F, u, DirichletBC(u.function_space(), 0, 3))
    assert steps < count and plugin(solver).c().dat.data_ro.min() > 0


def test_invariant_that_the_data_make_indefinite_is_not_lifted():
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    a = Function(FunctionSpace(u.ufl_domain(), "DG", 0)).assign(-0.5)
    flux = as_vector([u.dx(0), a * u.dx(1)])
    F = (9 * dot(grad(u), grad(v)) + exp(dot(flux, grad(u))) * dot(flux, grad(v)) - v) * dx(
        degree=1
    )
    solver, steps, count = beside_newton(F, u, bc)
    assert steps == count and "no sum of squares" in viewed(solver.snes)


def test_source_of_the_other_sign_is_left_to_newton_and_the_viscosity_is_lifted():
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    mu, source = (1 + dot(grad(u), grad(u))) ** -0.25, 1 + 5 * (0.01 + u * u) ** 0.25 * u
    solver, steps, count = beside_newton(
        (mu * dot(grad(u), grad(v)) - source * v) * dx(degree=2), u, bc
    )
    text = viewed(solver.snes)
    assert steps <= count and text.count("lifted term") == 1 and "whole material" in text


@pytest.mark.parametrize("solid", SOLIDS)
def test_solid_takes_newtons_steps(solid):
    u, v, _ = vector()
    F = inner(SOLIDS[solid](grad(u), Constant(0.3)), grad(v)) * dx(degree=1)
    bcs = [DirichletBC(u.function_space(), (-0.03 * i, 0.02 * i), i + 1) for i in (0, 1)]
    solver, steps, count = beside_newton(F, u, bcs)
    assert steps == count > 2 and "nothing is lifted" in viewed(solver.snes)
    assert plugin(solver).matrices == count


def test_friction_along_walls_whose_normal_is_an_axis():
    u, v, x = vector(UnitCubeMesh(2, 2, 2))
    n = FacetNormal(u.ufl_domain())
    slip = u - dot(u, n) * n
    F = (inner(eps(u), eps(v)) - (1 + 9 * x[1] * x[2]) * v[0]) * dx(degree=2)
    F += ((0.01 + dot(slip, slip)) ** -0.3 * dot(slip, v) + 10 * dot(u, n) * dot(v, n)) * ds(
        degree=2
    )
    solver, steps, count = beside_newton(F, u, None)
    assert steps < count and plugin(solver).c() is not None


def test_subset_of_the_cells_with_a_bare_yield_law():
    """The part x < 0.75 of a square is a rectangle whose right side is free."""
    peaks = []
    for mesh, sides in (
        (UnitSquareMesh(8, 8), "on_boundary"),
        (RectangleMesh(6, 8, 0.75, 1), (1, 3, 4)),
    ):
        u, v, _ = scalar(mesh)
        part = dx(subdomain_data=SubDomainData(SpatialCoordinate(mesh)[0] < 0.75))
        F = ((1 + 0.05 / sqrt(dot(grad(u), grad(u)))) * dot(grad(u), grad(v)) - v) * part
        bc = DirichletBC(u.function_space(), 0, sides)
        assert solves(make_solver(F, u, bc, {"mat_mumps_icntl_24": 1})) <= 15
        peaks.append(u.dat.data_ro.max())
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-6)


def test_view_of_a_law_with_a_zero_in_a_branch_that_is_not_taken():
    u, v, bc = scalar(UnitIntervalMesh(8))
    q, stress = u.dx(0) ** 2, Constant(0)
    mu = conditional(stress > 0, 1 / (1 + sqrt(q) / stress), 1 + q)
    assert "1 + c" in viewed(solved((mu * u.dx(0) * v.dx(0) - v) * dx, u, bc).snes)
