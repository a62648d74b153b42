"""The names and options of the solver, used as the manual shows them."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *
from forms import eps, lid, p_laplace, scalar, stokes
from plain import Poisson, configure, distribute, gathered, vector
from processes import ROOT
from solvers import *

import petsc_auxflow
from petsc_auxflow import AuxFlow, AuxFlowError, AuxFlowTS, PCSchur, attach, laws, preset

PEAK = 0.75 * 2 ** (-4 / 3)  # of the p = 4 Laplacian on the unit interval


def interval():
    u, v, bc = scalar(UnitIntervalMesh(51))
    return (p_laplace(u, v, 4) - v) * dx, u, bc


def test_names():
    names = {"AuxFlow", "AuxFlowError", "AuxFlowTS", "PCSchur", "attach", "laws", "preset"}
    assert names <= set(petsc_auxflow.__all__) and petsc_auxflow.__version__
    with pytest.raises(AuxFlowError, match="Did you mean mumps"):
        preset("mums")
    assert petsc_auxflow.PCLowOrder.__name__ == "PCLowOrder"
    assert issubclass(petsc_auxflow.PCViscousMass, MassInvPC)
    for name in ("auto", "mumps", "gamg", "bddc", "stokes"):
        assert preset(name=name, prefix="a_")["a_snes_python_type"] == "petsc_auxflow.AuxFlow"
        assert (ROOT / f"options/{name}.opts").exists()


def test_every_name_of_the_manual_is_used_here():
    page, here = (ROOT / "docs/python.md").read_text(), Path(__file__).read_text()
    names = re.findall(r"^(?:###|-) `(\w+)", page, re.MULTILINE)
    assert len(names) > 30 and not [name for name in names if not re.search(rf"\b{name}\b", here)]


# Each law's name in options, its arguments in order, and mu(4) from the manual's formula.
LAWS = {
    "power": (laws.PowerLaw, {"p": 3, "k": 2}, 4),
    "carreau_yasuda": (
        laws.CarreauYasuda,
        {"n": 0.5, "a": 1, "rho": 1.5, "mu_0": 3, "mu_inf": 1},
        2,
    ),
    "cross": (laws.Cross, {"m": 1, "rho": 1.5, "mu_0": 5, "mu_inf": 1}, 2),
    "bingham": (laws.Bingham, {"nu": 1, "sigma": 5, "eps": 1.5}, 4),
    "papanastasiou": (laws.Papanastasiou, {"nu": 1, "sigma": 2, "m": 0.5}, 3 - np.exp(-1)),
    "herschel_bulkley": (laws.HerschelBulkley, {"k": 2, "n": 2, "sigma": 5, "eps": 1.5}, 7),
    "glen": (laws.Glen, {"A": 8, "n": 3, "eps": 5}, 1 / 6),
    "optimal_design": (laws.OptimalDesign, {"lambda_d": 2, "mu_1": 1, "mu_2": 4}, 2),
}


@pytest.mark.parametrize("name", LAWS)
def test_laws_by_class_and_by_option(name):
    kind, arguments, mu = LAWS[name]
    law = kind(**arguments)
    assert isinstance(law, laws.Law) and law == kind(*arguments.values())
    assert law.mu(c=4.0) == pytest.approx(mu)
    x, weights = vector(np.zeros(1)), vector(np.ones(1))
    snes = PETSc.SNES().create()
    snes.setFunction(lambda _, x, f: f.setArray(law.mu(x[0] ** 2) * x[0] - 3), x.duplicate())
    attach(snes, strain=distribute(sp.eye(1)), weights=weights)
    options = {f"snes_auxflow_law_{key}": value for key, value in arguments.items()}
    configure(snes, AUXFLOW | options | {"snes_auxflow_law": name}).solve(None, x)
    assert law.mu(x[0] ** 2) * x[0] == pytest.approx(3)


def test_law_from_a_table(tmp_path):
    (tmp_path / "curve.csv").write_text("shear rate (1/s),stress (Pa)\n1,2\n4,4\n16,8\n64,16\n")
    law = laws.Table.read(tmp_path / "curve.csv", stokes=False)
    assert law.mu(81.0) * 9 == pytest.approx(6) and "4 points" in " ".join(law.notes)
    assert all("index 0.5" in sentence for sentence in law.extensions)


def test_contact_and_reaction():
    F, u, bc = interval()
    lower, upper = (Function(u).assign(value) for value in (PETSc.NINFINITY, PEAK / 2))
    solver = make_solver(F, u, bc)
    solver.solve(bounds=(lower, upper))
    sides, forces = (f.dat.data_ro for f in (plugin(solver).contact(), plugin(solver).reaction()))
    assert np.array_equal(sides, -1.0 * (u.dat.data_ro == PEAK / 2))
    assert forces.sum() == pytest.approx(-1 + 2 ** (-3 / 4), abs=0.01)  # the load on the plateau


def test_what_a_law_gives():
    law = laws.PowerLaw(3)
    assert (law.dmu(c=4.0), law.phi(t=3.0), law.psi(c=16.0)) == pytest.approx((1 / 4, 9, 16 / 3))
    assert (law.indices, law.rate, law.covered) == ((2, 2), 0.75, True)
    own = laws.Custom(function=lambda c: laws.where(c < 9, laws.exp(laws.log(laws.sqrt(c))), 3))
    assert own.mu(np.array([4.0, 16.0])) == pytest.approx([2, 3])
    defaults = laws.CarreauYasuda(3), laws.Cross(1), laws.Glen(1), laws.OptimalDesign(1)
    assert [law.mu(2.0) for law in defaults] == pytest.approx([3, 2**0.5 - 1, 1, 2**0.5])


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "secant", "c0": 0.5, "gap_rtol": 1e-12, "fallback": False, "balance": True},
        {"scheme": "secant", "ldlt": False, "kernels": False},
        {"scheme": "pseudo", "dt": 1, "adapt": True, "monitor": True},
        {"scheme": "split", "dt": 0.5, "adapt": False, "fallback": True},
        {"scheme": "beuler", "history": True},
    ],
)
def test_options(options):
    F, u, bc = interval()
    solved(F, u, bc, {f"snes_auxflow_{name}": value for name, value in options.items()})
    assert u.dat.data_ro.max() == pytest.approx(PEAK, rel=0.01)


def test_queries_and_hints():
    u, v, bc = scalar()
    q = inner(grad(u), grad(u))
    mu = (1e-4 + q) ** -0.25
    F, options = (mu * inner(grad(u), grad(v)) - v) * dx, {"snes_auxflow_scheme": "kacanov"}
    reference = solved(F, u, bc, options, appctx={"auxflow_invariant": q}) and Function(u)
    solver = make_solver(F, u.zero(), bc, preset("gamg"), appctx={"auxflow_viscosity": [mu]})
    auxflow = plugin(solver)
    auxflow.reference = reference
    count = solves(solver)
    assert isinstance(auxflow, AuxFlow) and auxflow.cause is None
    assert auxflow.linear_iterations > count == auxflow.history[-1].iteration
    first, last = auxflow.history[1], auxflow.history[-1]
    assert last.dt is None and last.damping > 0
    assert last.auxiliary_energy == pytest.approx(last.energy) and last.energy < first.energy
    for name in ("residual", "d", "d_h", "error", "gap"):
        assert getattr(last, name) < 1e-3 * getattr(first, name)
    assert errornorm(q, auxflow.c(term=0)) < 1e-6 > errornorm(mu, auxflow.viscosity(term=0))


def test_stokes_preset_and_its_preconditioner():
    w, u, p, v, q = stokes()
    mu = inner(eps(u), eps(u)) ** (-1 / 3)
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u) + v[0]) * dx(degree=4)
    expected = solved(F, w, lid(w), preset("mumps")) and Function(w)
    options = {"fieldsplit_1_pc_python_type": "petsc_auxflow.PCViscousMass"}
    solved(F, w.zero(), lid(w), preset("stokes") | options | {"fieldsplit_1_Mp_pc_type": "jacobi"})
    assert distance(w, expected) < 1e-6


@pytest.mark.parametrize("composed", [False, True])
def test_matrices_by_attach_and_as_c_composes_them(composed):
    problem = Poisson(4)
    mass = distribute(sp.diags(problem.mass * ~problem.wall))
    problem.other = lambda u: problem.mass * u

    def ifunction(ts, t, x, xdot, f):
        problem.residual(None, x, f)
        mass.multAdd(xdot, f, f)

    ts = PETSc.TS().create()
    ts.setIFunction(ifunction, problem.x.duplicate())
    given = {
        "strain": distribute(problem.D, 2),
        "weights": vector(problem.areas),
        "dirichlet": PETSc.IS().createGeneral(np.flatnonzero(problem.wall).astype(PETSc.IntType)),
        "offset": vector(np.zeros(problem.D.shape[0])),
        "other": mass,
        "mass": mass,
    }
    attach(solver=ts, law=lambda c: c, **({} if composed else given))
    for name, value in given.items() if composed else ():
        ts.getSNES().compose(f"auxflow_{name}", value)
    steps = {"ts_type": "beuler", "ts_time_step": 0.1, "ts_max_steps": 1}
    configure(ts, AUXFLOW | steps).solve(problem.x)
    u = gathered(problem.x)
    assert abs(problem.forces(u) + problem.mass * u / 0.1).max() < 1e-8 * problem.mass.max()


def test_flow_as_a_ts():
    F, u, bc = interval()
    ts = PETSc.TS().create()
    attach(ts, problem=make_solver(F, u, bc), udot=None)
    options = {"ts_type": "python", "ts_python_type": "petsc_auxflow.AuxFlowTS"}
    configure(ts, options | {"ts_time_step": 1, "ts_max_time": 20, "snes_auxflow_history": 1})
    with u.dat.vec as x:
        ts.solve(x)
    assert isinstance(ts.getPythonContext(), AuxFlowTS) and len(ts.getPythonContext().history) == 21
    assert u.dat.data_ro.max() == pytest.approx(PEAK, rel=0.01)


@pytest.mark.parametrize("how", ["setIS", "pc", "matrix"])
def test_pcschur(how):
    A, rows = distribute([[2.0, 1], [1, 3]]), PETSc.IS().createGeneral([0])
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonType("petsc_auxflow.PCSchur")
    if how == "setIS":
        pc.getPythonContext().setIS(c=rows)
    else:
        (pc if how == "pc" else A).compose("auxflow_c", rows)
    x = vector(np.zeros(2))
    ksp.solve(vector(np.array([3.0, 4.0])), x)
    assert np.allclose(x.array_r, 1) and isinstance(pc.getPythonContext(), PCSchur)
    assert pc.getPythonContext().ksp.getOptionsPrefix() == "schur_"


def test_arguments_of_attach():
    names = "solver problem strain weights law dirichlet offset other mass udot form preconditioner"
    given = list(inspect.signature(attach).parameters)
    assert given[:2] == names.split()[:2] and set(names.split()) <= set(given)


@pytest.mark.parametrize("correctors", [0, 2])
def test_counts_and_methods(correctors):
    F, u, bc = interval()
    options = {"snes_auxflow_correctors": correctors, "snes_auxflow_history": True}
    ours = plugin(solved(F, u, bc, options))
    assert ours.matrices == len(ours.history) - 1 and ours.history[-1].method == "secant"
    assert ours.back_solves >= correctors
    assert u.dat.data_ro.max() == pytest.approx(PEAK, rel=0.01)
