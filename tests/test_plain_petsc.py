"""The matrix front end, in processes where importing Firedrake fails."""

import os
import re
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plain import Poisson, configure, distribute, gathered, vector
from processes import (
    ENVIRONMENT,
    HIDE_FIREDRAKE,
    ROOT,
    compiled,
    message_of,
    python,
    run,
    viewed,
    without_firedrake,
)

from petsc_auxflow import attach, laws
from petsc_auxflow.automatic import Choice
from petsc_auxflow.petsc.runtime import with_options


def test_import_starts_nothing():
    program = "import sys, petsc_auxflow as a; a.laws, a.preset('gamg'); print(*sys.modules)"
    assert not {"firedrake", "ufl", "petsc4py.PETSc", "mpi4py.MPI"} & set(
        python("-c", program, env=ENVIRONMENT).stdout.split()
    )


@without_firedrake(1, 2)
def test_every_scheme_solves_the_users_residual():
    for scheme in ("secant", "pseudo", "split", "beuler", "kacanov"):
        for p, value in ((1.5, 0), (2.5, 1)):
            problem = Poisson(p, value)
            snes = problem.snes(
                {"snes_auxflow_scheme": scheme, "snes_auxflow_history": 1, "snes_rtol": 1e-10}
            )
            snes.solve(None, problem.x)
            assert snes.reason > 0 and problem.error() < 1e-6, (scheme, p)
    problem = Poisson(4)
    snes = problem.snes(
        {"snes_auxflow_law": "power", "snes_auxflow_law_p": 4, "snes_auxflow_history": 1}, law=None
    )
    snes.solve(None, problem.x)
    plugin, u = snes.getPythonContext(), gathered(problem.x)
    q = ((problem.D @ u).reshape(-1, 2) ** 2).sum(axis=1)
    assert plugin.history[-1].energy == pytest.approx(problem.areas @ q**2 / 4 - problem.mass @ u)
    assert plugin.history[-1].gap < 1e-12 < plugin.history[1].gap
    assert np.allclose(gathered(plugin.viscosity()), q) and np.allclose(
        gathered(plugin.c()), q, atol=1e-4
    )


@without_firedrake(1, 2)
def test_other_terms_offset_and_right_hand_side():
    problem = Poisson(6, 0.5)
    problem.other = lambda u: 30 * problem.mass * u
    other, tight = distribute(sp.diags(30 * problem.mass)), {"snes_rtol": 1e-11}
    snes = problem.snes(tight, other=other, law=lambda c: c**2)
    snes.solve(None, problem.x)
    assert 0 < snes.its <= 12 and problem.error() < 1e-6

    problem.other = lambda u: 30 * problem.mass * u**3
    snes = problem.snes(
        tight, other=lambda x: distribute(sp.diags(90 * problem.mass * gathered(x) ** 2))
    )
    problem.x.zeroEntries()
    snes.solve(None, problem.x)
    assert 0 < snes.its <= 14 and problem.error() < 1e-6

    # Doubling the load multiplies the solution for p = 3 by √2.
    problem = Poisson(3)
    problem.snes().solve(None, problem.x)
    single = gathered(problem.x)
    problem.x.zeroEntries()
    problem.snes({"snes_lag_preconditioner": 2, "ksp_type": "cg"}).solve(
        vector(problem.mass * ~problem.wall), problem.x
    )
    assert np.allclose(gathered(problem.x), np.sqrt(2) * single)

    problem = Poisson(4)
    tilt, forces = problem.points[:, 0], problem.forces
    problem.forces = lambda u: np.where(problem.wall, u, forces(u + tilt))
    snes = problem.snes(offset=distribute(problem.D, 2) * vector(tilt))
    snes.solve(None, problem.x)
    assert 0 < snes.its <= 10 and problem.error() < 1e-6


@without_firedrake(1, 2)
def test_what_does_not_fit_is_named():
    problem = Poisson(4)
    size = len(problem.points)
    faults = [
        ({"weights": vector(problem.areas[1:])}, "no multiple of"),
        ({"weights": vector(-problem.areas)}, "not negative"),
        ({"weights": problem.areas}, "weights must be a PETSc Vec"),
        ({"strain": distribute(problem.D[:, 1:], 2)}, "columns of strain"),
        (
            {"dirichlet": PETSc.IS().createGeneral([size] * (PETSc.COMM_WORLD.rank == 0))},
            "dirichlet",
        ),
        ({"other": distribute(sp.eye(size + 1))}, "rows of other"),
        ({"offset": vector(np.zeros(3))}, "offset"),
        ({"law": None}, "needs a law"),
        ({"law": laws.PowerLaw(3)}, "disagrees with the residual"),
        ({"weights": vector(2 * problem.areas)}, "disagrees with the residual"),
        ({"other": distribute(sp.eye(size))}, "disagrees with the residual"),
    ]
    if PETSc.COMM_WORLD.size > 1:
        lopsided = PETSc.Vec().createMPI((len(problem.areas) * (PETSc.COMM_WORLD.rank == 0), None))
        faults.append(({"weights": lopsided}, "layouts differ"))
    for changes, expected in faults:
        problem.x.zeroEntries()
        assert expected in message_of(lambda c=changes: problem.snes(**c).solve(None, problem.x))


@without_firedrake(1, 2)
def test_inside_a_ts():
    for kind in ("beuler", "bdf"):
        results = []
        for options in (
            {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"},
            {"snes_fd": 1},
        ):
            problem = Poisson(4)
            mass = distribute(sp.diags(problem.mass * ~problem.wall))

            def ifunction(ts, t, x, xdot, f, problem=problem, mass=mass):
                problem.residual(None, x, f)
                mass.multAdd(xdot, f, f)

            ts = PETSc.TS().create()
            ts.setIFunction(ifunction, problem.x.duplicate())
            problem.attach(ts, mass=mass)
            steps = {
                "ts_type": kind,
                "ts_time_step": 0.1,
                "ts_max_steps": 4,
                "ts_adapt_type": "none",
            }
            steps |= {
                "ts_exact_final_time": "stepover",
                "ksp_type": "gmres",
                "pc_type": "jacobi",
                "ksp_rtol": 1e-10,
            }
            configure(ts, steps | options).solve(problem.x)
            results.append((gathered(problem.x), ts.getSNESIterations()))
        assert np.allclose(results[0][0], results[1][0], rtol=1e-6, atol=1e-12)
        assert results[0][1] <= results[1][1] + 2


@without_firedrake(1, 2)
def test_gradient_flow_ts():
    problem = Poisson(3)
    ts = PETSc.TS().create()
    ts.setIFunction(lambda ts, t, x, xdot, f: problem.residual(None, x, f), problem.x.duplicate())
    problem.attach(ts)
    options = {"ts_type": "python", "ts_python_type": "petsc_auxflow.AuxFlowTS", "ts_time_step": 2}
    configure(ts, options | {"ts_max_time": 45}).solve(problem.x)
    assert (ts.getTime(), ts.getStepNumber()) == (45, 23) and problem.error() < 1e-6


def summary(output):
    reason, count, peak = re.search(r"reason (\S+), (\d+) steps, .* = (\S+)", output).groups()
    assert int(reason) > 0
    return int(count), float(peak)


@pytest.mark.parametrize("p, peak", [(1.3, None), (50, 0.5)])
def test_dmda_example(p, peak):
    program = HIDE_FIREDRAKE + "import runpy; runpy.run_path('examples/petsc/dmda.py')"
    runs = [
        summary(
            python(
                "-c", program, "-p", p, "-options_file", f"options/{name}.opts", ranks=ranks
            ).stdout
        )
        for name, ranks in (("gamg", 1), ("gamg", 2), ("bddc", 2))
    ]
    assert all(count <= 20 and found == pytest.approx(runs[0][1]) for count, found in runs)
    assert peak is None or runs[0][1] == pytest.approx(peak, rel=0.05)  # the distance to the wall


@pytest.mark.parametrize("name", ["dmda", "stokes"])
def test_example_draws(name, tmp_path):
    python(ROOT / f"examples/petsc/{name}.py", "-n", 16, "-draw", ranks=2, cwd=tmp_path)
    assert (tmp_path / f"output/{name}.png").stat().st_size > 5000


def test_stokes_example():
    """The values are those of Taylor-Hood elements on a finer mesh."""
    program = HIDE_FIREDRAKE + "import runpy; runpy.run_path('examples/petsc/stokes.py')"
    for p, ranks, backflow in ((2, 1, 0.1633), (1.5, 2, 0.1123)):
        count, found = summary(python("-c", program, "-p", p, "-n", 64, ranks=ranks).stdout)
        assert count <= 6 and found == pytest.approx(backflow, rel=0.02)


def test_c_example(tmp_path):
    compiled(ROOT / "examples/petsc/pipe.c", tmp_path)
    (tmp_path / "firedrake.py").write_text("raise ImportError")
    env = ENVIRONMENT | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    for ranks, p in ((1, 1.5), (2, 10)):
        words = [
            "-python",
            sys.executable,
            "-options_file",
            "options/mumps.opts",
            "-snes_auxflow_law",
            "power",
        ]
        count, peak = summary(
            run(tmp_path / "pipe", *words, "-snes_auxflow_law_p", p, ranks=ranks, env=env).stdout
        )
        assert count <= 10 and peak == pytest.approx((p - 1) / p * 2 ** (-1 / (p - 1)), rel=1e-3)


@without_firedrake(1)
def test_a_program_that_hides_its_points_gets_newtons_steps():
    problem = Poisson(2)
    snes = problem.snes(
        {"snes_fd": 1, "pc_factor_mat_solver_type": "petsc"}, strain=None, weights=None
    )
    snes.solve(None, problem.x)
    assert snes.is_converged and "attach" in viewed(snes) and snes.getLinearSolveIterations() > 0
    refusing = problem.snes({"snes_auxflow_fallback": False}, strain=None, weights=None)
    assert "hides its quadrature points" in message_of(lambda: refusing.solve(None, problem.x))


@without_firedrake(1)
def test_habits_on_a_dmda():
    """-(u' + u'³)' = 1, with the strain matrix of 65 nodes. Newton's method gives the answer."""

    def residual(snes, x, f):
        g = (n := x.size - 1) * np.diff(x.array_r)
        f.array[1:-1], f.array[[0, n]] = -np.diff(g + g**3) - 9 / n, x.array_r[[0, n]]

    def jacobian(snes, x, A, P):
        g = (n := x.size - 1) * np.diff(x.array_r)
        P.zeroEntries()
        for i, k in enumerate(n * (1 + 3 * g * g)):
            P.setValues([i, i + 1], [i, i + 1], [k, -k, -k, k], addv=True)
        P.assemble(), P.zeroRowsColumns([0, n]), A.assemble()

    def solved(options):
        snes, da = PETSc.SNES().create(), PETSc.DMDA().create((65,), stencil_width=1)
        snes.setDM(da), snes.setFunction(residual), snes.setJacobian(jacobian)
        D = distribute(sp.diags([-64.0, 64.0], [0, 1], (64, 65)))
        ends, weights = PETSc.IS().createGeneral([0, 64]), vector(np.full(64, 1 / 64))
        attach(snes, strain=D, weights=weights, law=lambda c: 1 + c, dirichlet=ends)
        with with_options(None, options):
            snes.setFromOptions()
            snes.solve(None, da.createGlobalVec())
        assert snes.is_converged and snes.getLinearSolveIterations() > 0
        return snes.getSolution().max()[1], snes.its

    ours = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
    for habit in (
        {"pc_type": "mg", "pc_mg_levels": "3"},
        {"snes_mf_operator": "1"},
        {"snes_grid_sequence": "2"},
    ):
        (top, steps), (newtons, most) = solved(ours | habit), solved(habit)
        assert top == pytest.approx(newtons, rel=1e-7) and steps <= most


@without_firedrake(1, 2)
def test_the_direct_solver_for_a_petsc_without_mumps():
    """A saddle point in wild units, whose last block is zero."""
    rng, size = np.random.default_rng(0), 12
    A, B = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)), rng.normal(size=(4, size))
    matrix, exact = sp.bmat([[1e20 * A, B.T], [B, None]]), rng.normal(size=size + 4)
    exact[size:] *= 1e20
    ksp, x = PETSc.KSP().create(), vector(0 * exact)
    ksp.setOperators(distribute(matrix)), ksp.setType("preonly"), ksp.getPC().setType("python")
    ksp.getPC().setPythonType(Choice("superlu", "").options["pc_python_type"])
    ksp.solve(vector(matrix @ exact), x)
    assert gathered(x) == pytest.approx(exact, rel=1e-9)
