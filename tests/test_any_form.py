"""What Newton's method solves, alone or after Picard's, AuxFlow solves too."""

import FIAT
import finat
import numpy as np
import pytest
from firedrake import *
from forms import eps, p_laplace, scalar, stokes
from processes import on_ranks, python
from solvers import *

from benchmarks.robustness import bounds
from benchmarks.robustness.forms import KINDS
from benchmarks.robustness.programs import draw
from benchmarks.robustness.trial import SOLVERS, attempt

HISTORY = {"snes_auxflow_history": True}


def beside_newton(F, u, bcs, options=None, more=0, newton=NEWTON, **arguments):
    """Check that AuxFlow finds Newton's answer, in at most so many more steps."""
    guess = u.copy(deepcopy=True)
    most = solves(make_solver(F, u, bcs, newton, **arguments)) + more
    expected = u.copy(deepcopy=True)
    solver = make_solver(F, u.assign(guess), bcs, HISTORY | (options or {}), **arguments)
    assert solves(solver) <= most and distance(u, expected) < 1e-6
    return solver


def methods(solver):
    return {record.method for record in plugin(solver).history[1:]}


def test_viscosity_in_nitsches_terms():
    u, v, _ = scalar(UnitSquareMesh(8, 8), degree=2)
    (x, y), n = SpatialCoordinate(u.ufl_domain()), FacetNormal(u.ufl_domain())
    mu, miss = (1e-3 + inner(grad(u), grad(u))) ** (-1 / 3), u - (x * x + y) / 2
    weak = 400 * miss * v - dot(grad(u), n) * v - dot(grad(v), n) * miss
    F = (mu * dot(grad(u), grad(v)) - 3 * v) * dx(degree=4) + mu * weak * ds(degree=4)
    beside_newton(F, u, None)


@on_ranks(2)
def test_convection():
    z, u, p, v, q = stokes(UnitSquareMesh(16, 16))
    Z, mu = z.function_space(), 2 * (2 * inner(eps(u), eps(u)) + 1e-6) ** -0.25
    inertia = (density := Constant(0)) * dot(grad(u) * u, v)
    F = (mu * inner(eps(u), grad(v)) + inertia - p * div(v) - q * div(u)) * dx(degree=4)
    bcs = [DirichletBC(Z.sub(0), (1, 0), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    N = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=COMM_WORLD)])
    # From rest, Newton's method wanders, and round-off decides whether it arrives.
    newton = make_solver(F, z, bcs, NEWTON, nullspace=N, transpose_nullspace=N)
    for value in range(0, 351, 50):
        density.assign(value)
        newton.solve()
    expected = Function(z)
    solver = make_solver(F, z.zero(), bcs, HISTORY, nullspace=N, transpose_nullspace=N)
    assert solves(solver) <= 15 and distance(z, expected) < 1e-6
    assert methods(solver) == {"secant", "secant, lagged"}


@pytest.mark.parametrize("kind", [Constant, Function])
def test_tensor_that_becomes_unsymmetric(kind):
    u, v, _ = scalar(UnitSquareMesh(8, 8))
    K = Constant(np.eye(2))
    K = K if kind is Constant else Function(TensorFunctionSpace(u.ufl_domain(), "DG", 0)).assign(K)
    F = ((1 + dot(K * grad(u), grad(u))) ** -0.25 * dot(K * grad(u), grad(v)) - v) * dx
    bc = DirichletBC(u.function_space(), 0, 1)
    solver = beside_newton(F, u, bc)
    K.dat.data[:] = [[1, 1.5], [-1.5, 1]]
    beside_newton(F, u.zero(), bc)
    expected = u.copy(deepcopy=True)
    u.zero()
    assert solves(solver) <= 4 and distance(u, expected) < 1e-8


def test_radau_stages_are_lifted_whole():
    V = FunctionSpace(UnitSquareMesh(16, 16), "CG", 1)
    k, F = Function(V * V), 0
    for i, (a, b) in enumerate([(5 / 12, -1 / 12), (3 / 4, 1 / 4)]):
        g, v = grad(0.05 * (a * k[0] + b * k[1])), TestFunctions(k.function_space())[i]
        F += ((k[i] - 10) * v + (1 + 1 / sqrt(1e-6 + inner(g, g))) * inner(g, grad(v))) * dx(
            degree=2
        )
    bcs = [DirichletBC(k.function_space().sub(i), 0, "on_boundary") for i in (0, 1)]
    text = viewed(beside_newton(F, k, bcs).snes)
    assert text.count("lifted term") == 2 and "not lifted" not in text


def test_granular_layer_has_bagnolds_profile():
    height, grain, slope = 0.02, 1e-3, np.radians(25)
    mesh = PeriodicSquareMesh(3, 24, height, direction="x", quadrilateral=True)
    z, u, p, v, q = stokes(mesh)
    rate, P = sqrt(2 * inner(eps(u), eps(u)) + 1e-6), max_value(p, 1e-3)
    mu = (0.38 + 0.26 / (0.279 * sqrt(P / 2500) / (rate * grain) + 1)) * P / rate
    weight = 1500 * 9.81 * as_vector([sin(slope), -cos(slope)])
    F = (2 * mu * inner(eps(u), grad(v)) - p * div(v) - q * div(u) - dot(weight, v)) * dx(degree=4)
    bed = 3 if assemble(1 * ds(3, domain=mesh)) else 1  # by release
    beside_newton(F, z, DirichletBC(z.function_space().sub(0), 0, bed))
    inertial = 0.279 * (tan(slope) - 0.38) / (0.64 - tan(slope))
    mean = 0.4 * inertial / grain * sqrt(0.6 * 9.81 * cos(slope)) * height**1.5
    assert assemble(u[0] * dx) / height**2 == pytest.approx(mean, rel=1e-4)


def test_yield_stress_that_depends_on_the_pressure():
    z, u, p, v, q = stokes(RectangleMesh(32, 8, 4, 1, quadrilateral=True))
    V, (x, y) = z.function_space().sub(0), SpatialCoordinate(z.function_space().mesh().unique())
    plastic, on = (1.64 + (15 * (1 - y) + p) / 2) / sqrt(2 * inner(eps(u), eps(u))), Constant(0)
    strong = conditional(on > 0, max_value(100 * plastic / (100 + plastic), 0.1), 100)
    mu = conditional(y > 0.25 + conditional(abs(x - 2) < 1 / 8, 1 / 8, 0), strong, 0.1)
    F = (2 * mu * inner(eps(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    bcs = [
        DirichletBC(V.sub(i), speed, side) for i, speed, side in ((0, 1, 1), (0, -1, 2), (1, 0, 3))
    ]
    solved(F, z, bcs)
    on.assign(1)
    beside_newton(F, z, bcs, more=2, newton=NEWTON | {"snes_linesearch_type": "secant"})


def test_shear_heating_reaches_what_continuation_does():
    V = FunctionSpace(IntervalMesh(60, 0.004), "CG", 1)
    z, speed = Function(V * V), Constant(3)
    (u, T), (v, r), Z = split(z), TestFunctions(z.function_space()), z.function_space()
    mu = 2e4 * exp(5000 * (1 / T - 1 / 450)) * (u.dx(0) ** 2 + 1e-6) ** -0.3
    F = (mu * u.dx(0) * (v.dx(0) - u.dx(0) * r) + 0.2 * T.dx(0) * r.dx(0)) * dx(degree=2)
    bcs = [
        DirichletBC(Z.sub(i), *given) for i, *given in ((0, 0, 1), (0, speed, 2), (1, 450, (1, 2)))
    ]
    z.sub(1).assign(450)
    assert solves(make_solver(F, z, bcs)) <= 20
    found = values(z)
    z.sub(1).assign(450), z.sub(0).interpolate(0.3 * SpatialCoordinate(V.mesh())[0] / 0.004)
    for stage in range(1, 11):
        speed.assign(0.3 * stage), z.sub(0).assign(z.sub(0) * (stage / max(stage - 1, 1)))
        solved(F, z, bcs, NEWTON)
    assert found == pytest.approx(values(z), rel=1e-6)


def test_good_guess_is_kept_at_any_datum():
    s, v, _ = scalar(IntervalMesh(50, 1000))
    old, bed, depths = Function(s), Constant(0), []
    rain = conditional(SpatialCoordinate(s.ufl_domain())[0] < 200, 2e-4, 0)
    flux = (s - bed) ** (5 / 3) / 0.04 * (s.dx(0) ** 2 + 1e-16) ** -0.25 * s.dx(0)
    F = (((s - old) / 600 - rain) * v + flux * v.dx(0)) * dx(degree=2)
    solver = make_solver(F, s, DirichletBC(s.function_space(), bed + 1, 2), OWN_STEPS)
    for datum in (0, 10, -1000):
        s.assign(bed.assign(datum) + 1)
        for _ in range(3):
            old.assign(s)
            assert solves(solver) <= 5
        depths.append(s.dat.data_ro - datum)
    assert np.ptp(depths, axis=0).max() < 1e-9


def test_newton_takes_over_where_the_energy_has_only_a_saddle(capfd):
    """On the falling branch of a law, the secant's positive tangent leads away."""
    u, v, _ = scalar(UnitIntervalMesh(20))
    x = SpatialCoordinate(u.ufl_domain())[0]
    F = u.dx(0) * v.dx(0) / (1 + u.dx(0) ** 2) * dx - 0.3 * v * ds(2)
    u.interpolate(3.2 * x + 0.01 * sin(9 * x))
    bc = DirichletBC(u.function_space(), 0, 1)
    solver = solved(F, u, bc, {"snes_auxflow_monitor": True})
    assert errornorm(3 * x, u) < 1e-8
    assert "method Newton" in capfd.readouterr().out and "Newton" in methods(solver)


@pytest.mark.parametrize(
    "flux",
    [
        lambda g, w: g**3 * w,
        lambda g, w: g * w * g * g,
        lambda g, w: (2 * g) * g * w * g / 2,
        lambda g, w: (g**5 + g**3) / (1 + g * g) * w,
    ],
)
def test_odd_powers_are_lifted(flux):
    u, v, bc = scalar(UnitIntervalMesh(100))
    F = (flux(u.dx(0), v.dx(0)) - v) * dx
    assert solves(make_solver(F, u, bc, {"snes_auxflow_fallback": False})) <= 8
    assert u.dat.data_ro.max() == pytest.approx(0.75 * 2 ** (-4 / 3), rel=1e-3)


def thixotropic():
    mesh = UnitIntervalMesh(51)
    z = Function(FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1))
    (u, s), (v, r) = split(z), TestFunctions(z.function_space())
    F = (0.1 + s) * u.dx(0) * v.dx(0) - v + (s + s * sqrt(u.dx(0) ** 2) - 1) * r
    z.sub(1).assign(1)
    return F * dx(degree=3), z, DirichletBC(z.function_space().sub(0), 0, "on_boundary")


def test_form_with_nothing_to_lift_is_kept_from_zero_over_zero():
    F, z, bc = thixotropic()
    assert outcome(make_solver(F, z, bc, NEWTON)).startswith("DIVERGED")
    assert methods(solved(*(system := thixotropic()), HISTORY)) == {"Newton"}
    F, z, bc = system
    found = z.copy(deepcopy=True)
    solved(F, z, bc, {"snes_type": "ksponly"})
    assert distance(found, z) < 1e-8


def test_falling_back_is_said_once():
    program = "from test_any_form import *; solved(*thixotropic()); solved(*thixotropic())"
    assert python("-c", program).stderr.count("found no viscosity") == 1


def test_stabilisation_with_the_speed():
    u, v, bc = scalar()
    F = (0.02 * inner(grad(u), grad(v)) + (u * u.dx(0) - 1) * (v + 0.02 * sign(u) * v.dx(0))) * dx
    solved(F + 0.01 * sqrt(u * u) * inner(grad(u), grad(v)) * dx(degree=2), u, bc)
    assert 1 < u.dat.data_ro.max() < 2**0.5  # without diffusion, u = √(2x)


def lobatto_rule():
    line = FIAT.ufc_simplex(1)
    rule = FIAT.quadrature.GaussLobattoLegendreQuadratureLineRule(line, 3)
    # Each axis needs points of its own, or the form compiler sums along the diagonal alone.
    axes = (finat.point_set.GaussLobattoLegendrePointSet(rule.get_points()) for _ in range(2))
    factors = [finat.quadrature.QuadratureRule(a, rule.get_weights(), ref_el=line) for a in axes]
    return finat.quadrature.TensorProductQuadratureRule(factors)


@pytest.mark.filterwarnings("ignore:Applying str")
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_lumped_rule_is_lifted_at_its_own_points(quadrilateral):
    u, v, bc = scalar(UnitSquareMesh(8, 8, quadrilateral=quadrilateral), degree=1 + quadrilateral)
    lumped = dx(scheme=lobatto_rule()) if quadrilateral else dx(scheme="KMV", degree=1)
    F = (inner(grad(u), grad(v)) - 10 * v) * dx + 32 * (u * u + 1e-4) ** -0.4 * u * v * lumped
    plainly = {"form_compiler_parameters": {"mode": "vanilla"}}  # as Firedrake 2026.4 needs it
    assert methods(beside_newton(F, u, bc, problem=plainly)) == {"secant"}


def test_update_function_may_move_the_iterate():
    u, v, bc = scalar()
    solver = solved((p_laplace(u, v, 8) - v) * dx, u, bc)
    expected = u.dat.data_ro.copy()

    def update(snes, iteration):
        if iteration == 1:
            snes.getSolution().array[:] = expected

    solver.snes.setUpdate(update)
    u.zero()
    assert solves(solver) <= 3


@pytest.mark.parametrize("extra", ["none", "Burgers", "Hall", "law in u", "iterative"])
def test_slice_of_the_robustness_study(extra):
    first = KINDS.index(("P1", "strong", extra))
    for number in range(first, 6 * len(KINDS), len(KINDS)):
        ours, *peers = (attempt(draw(0, number), name) for name in SOLVERS)
        assert ours.solved == ours.converged >= any(peer.solved for peer in peers), number


@pytest.mark.parametrize("extra", ["none", "law in u"])
def test_slice_of_the_robustness_study_with_bounds(extra):
    first = KINDS.index(("P1", "strong", extra))
    for number in range(first, 4 * len(KINDS), len(KINDS)):
        drawn = bounds.bounds_for(program := draw(0, number), 0, number)
        ours, peer = (bounds.attempt(program, drawn, name) for name in bounds.SOLVERS[:2])
        assert ours.solved == ours.converged >= peer.solved, number
