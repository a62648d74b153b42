"""AuxFlow behaves as any SNES does, inside the set-up that a user already has."""

import gc
import re
import resource

import numpy as np
import pytest
from firedrake import *
from forms import eps, lid, p_laplace, scalar, stokes
from processes import python
from solvers import *

import petsc_auxflow


def poisson(p=1.5, mesh=None, value=0):
    u, v, _ = scalar(mesh)
    return (p_laplace(u, v, p) - v) * dx, u, DirichletBC(u.function_space(), value, "on_boundary")


def glen(mesh=None):
    w, u, p, v, q = stokes(mesh)
    mu = inner(eps(u), eps(u)) ** (-1 / 3)
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u) + v[0]) * dx(degree=4)
    return (F, w, lid(w)), mu


def check_against_default(system, options=None, extra=2, **arguments):
    F, u, bcs = system
    plain = solves(make_solver(F, u.zero(), bcs, UNCORRECTED))
    expected = u.copy(deepcopy=True)
    solver = make_solver(F, u.zero(), bcs, options, **arguments)
    assert solves(solver) <= plain + extra
    assert distance(u, expected) < 1e-6
    return solver


def test_tolerances_monitor_and_history():
    F, u, bc = poisson(8)
    solver, seen = make_solver(F, u, bc, {"snes_rtol": 1e-3}), []
    solver.snes.setMonitor(
        lambda snes, i, norm: seen.append((i, norm, snes.getFunction()[0].norm()))
    )
    solver.snes.setConvergenceHistory()
    updates = []
    solver.snes.setUpdate(lambda snes, i: updates.append(i))
    count = solves(solver)
    steps, norms, function_norms = np.array(seen).T
    assert list(steps) == [*range(count + 1)] and updates == [*range(count)]
    assert np.allclose(norms, solver.snes.getConvergenceHistory()[0]) and np.allclose(
        norms, function_norms
    )
    assert norms[-1] <= 1e-3 * norms[0] < norms[-2]
    assert outcome(make_solver(F, u.zero(), bc, {"snes_max_it": 2})) == "DIVERGED_MAX_IT"
    assert outcome(make_solver(F, u.zero(), bc, {"snes_atol": 1e-4})) == "CONVERGED_FNORM_ABS"
    assert (
        outcome(make_solver(F, u.zero(), bc, {"snes_divergence_tolerance": 2})) == "DIVERGED_DTOL"
    )


def test_monitor_sees_the_iterate_in_the_users_function():
    F, u, bc = poisson(8, value=1)
    solver, same = make_solver(F, u, bc), []
    solver.snes.setMonitor(
        lambda snes, *_: same.append(np.array_equal(u.dat.data_ro, snes.getSolution().array_r))
    )
    assert solves(solver) == len(same) - 1 and all(same)


def test_tiny_steps_are_not_convergence():
    options = {
        "snes_auxflow_scheme": "pseudo",
        "snes_auxflow_dt": 1e-11,
        "snes_auxflow_adapt": False,
    }
    assert outcome(make_solver(*poisson(4), options | {"snes_max_it": 5})) == "DIVERGED_MAX_IT"
    check_against_default(poisson(8), {"snes_stol": 0.5})


def test_astronomical_first_residual_is_not_convergence():
    F, u, bc = poisson(40, value=1)
    solved(F, u, bc)
    G, w, zero = poisson(40)
    solved(G, w, zero)
    assert abs(u.dat.data_ro - 1 - w.dat.data_ro).max() < 1e-7


def test_solution_is_accepted_as_its_own_guess():
    solver = solved(*poisson(), {"snes_rtol": 1e-15})
    assert solves(solver) <= 2
    assert solves(make_solver(*poisson(4), {"snes_atol": 1})) == 0


def test_good_guess_is_kept_and_changes_are_seen():
    u, v, bc = scalar()
    mesh = u.function_space().mesh()
    p, weight = Constant(3), Function(u.function_space()).assign(1)
    F = (weight * inner(grad(u), grad(u)) ** (p / 2 - 1) * inner(grad(u), grad(v)) - v) * dx(
        degree=2
    )
    solver = solved(F, u, bc)
    for change in (p, weight, mesh.coordinates):
        change.dat.data[:] *= 1.01
        guess = u.copy(deepcopy=True)
        count, found = solves(solver), u.copy(deepcopy=True)
        assert count <= solves(make_solver(F, u.assign(guess), bc, NEWTON))
        assert distance(found, u) < 1e-8 < distance(guess, u)


def test_continuation_in_the_exponent():
    u, v, bc = scalar()
    p = Constant(2)
    solver = make_solver(
        (inner(grad(u), grad(u)) ** (p / 2 - 1) * inner(grad(u), grad(v)) - v) * dx, u, bc
    )
    for value in (3, 5, 10, 20, 50, 100):
        p.assign(value)
        assert solves(solver) <= 12


@pytest.mark.parametrize("new_solvers", [False, True])
def test_time_loop_compiles_nothing_and_keeps_its_memory(new_solvers, monkeypatch):
    u, v, bc = scalar()
    old, load = Function(u), Constant(1)
    F = ((u - old) / 0.1 * v + p_laplace(u, v, 4) - load * v) * dx
    solver = make_solver(F, u, bc)

    def advance(steps):
        for step in range(steps):
            load.assign(1 + 0.1 * np.sin(step))
            (make_solver(F, u, bc) if new_solvers else solver).solve()
            old.assign(u)
        gc.collect()
        PETSc.garbage_cleanup(COMM_WORLD)
        with open("/proc/self/statm") as status:
            return int(status.read().split()[1]) * resource.getpagesize()

    before = advance(60)
    monkeypatch.setattr("firedrake.tsfc_interface.tsfc_compile_form", None)
    assert advance(150 if new_solvers else 500) - before < (30e6 if new_solvers else 3e6)


def test_restricted_space():
    check_against_default(poisson(value=1), problem={"restrict": True}, extra=0)


def test_boundary_values_that_are_not_applied_first():
    value = Constant(1)
    F, u, bc = poisson(value=value)
    solver = check_against_default((F, u, bc), pre_apply_bcs=False, extra=0)
    expected = u.dat.data_ro + 1
    value.assign(2)
    assert solves(solver) <= 3
    assert abs(u.dat.data_ro - expected).max() < 1e-8


def test_null_space():
    u, v, _ = scalar()
    x = SpatialCoordinate(u.function_space().mesh())[0]
    constants = VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    F = (p_laplace(u, v, 3) - (2 * x - 1) * v) * dx
    solved(
        F, u, None, petsc_auxflow.preset("gamg"), nullspace=constants, transpose_nullspace=constants
    )
    # The flux x (1 - x) gives u' = √(x (1 - x)), whose integral is π/8.
    assert np.ptp(u.dat.data_ro) == pytest.approx(np.pi / 8, rel=0.02)
    assert abs(u.dat.data_ro.mean()) < 1e-10


CG = {"ksp_type": "cg", "ksp_rtol": 1e-6}


@pytest.mark.parametrize(
    "options",
    [
        CG | {"mat_type": "matfree", "pc_type": "jacobi"},
        CG
        | {"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
        CG | {"mat_type": "matfree", "pmat_type": "aij", "pc_type": "icc"},
        CG | {"mat_type": "is", "pc_type": "jacobi"},
        CG | {"pc_type": "cholesky", "snes_lag_preconditioner": 3},
    ],
)
def test_matrix_types_and_preconditioners(options):
    solver = check_against_default(poisson(4), options)
    assert plugin(solver).linear_iterations > solver.snes.getIterationNumber()


def test_eisenstat_walker():
    solver, tolerances = (
        make_solver(*poisson(4), {"ksp_type": "cg", "pc_type": "icc", "snes_ksp_ew": True}),
        [],
    )
    solver.snes.getKSP().setMonitor(lambda ksp, i, _: tolerances.append(ksp.getTolerances()[0]))
    assert solves(solver) <= 20
    assert tolerances[0] == 0.3 and tolerances[-1] < 0.01


@pytest.mark.parametrize("p", [1.5, 6])
@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_geometric_multigrid(mat_type, p):
    mesh = MeshHierarchy(UnitSquareMesh(6, 6), 2)[-1]
    options = CG | {
        "pc_type": "mg",
        "mat_type": mat_type,
        "mg_levels_pc_type": "jacobi",
        "mg_coarse_mat_type": "aij",
    }
    solver = check_against_default(poisson(p, mesh), options)
    assert plugin(solver).linear_iterations < 25 * solver.snes.getIterationNumber()


@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
def test_fieldsplit_with_the_users_viscosity(mat_type):
    problem, mu = glen(MeshHierarchy(UnitSquareMesh(5, 5), 1)[-1])
    velocity = {
        "aij": {"pc_type": "lu"},
        "nest": {"pc_type": "mg", "mg_levels_pc_type": "sor"},
        "matfree": {
            "pc_type": "python",
            "pc_python_type": "firedrake.AssembledPC",
            "assembled_pc_type": "lu",
        },
    }
    options = {
        "mat_type": mat_type,
        "sub_mat_type": "aij",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-6,
        "ksp_max_it": 100,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_ksp_type": "preonly",
        "fieldsplit_0": velocity[mat_type],
        "fieldsplit_1": {"pc_type": "python", "pc_python_type": "firedrake.MassInvPC"},
    }
    solver = check_against_default(problem, options, appctx={"mu": mu})
    assert solves(solver) <= 2


@pytest.mark.parametrize("p", [1.5, 10])
def test_users_own_jacobian_and_preconditioning_form(p):
    F, u, bc = poisson(p)
    picard = (
        inner(grad(u), grad(u)) ** (p / 2 - 1)
        * inner(grad(TrialFunction(u.function_space())), grad(F.arguments()[0]))
        * dx
    )
    solver = check_against_default(
        (F, u, bc), CG | {"pc_type": "lu"}, problem={"J": picard, "Jp": picard}
    )
    ours = plugin(solver)
    assert 2 < ours.linear_iterations / (ours.matrices + ours.back_solves) < 40


def test_callbacks_are_called_and_may_add_a_load():
    F, u, bc = poisson(4)
    (v,) = F.arguments()
    solved(F - v * dx, u, bc)
    expected, extra, calls = u.copy(deepcopy=True), assemble(v * dx, bcs=bc), set()

    def add_load(x, f):
        with extra.dat.vec_ro as load:
            f.axpy(-1, load)

    names = ("pre_function_callback", "pre_jacobian_callback", "post_jacobian_callback")
    callbacks = {name: lambda *_, name=name: calls.add(name) for name in names}
    solved(F, u.zero(), bc, post_function_callback=add_load, **callbacks)
    assert calls == set(names) and distance(u, expected) < 1e-7


def test_as_nonlinear_preconditioner():
    options = {
        "snes_type": "ngmres",
        "snes_python_type": "",
        "npc": AUXFLOW | {"snes_max_it": 2, "ksp_type": "preonly", "pc_type": "lu"},
    }
    check_against_default(poisson(8), options, extra=0)


def test_gradient_through_the_adjoint():
    program = """
from firedrake import *
from firedrake.adjoint import *
from forms import p_laplace, scalar
from solvers import AUXFLOW
continue_annotation()
u, v, bc = scalar(UnitSquareMesh(9, 9))
f = Function(u.function_space()).assign(1)
F = ((1e-2 + inner(grad(u), grad(u))) ** -0.3 * inner(grad(u), grad(v)) - f * v) * dx
solve(F == 0, u, bc, solver_parameters=AUXFLOW | {"snes_rtol": 1e-12})
functional = ReducedFunctional(assemble(u * u * dx), Control(f))
assert taylor_test(functional, f, Function(f).assign(0.5)) > 1.9
"""
    python("-c", program)


@pytest.mark.parametrize("kind", ["beuler", "bdf"])
def test_inside_a_ts(kind):
    u, v, bc = scalar(UnitSquareMesh(12, 12))
    udot = Function(u)
    F = (udot * v + p_laplace(u, v, 4) - v) * dx

    def ifunction(ts, t, x, xdot, f):
        u.dat.data[:], udot.dat.data[:] = x.array_r, xdot.array_r
        f.array[:] = assemble(F, bcs=bc).dat.data_ro

    def integrate(snes_type):
        x = PETSc.Vec().createSeq(u.function_space().dim())
        ts = PETSc.TS().create(COMM_SELF)
        ts.setType(kind)
        ts.setIFunction(ifunction, x.duplicate())
        ts.setTimeStep(0.1)
        ts.setMaxSteps(4)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        snes = ts.getSNES()
        if snes_type == "python":
            snes.setType("python")
            snes.setPythonType("petsc_auxflow.AuxFlow")
            petsc_auxflow.attach(
                ts, NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc)), udot=udot
            )
        else:
            snes.setUseMF(True)
            snes.getKSP().getPC().setType("none")
        ts.solve(x)
        return x.array_r.copy(), ts.getTime(), ts.getSNESIterations()

    (ours, time, count), (newtons, newtons_time, most) = integrate("python"), integrate("newtonls")
    assert time == pytest.approx(newtons_time) and count <= most + 2
    assert abs(ours - newtons).max() < 1e-6 * newtons.max()


def test_help_options_left_and_log_view():
    words = ["examples/magnet.py", "-snes_auxflow_history", "-options_left", "-log_view"]
    output = python(*words, "-help").stdout
    assert "-snes_auxflow_scheme <secant|pseudo" in output
    assert not re.search("Option left: name:-snes_auxflow", output)
    assert all(name in output for name in ("AuxFlowDetect", "AuxFlowSearch", "PCSchurSolve"))


def test_geometric_multigrid_with_friction_on_an_extruded_mesh():
    mesh = ExtrudedMeshHierarchy(MeshHierarchy(UnitIntervalMesh(4), 2), 1, base_layer=4)[-1]
    u, v, _ = scalar(mesh, degree=2)
    F = (p_laplace(u, v, 1.5) - v) * dx(degree=4) + (u * u) ** -0.3 * u * v * ds_b(degree=4)
    solver = check_against_default((F, u, None), CG | {"pc_type": "mg"})
    assert plugin(solver).linear_iterations < 25 * solver.snes.getIterationNumber()
