"""AuxFlow inside every implicit TS, beside Newton; and AuxFlowTS's handling of time."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plain import Poisson, configure, distribute, gathered
from processes import message_of, on_ranks, without_firedrake

from petsc_auxflow import attach, preset

AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
NEWTON = {"snes_type": "newtonls", "snes_mf": 1, "ksp_type": "gmres", "pc_type": "none"}
NEWTON |= {"ksp_rtol": 1e-9, "ksp_gmres_restart": 200}
STEPS = {"ts_time_step": 0.02, "ts_max_steps": 3, "ts_adapt_type": "none", "snes_rtol": 1e-10}
STEPS |= {"ts_exact_final_time": "stepover"}
KINDS = ("beuler", "cn", "theta", "bdf", "alpha", "dirk", "arkimex", "rosw", "glle", "pseudo")


def integrate(ts, x, options):
    configure(ts, STEPS | options).solve(x)
    assert ts.getConvergedReason() >= 0 and ts.getStepNumber() == 3, options  # glle sets none
    return gathered(x)


def data_time(ts, t):
    return 0.06 if ts.getType() == "pseudo" else t  # which seeks a steady state


def plain_ts(jacobian=False):
    """u' = div(|grad u|² grad u) + 1, with u = t x y on the boundary."""
    problem = Poisson(4)
    mass, ts = distribute(sp.diags(problem.mass * ~problem.wall)), PETSc.TS().create()
    own = slice(*problem.x.owner_range)
    problem.x.array[:] = 0.2 * np.sin(np.pi * problem.points).prod(axis=1)[own]

    def ifunction(ts, t, x, xdot, f):
        problem.value = data_time(ts, t) * problem.points.prod(axis=1)
        problem.residual(None, x, f)
        mass.multAdd(xdot, f, f)

    ts.setIFunction(ifunction, problem.x.duplicate())
    if jacobian:
        ts.setIJacobian(lambda *_: None, mass.copy())
    problem.attach(ts, mass=mass)
    return ts, problem.x


@without_firedrake(1, 2)
def test_plain_petsc_in_every_implicit_ts():
    for kind in KINDS:
        ours, newtons = (integrate(*plain_ts(), {"ts_type": kind} | o) for o in (AUXFLOW, NEWTON))
        assert abs(ours - newtons).max() < 1e-7 < 0.01 < abs(newtons).max(), kind
    options = AUXFLOW | {"ts_type": "irk"}
    assert "-ts_type irk" in message_of(lambda: integrate(*plain_ts(True), options))


def test_matrix_that_the_stages_share_gets_correctors():
    """Without them, the twelve stages take 117 steps."""
    ts, x = plain_ts()
    integrate(ts, x, {"ts_type": "rosw"} | AUXFLOW)
    assert ts.getSNESIterations() <= 58


def firedrake_ts(F, u, udot, bcs, time, **arguments):
    import firedrake as fd
    from firedrake.assemble import get_assembler

    assembler = get_assembler(F, bcs=bcs, zero_bc_nodes=False)
    residual = assembler.allocate()

    def ifunction(ts, t, x, xdot, f):
        time.assign(data_time(ts, t))
        for function, values in ((u, x), (udot, xdot)):
            with function.dat.vec_wo as v:
                values.copy(v)
        with assembler.assemble(residual, current_state=u).dat.vec_ro as v:
            v.copy(f)

    with u.dat.vec_ro as state:
        x = state.copy()
    ts, problem = PETSc.TS().create(), fd.NonlinearVariationalProblem(F, u, bcs)
    ts.setIFunction(ifunction, x.duplicate())
    attach(ts, fd.NonlinearVariationalSolver(problem, **arguments), udot=udot)
    return ts, x


@on_ranks(2)
def test_firedrake_in_every_implicit_ts():
    import firedrake as fd

    V = fd.FunctionSpace(fd.UnitSquareMesh(3, 4), "CG", 1)
    u, udot, v, time = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    x, y = fd.SpatialCoordinate(V.mesh())
    mu = fd.sqrt(0.01 + fd.inner(fd.grad(u), fd.grad(u)))
    F = (udot * v + mu * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx
    bc = fd.DirichletBC(V, time, "on_boundary")

    def trajectory(options):
        u.interpolate(0.1 * fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
        return integrate(*firedrake_ts(F, u, udot, [bc], time), options)

    for kind in KINDS:
        ours, newtons = (trajectory({"ts_type": kind} | o) for o in (AUXFLOW, NEWTON))
        assert abs(ours - newtons).max() < 1e-7 < 0.01 < abs(newtons).max(), kind
    assert trajectory(AUXFLOW | {"ts_type": "beuler"}).min() == pytest.approx(0.06)


def test_bare_yield_law_keeps_the_old_half_of_a_step():
    """Its residual comes from the form, which knows nothing of Crank and Nicolson."""
    import firedrake as fd

    V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    u, udot, v, time = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    x, y = fd.SpatialCoordinate(V.mesh())
    least, bc, results = fd.Constant(0), fd.DirichletBC(V, 0, (1, 2)), []
    mu = 1 + 0.02 / fd.sqrt(least + fd.inner(fd.grad(u), fd.grad(u)))
    F = (udot * v + mu * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx
    for value in (0, 1e-10):
        least.assign(value), u.interpolate(0.1 * fd.sin(fd.pi * x) * (1 + y))
        results.append(
            integrate(*firedrake_ts(F, u, udot, [bc], time), AUXFLOW | {"ts_type": "cn"})
        )
    assert abs(np.subtract(*results)).max() < 1e-5


@on_ranks(2)
def test_presets_inside_a_ts():
    import firedrake as fd
    from forms import eps, lid, stokes

    def run(F, w, wdot, bcs, name):
        ts, x = firedrake_ts(F, w.zero(), wdot, bcs, fd.Constant(0))
        configure(ts, STEPS | preset(name) | {"ts_type": "beuler"})
        for key, value in preset(name, "test_").items():  # inner solvers read theirs late
            PETSc.Options()[key] = value
        ts.solve(x)
        result = gathered(x)
        for key in preset(name):
            del PETSc.Options()[f"test_{key}"]
        return (
            result,
            ts.getSNES().getKSP().getOperators()[1],
            w.subfunctions[0].copy(deepcopy=True),
        )

    def law(u, v):
        return (1 + fd.inner(eps(u), eps(u))) ** -0.25 * fd.inner(eps(u), eps(v)) * fd.dx(degree=4)

    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    u, udot, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    system = (fd.inner(udot, v) + v[1]) * fd.dx + law(u, v), u, udot, [fd.DirichletBC(V, 0, 1)]
    direct, multigrid, subdomains = (run(*system, name) for name in ("mumps", "gamg", "bddc"))
    assert len(multigrid[1].getNearNullSpace().getVecs()) == 3 and subdomains[1].getType() == "is"
    assert all(abs(found[0] - direct[0]).max() < 1e-8 for found in (multigrid, subdomains))
    w, u, p, v, q = stokes(fd.UnitSquareMesh(5, 5))
    wdot = fd.Function(w)
    F = (fd.inner(fd.split(wdot)[0], v) - p * fd.div(v) - q * fd.div(u)) * fd.dx + law(u, v)
    direct, split = (run(F, w, wdot, lid(w), name) for name in ("mumps", "stokes"))
    assert split[1].getType() == "nest" and fd.errornorm(direct[2], split[2]) < 1e-7


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({"ts_time_step": 10}, [0, 5]),
        ({"snes_auxflow_dt": 10, "ts_exact_final_time": "matchstep"}, [0, 5]),
        ({"ts_time_step": 2}, [0, 2, 4, 5]),
        ({"ts_time_step": 2, "ts_exact_final_time": "stepover"}, [0, 2, 4, 6]),
        ({"ts_time_step": 2, "ts_eval_times": "2,2.5,5"}, [0, 2, 2.5, 4.5, 5]),
    ],
)
def test_gradient_flow_stops_at_the_times_that_are_asked_for(options, times):
    problem, ts, seen = Poisson(3), PETSc.TS().create(), {}
    ts.setIFunction(lambda ts, t, x, xdot, f: problem.residual(None, x, f), problem.x.duplicate())
    ts.setMonitor(lambda ts, step, t, x: seen.update({t: gathered(x)}))
    problem.attach(ts)
    flow = {"ts_type": "python", "ts_python_type": "petsc_auxflow.AuxFlowTS", "ts_max_time": 5}
    matched = {"ts_exact_final_time": "matchstep"} if "ts_eval_times" in options else {}
    configure(ts, flow | matched | options).solve(problem.x)
    assert list(seen) == times
    if matched:
        stored = [gathered(x) for x in ts.getEvaluationSolutions()[1]]
        assert np.array_equal(stored, [seen[t] for t in (2, 2.5, 5)])
