"""A positive reason means a right answer, and a right answer gets a positive reason."""

import pytest
from firedrake import *
from forms import CATALOGUE, eps, p_laplace, scalar, stokes
from processes import on_ranks
from solvers import *

from petsc_auxflow import preset


def thinning(u, v):
    return (1e-4 + inner(grad(u), grad(u))) ** -0.25 * inner(grad(u), grad(v))


@pytest.mark.parametrize("law", [thinning, lambda u, v: p_laplace(u, v, 8)])
@pytest.mark.parametrize("from_zero", [False, True])
def test_an_offset_changes_nothing(law, from_zero):
    u, v, _ = scalar(UnitSquareMesh(12, 12))
    offset = Constant(0)
    solver = solved((law(u, v) - v) * dx, u, DirichletBC(u.function_space(), offset, "on_boundary"))
    expected = u.dat.data_ro.copy()
    for value in (-273, 101325, 1e7):
        offset.assign(value), u.assign(0 if from_zero else value)
        assert solves(solver) <= 14
        assert abs(u.dat.data_ro - value - expected).max() < 2e-6 * expected.max()


@pytest.mark.parametrize("threshold", [1e-2, 1e-6, 0])
def test_users_own_test_decides_alone(threshold):
    u, v, _ = scalar(UnitSquareMesh(12, 12))
    bc = DirichletBC(u.function_space(), 1e7, "on_boundary")
    solver = make_solver((thinning(u.assign(1e7), v) - v) * dx, u, bc, {"snes_max_it": 12})
    solver.snes.setConvergenceTest(lambda snes, i, norms: 2 * (norms[2] < threshold))
    solver.snes.setConvergenceHistory()
    assert outcome(solver) == ("CONVERGED_FNORM_ABS" if threshold else "DIVERGED_MAX_IT")
    assert min(solver.snes.getConvergenceHistory()[0][:-1]) >= threshold


@pytest.mark.parametrize("p", [1.5, 4, 10])
def test_soft_inclusion_is_solved_at_any_contrast(p):
    """As the contrast grows, the solution tends to a limit."""
    u, v, _ = scalar()
    x, y = SpatialCoordinate(u.function_space().mesh())
    inside, contrast = And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25), Constant(1e-9)
    bc = DirichletBC(u.function_space(), x * x - y * y + x * y * y + x, "on_boundary")
    solver = solved(conditional(inside, contrast, 1) * p_laplace(u, v, p) * dx(degree=0), u, bc)
    limit = u.copy(deepcopy=True)
    for value in (1e-15, 1e-30):
        contrast.assign(value), u.zero()
        assert solves(solver) <= 20 and distance(u, limit) < 1e-5


@on_ranks(2)
def test_superconductor_in_air():
    mesh = SquareMesh(16, 16, 0.04)
    x, y = SpatialCoordinate(mesh)
    h, v, _ = scalar(mesh, "N1curl")
    air, mu_0 = Constant(1e-3), 4e-7 * pi
    bar = And(abs(x - 0.02) < 0.01, abs(y - 0.02) < 0.005)
    rho = conditional(bar, 1e-4 / 3e8 * abs(curl(h) / 3e8) ** 24, air)
    F = (mu_0 * dot(h, v) + rho * curl(h) * curl(v)) * dx(degree=2)
    bc = DirichletBC(h.function_space(), Constant((0, 0.2 / mu_0)), "on_boundary")
    solved(F, h, bc, preset("mumps"))
    solved(F, h, bc, NEWTON | {"snes_rtol": 0, "snes_stol": 1e-9, "snes_linesearch_type": "basic"})
    expected = h.copy(deepcopy=True)
    air.assign(1)
    solved(F, h.zero(), bc, preset("mumps"))
    assert errornorm(expected, h) < 1e-4 * norm(expected)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_every_field_converges_whatever_the_scale_of_its_rows(scale):
    V = FunctionSpace(UnitSquareMesh(12, 12), "CG", 1)
    z, scale = Function(V * V), Constant(scale)
    (u, T), (v, s) = split(z), TestFunctions(z.function_space())
    heat = (1 + T * T) * inner(grad(T), grad(s)) - 200 * s
    bcs = [DirichletBC(z.function_space().sub(i), 0, "on_boundary") for i in (0, 1)]
    solved((thinning(u, v) - v + scale * heat) * dx(degree=2), z, bcs)
    found = values(z)
    solved((thinning(u, v) - v + heat) * dx(degree=2), z, bcs, NEWTON | {"snes_atol": 1e-11})
    assert abs(found - values(z)).max() < 1e-6


def test_steep_law_is_solved_where_it_carries_almost_no_stress():
    """The solution scales with its boundary values, and Newton's method must not move it."""
    u, v, _ = scalar(UnitSquareMesh(12, 12))
    (x, y), size = SpatialCoordinate(u.function_space().mesh()), Constant(1)
    bc = DirichletBC(u.function_space(), size * (x * x - y * y + x * y * y), "on_boundary")
    F = p_laplace(u, v, 100) * dx
    solver = solved(F, u, bc)
    expected = u.copy(deepcopy=True)
    solved(F, u, bc, {"snes_type": "ksponly"})
    assert distance(u, expected) < 1e-5
    size.assign(1e-6), u.zero()
    assert outcome(solver).startswith("DIVERGED") and "underflows" in plugin(solver).cause


def enclosed(outflow):
    w, u, p, v, q = stokes(UnitSquareMesh(8, 8))
    W, y = w.function_space(), SpatialCoordinate(w.function_space().mesh().unique())[1]
    mu = (1e-2 + inner(eps(u), eps(u))) ** -0.25
    F = (mu * inner(eps(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    profiles = {3: 0, 4: 0, 1: 6 * y * (1 - y), 2: Constant(outflow) * pi / 2 * sin(pi * y)}
    bcs = [DirichletBC(W.sub(0), as_vector([f, 0]), side) for side, f in profiles.items()]
    constants = VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    return (F, w, bcs), MixedVectorSpaceBasis(W, [W.sub(0), constants])


@pytest.mark.parametrize("names", [(), ("nullspace",), ("nullspace", "transpose_nullspace")])
def test_inflow_and_outflow_that_balance_only_as_well_as_the_mesh(names):
    (F, w, bcs), basis = enclosed(1)
    spaces = dict.fromkeys(names, basis)
    expected = solves(make_solver(F, w, bcs, preset("mumps") | NEWTON, **spaces)), Function(w)
    assert solves(make_solver(F, w.zero(), bcs, preset("mumps"), **spaces)) <= expected[0]
    assert distance(w, expected[1]) < 1e-4


def test_inflow_with_no_outflow_is_no_solution():
    system, basis = enclosed(0)
    assert outcome(make_solver(*system, preset("mumps"), nullspace=basis)).startswith("DIVERGED")


def test_load_in_the_units_of_a_constraint():
    """A source of mass, in rows that are 1e-18 of the momentum's."""
    w, u, p, v, q = stokes(UnitSquareMesh(6, 6))
    stress, bc = Constant(1), DirichletBC(w.function_space().sub(0), 0, (1, 2, 3))
    mu = stress * (1e-2 + inner(eps(u), eps(u))) ** -0.25
    solver = solved(
        (mu * inner(eps(u), eps(v)) - p * div(v) - q * (div(u) - 1)) * dx(degree=4), w, bc
    )
    expected = Function(w)
    stress.assign(1e18), w.zero()
    assert solves(solver) <= 10 and distance(w, expected) < 1e-6


@pytest.mark.parametrize("flow", ["shear", "rest"])
def test_field_that_is_zero_converges(flow):
    w, u, p, v, q = stokes(UnitSquareMesh(6, 6))
    y, mu = SpatialCoordinate(w.function_space().mesh().unique())[1], 1 + inner(eps(u), eps(u))
    speed, gravity = Constant(flow == "shear"), Constant(flow == "rest")
    F = (mu**-0.3 * inner(eps(u), eps(v)) - p * div(v) - q * div(u) + gravity * v[1]) * dx(degree=4)
    traction = speed * 1.5**-0.3 / 2 * v[0] * ds(4)
    bc = DirichletBC(w.function_space().sub(0), as_vector([speed * y, 0]), (1, 2, 3))
    solver = make_solver(F - traction, w, bc)
    assert solves(solver) <= 5 and solves(solver) <= 2
    assert errornorm(as_vector([speed * y, 0]), w.subfunctions[0]) < 1e-8
    assert errornorm(gravity * (1 - y), w.subfunctions[1]) < 1e-8


@pytest.mark.parametrize("p", [1.5, 4])
def test_solution_that_is_zero_converges(p):
    u, v, bc = scalar()
    x, y = SpatialCoordinate(u.function_space().mesh())
    u.interpolate(x * (1 - x) * y * (1 - y))
    assert solves(make_solver(p_laplace(u, v, p) * dx, u, bc)) <= 2 and norm(u) < 1e-14


def test_gap_bounds_the_energy_of_a_time_step():
    options = {"snes_auxflow_history": True, "snes_auxflow_gap_rtol": 1e-12, "snes_rtol": 0}
    *history, last = plugin(
        solved(*CATALOGUE["spreading_from_compact_support"][0](), options)
    ).history
    assert all(r.gap >= r.energy - last.energy - 1e-15 for r in history[1:])
    assert history[1].gap > 1e-6 > 1e-13 > last.gap


@pytest.mark.parametrize("callback", ["pre_function_callback", "pre_jacobian_callback"])
def test_gap_is_not_used_when_a_callback_changes_the_data(callback):
    u, v, bc = scalar()
    load, options = Function(u), {"snes_auxflow_gap_rtol": 1e-4, "snes_auxflow_history": True}
    solved((thinning(u, v) - (1 + 30 * u * u) * v) * dx(degree=3), u, bc, NEWTON)
    expected = u.copy(deepcopy=True)
    F = (thinning(u, v) - (1 + 30 * load * load) * v) * dx(degree=3)
    solver = solved(F, u.zero(), bc, options, **{callback: lambda x: load.assign(u)})
    assert plugin(solver).history[-1].gap is None
    assert callback == "pre_jacobian_callback" or distance(u, expected) < 1e-6


def test_law_that_is_switched_off_is_no_underflow():
    u, v, _ = scalar(UnitIntervalMesh(4))
    u.interpolate(SpatialCoordinate(u.function_space().mesh())[0])
    F = (max_value(u - 2, 0) * v + Constant(0) * thinning(u, v)) * dx
    assert solves(make_solver(F, u, None)) == 0
