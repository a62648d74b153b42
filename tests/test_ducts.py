"""The counts of the preset `stokes` in long ducts and short time steps, and what `auto` does."""

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc
from plain import configure
from processes import on_ranks, viewed

from benchmarks.speed import ducts
from petsc_auxflow import attach, automatic, preset


def iterations(duct, name="stokes", **arguments):
    """Return the mean for a matrix and the view, having compared the answer with MUMPS's."""
    answers = []
    for options in (preset("mumps"), preset(name)):
        duct.z.zero(), duct.time.assign(0)
        problem = fd.NonlinearVariationalProblem(duct.form(), duct.z, duct.bcs)
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options, **arguments)
        counts = np.zeros(2)
        for _ in range(duct.steps):
            duct.advance(), solver.solve()
            counts += (own := solver.snes.getPythonContext()).linear_iterations, own.matrices
        answers.append(duct.z.subfunctions[0].copy(deepcopy=True))
    assert fd.errornorm(*answers) <= 1e-5 * fd.norm(answers[0])
    return counts[0] / counts[1], viewed(solver.snes)


def test_a_long_channel():
    count, view = iterations(duct := ducts.channel([300, 8]))
    assert count <= 40 and "Darcy's operator is added" in view
    # With a yield stress of 0.1 and n = 1/2, the plug moves at (0.5 - 0.1)³ / 3.
    assert fd.norm(duct.u) > 0 and duct.z.subfunctions[0].dat.data_ro.max() == pytest.approx(
        0.4**3 / 3, rel=0.02
    )


@pytest.mark.parametrize("dt", [1e-6, 1e-4, 1e-2, 1])
def test_an_enclosed_square_in_time(dt):
    duct = ducts.box(24, dt)
    duct.steps = 2
    count, view = iterations(duct)
    assert count <= 25 and (dt < 1 or "Darcy's operator is left out" in view)


@pytest.mark.parametrize("shape", ["bent", "askew"])
def test_a_duct_that_is_bent_or_lies_askew_with_a_wall_that_slips(shape):
    duct = ducts.channel([160, 6], 50)
    x, y = fd.SpatialCoordinate(duct.mesh)
    bent = (12 + y) * fd.as_vector([fd.sin(x / 12), fd.cos(x / 12)])
    askew = fd.as_vector([x + y, y - x]) / 2**0.5
    duct.mesh.coordinates.interpolate(bent if shape == "bent" else askew)
    n = fd.FacetNormal(duct.mesh)
    duct.bcs = [fd.DirichletBC(duct.space.sub(0), 0, (3, 4) if shape == "bent" else 3)]
    duct.load = -50 * fd.dot(duct.v, n) * fd.ds(1)
    if shape == "askew":
        duct.load -= 1e4 * fd.dot(duct.u, n) * fd.dot(duct.v, n) * fd.ds(4)
    assert iterations(duct)[0] <= 40


def test_an_axisymmetric_pipe():
    duct = ducts.channel([200, 6])
    (u, p), (v, q), r = (duct.u, duct.p), (duct.v, duct.q), fd.SpatialCoordinate(duct.mesh)[1]

    def strain(w):
        e = fd.sym(fd.grad(w))
        return fd.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, w[1] / r]])

    stress = 2 * duct.law(2 * fd.inner(strain(u), strain(u))) * strain(u) - p * fd.Identity(3)
    F = (fd.inner(stress, strain(v)) - q * fd.tr(strain(u))) * r * duct.dx
    duct.form = lambda: F - 100 * v[0] * r * fd.ds(1)
    duct.bcs = [
        fd.DirichletBC(duct.space.sub(0), 0, 4),
        fd.DirichletBC(duct.space.sub(0).sub(1), 0, (1, 2, 3)),
    ]
    assert iterations(duct)[0] <= 40


@on_ranks(2)
def test_a_pipe_is_smoothed_by_sections():
    count, view = iterations(duct := ducts.pipe(2, 24, 30))
    assert count <= 25 and "smooths lines, as 100%" in view
    flow = fd.assemble(duct.u[2] * fd.ds(ducts.OUTLET))
    assert flow == pytest.approx(ducts.PIPE_FLOW, rel=0.05)


def test_auto_weighs_a_duct_against_its_section(monkeypatch):
    assert "nodes across is cheap" in iterations(ducts.pipe(2, 50, 50), "auto")[1]
    monkeypatch.setattr(automatic, "_NARROW", 10)
    monkeypatch.setitem(automatic._DIRECT_UP_TO, (True, 3), 100)
    count, view = iterations(ducts.bifurcation(2.5, 2), "auto")
    assert count <= 50 and "linear solver: stokes, as the problem is a flow with inertia" in view


def test_auto_takes_multigrid_where_a_factor_would_not_fit(monkeypatch):
    monkeypatch.setitem(automatic._DIRECT_UP_TO, (True, 2), 100)
    assert "a factor is faster" in iterations(ducts.box(8, 0.01), "auto")[1]
    monkeypatch.setattr(automatic, "memory_of", lambda comm: 1000)
    assert "stokes, as a factor for" in iterations(ducts.box(8, 0.01), "auto")[1]


def test_auto_inside_a_ts(monkeypatch):
    monkeypatch.setitem(automatic._DIRECT_UP_TO, (True, 2), 100)
    answers = []
    for name in ("mumps", "auto"):
        duct = ducts.channel([40, 4], 20)
        rate = fd.Function(duct.space)
        F = duct.form() + fd.inner(fd.split(rate)[0], duct.v) * duct.dx
        solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, duct.z, duct.bcs))

        def residual(ts, t, x, xdot, f, duct=duct, rate=rate, F=F):
            for function, vector in ((duct.z, x), (rate, xdot)):
                with function.dat.vec_wo as own:
                    vector.copy(own)
            with fd.assemble(F, bcs=duct.bcs).dat.vec_ro as own:
                own.copy(f)

        ts, x = PETSc.TS().create(), duct.space.dof_dset.layout_vec.duplicate()
        ts.setIFunction(residual, x.duplicate())
        attach(ts, solver, udot=rate)
        steps = {"ts_type": "beuler", "ts_time_step": 0.01, "ts_max_steps": 3}
        steps |= {"ksp_type": "fgmres"}
        configure(ts, preset(name) | steps | {"ts_exact_final_time": "stepover"}).solve(x)
        answers.append(x.array_r.copy())
    assert "linear solver: stokes" in viewed(ts.getSNES()).partition("maximum it")[0]
    assert abs(answers[0] - answers[1]).max() <= 1e-6 * abs(answers[0]).max()
