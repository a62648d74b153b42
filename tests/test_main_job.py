"""The headline counts, exact solutions, and the presets on real ranks."""

import numpy as np
import pytest
from firedrake import *
from forms import p_laplace, scalar
from processes import ROOT, on_ranks, python
from solvers import *

from petsc_auxflow import laws, preset
from petsc_auxflow.driver.meshes.builtin import disk
from petsc_auxflow.driver.model.cases import CASES

MOST = {1.5: 9, 3: 9, 4: 9, 8: 13, 20: 13, 100: 22}


def l_shape_counts(name, comm=COMM_WORLD, n=88, exponents=MOST, options=None):
    model = CASES["l_shape"].model(n=n, comm=comm)
    options = preset(name) | ABSOLUTE | (options or {})
    solver, counts = model.solver(options, options_prefix=f"{name}_"), {}
    for p in exponents:
        model.law.p.assign(p)
        model.solution.zero()
        counts[p] = solves(solver)
        with assemble(model.residual, bcs=model.bcs).dat.vec_ro as residual:
            assert residual.norm() < 1e-8
    return counts


def serial_counts(name, *arguments):
    counts = None if COMM_WORLD.rank else l_shape_counts(name, COMM_SELF, *arguments)
    return COMM_WORLD.bcast(counts)


def test_l_shape_counts():
    direct, multigrid = l_shape_counts("mumps", options=UNCORRECTED), l_shape_counts("gamg")
    for p, most in MOST.items():
        assert direct[p] <= most
        assert multigrid[p] <= direct[p] + 2


@on_ranks(2)
def test_presets_take_the_same_steps_on_two_ranks():
    serial = {name: serial_counts(name, 44) for name in ("mumps", "gamg")}
    for name, counts in serial.items():
        for p, count in l_shape_counts(name, n=44).items():
            assert abs(count - counts[p]) <= 1
    for p, count in l_shape_counts("bddc", n=44).items():
        assert count <= serial["gamg"][p] + 1


@on_ranks(6)
def test_more_subdomains():
    serial = serial_counts("mumps", 24, (1.5, 20), UNCORRECTED)
    for name in ("gamg", "bddc"):
        for p, count in l_shape_counts(name, COMM_WORLD, 24, (1.5, 20)).items():
            assert count <= serial[p] + 1


def test_steep_law_needs_few_more_steps_on_a_finer_mesh():
    coarse, fine = (l_shape_counts("gamg", n=n, exponents=[100])[100] for n in (44, 176))
    assert fine <= coarse + 3


def test_bingham_channel():
    model = CASES["channel"].model()
    assert solves(model.solver(preset("mumps") | ABSOLUTE)) <= 12
    assert errornorm(model.exact, model.solution.subfunctions[0]) < 1e-5


def test_pseudo_with_the_papers_first_step():
    options = {"snes_auxflow_scheme": "pseudo", "snes_auxflow_dt": 0.015}
    assert (
        solves(CASES["l_shape"].model(laws.PowerLaw(100)).solver(AUXFLOW | ABSOLUTE | options))
        <= 48
    )


def orders(mu, load, exact):
    errors = []
    for rings in (10, 20, 40):
        u, v, bc = scalar(disk(rings, COMM_WORLD))
        solved(mu(inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx - load * v * dx, u, bc)
        x = SpatialCoordinate(u.function_space().mesh())
        errors.append(sqrt(assemble((u - exact(sqrt(dot(x, x)))) ** 2 * dx(degree=6))))
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize("p", [1.5, 3])
def test_p_laplace_on_a_disk_converges_at_second_order(p):
    p = Constant(p)
    exact = lambda r: (p - 1) / p * 0.5 ** (1 / (p - 1)) * (1 - r ** (p / (p - 1)))  # noqa: E731
    assert orders(lambda q: q ** (p / 2 - 1), 1, exact).min() > 1.8


def test_bingham_pipe_flow_converges_at_second_order():
    exact = lambda r: 0.7**2 - max_value(r - 0.3, 0) ** 2  # noqa: E731
    assert orders(lambda q: 1 + 0.6 / sqrt(q + 1e-14), 4, exact).min() > 1.8


@pytest.mark.parametrize(
    "case, law", [("l_shape", laws.PowerLaw(3)), ("cavity", laws.Bingham(1, 1, 0.1))]
)
def test_agrees_with_newton(case, law):
    ours, newtons = (CASES[case].model(law, n=12) for _ in range(2))
    ours.solver(AUXFLOW | {"snes_rtol": 1e-11}).solve()
    newtons.solver({}, newtons.viscous(newtons.u, 1.0) + newtons.other_terms()).solve()
    newtons.solver(NEWTON | {"snes_rtol": 1e-11}).solve()
    assert distance(ours.solution, newtons.solution) < 1e-8


@pytest.mark.parametrize(
    "scheme, p", [("secant", 1.5), ("secant", 4), ("secant", 100), ("pseudo", 8)]
)
def test_counts_do_not_depend_on_the_size_of_the_load(scheme, p):
    u, v, bc = scalar()
    load, counts = Constant(1), []
    solver = make_solver(
        (p_laplace(u, v, p) - load * v) * dx, u, bc, {"snes_auxflow_scheme": scheme}
    )
    for size in (1, 1e-6, 1e6):
        load.assign(size)
        u.zero()
        counts.append(solves(solver))
    assert counts[0] == counts[1] == counts[2]


@pytest.mark.parametrize("scheme", ["secant", "pseudo"])
@pytest.mark.parametrize("p", [1.3, 8])
def test_every_complement_is_symmetric_positive_definite(scheme, p):
    u, v, bc = scalar(UnitSquareMesh(6, 6), degree=2)
    matrices = []
    solved(
        (p_laplace(u, v, p) - v) * dx(degree=4),
        u,
        bc,
        {"snes_auxflow_scheme": scheme, "snes_max_it": 200} | UNCORRECTED,
        post_jacobian_callback=lambda x, S: matrices.append(S[:, :]),
    )
    assert len(matrices) > 3
    for S in matrices:
        assert abs(S - S.T).max() <= 1e-13 * abs(S).max()
        assert np.linalg.eigvalsh(S)[0] > 0


def test_complement_equals_the_product_of_the_papers_blocks():
    u, v, bc = scalar(UnitSquareMesh(5, 5))
    seen, alpha = [], 0.2
    options = {"snes_auxflow_scheme": "pseudo", "snes_auxflow_dt": 0.25, "snes_max_it": 2}
    record = lambda x, S: seen.append((S[:, :], u.copy(deepcopy=True)))  # noqa: E731
    outcome(
        make_solver(
            (p_laplace(u, v, 5) - 9 * v) * dx, u, bc, options, post_jacobian_callback=record
        )
    )
    S, state = seen[1]
    cells = FunctionSpace(u.function_space().mesh(), "DG", 0)
    c = 1 - alpha + alpha * inner(grad(state), grad(state))
    phi, w, dc = TrialFunction(u.function_space()), TestFunction(cells), TrialFunction(cells)
    forms = (
        dc * w,
        inner(grad(state), grad(phi)) * w,
        1.5 * c**0.5 * dc * inner(grad(state), grad(v)),
        c**1.5 * inner(grad(phi), grad(v)),
    )
    M, B, C, K = (assemble(form * dx).petscmat[:, :] for form in forms)
    free = np.ix_(*2 * [np.setdiff1d(np.arange(len(S)), bc.nodes)])
    assert np.allclose(
        S[free], (K + 2 * alpha * C @ np.linalg.solve(M, B))[free], rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("prefix", ["", "ice_"])
def test_options_file_reaches_an_unchanged_program(prefix):
    program = (
        "from firedrake import *; from forms import *; u, v, bc = scalar(); "
        f"solve((p_laplace(u, v, 20) - v) * dx == 0, u, bc, options_prefix='{prefix}')"
    )
    words = [
        "-options_file",
        ROOT / "options/gamg.opts",
        "-snes_view",
        "-snes_monitor",
        "-snes_converged_reason",
    ]
    words = ["-prefix_push", prefix, *words, "-prefix_pop"] if prefix else words
    output = python("-c", program, *words).stdout
    for expected in (
        "1 SNES Function norm",
        "CONVERGED_FNORM_RELATIVE",
        "mu(c) = c^9",
        "type: gamg",
    ):
        assert expected in output


@pytest.mark.parametrize("case, sizes", [("cavity", (12, 24)), ("glacier", (2,))])
def test_stokes_preset(case, sizes):
    means = []
    for n in sizes:
        ours, direct = (CASES[case].model(n=n) for _ in range(2))
        solver = ours.solver(preset("stokes"))
        solver.snes.setConvergenceHistory()
        assert solves(solver) <= solves(direct.solver(preset("mumps") | UNCORRECTED)) + 3
        assert distance(ours.solution, direct.solution) < 1e-5
        krylov = solver.snes.getConvergenceHistory()[1][1:]
        assert krylov.max() <= 60
        means.append(krylov.mean())
    assert means[-1] <= 1.3 * means[0]


@on_ranks(2)
def test_stokes_preset_on_two_ranks():
    serial = solves(CASES["cavity"].model(n=12, comm=COMM_SELF).solver(preset("stokes")))
    assert abs(solves(CASES["cavity"].model(n=12).solver(preset("stokes"))) - serial) <= 1


def test_gamg_gets_rigid_body_modes():
    V = VectorFunctionSpace(RectangleMesh(32, 4, 8, 1), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (
        laws.Glen(1).mu(inner(sym(grad(u)), sym(grad(u)))) * inner(sym(grad(u)), grad(v)) + v[1]
    ) * dx
    solver = solved(F, u, DirichletBC(V, 0, 1), preset("gamg"))
    assert len(solver.snes.getKSP().getOperators()[1].getNearNullSpace().getVecs()) == 3
