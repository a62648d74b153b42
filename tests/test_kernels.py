"""The compiled tables and laws, against Firedrake's assembly and against NumPy."""

import numpy as np
import pytest
from drawn import assert_same, residual
from firedrake import *
from forms import eps, lid, p_laplace, scalar, stokes
from processes import ENVIRONMENT, on_ranks, python
from solvers import *

from petsc_auxflow import preset
from petsc_auxflow.frontends.firedrake.context import activated

MESHES = {
    "interval": lambda: UnitIntervalMesh(11),
    "triangle": lambda: UnitSquareMesh(5, 3),
    "periodic": lambda: PeriodicUnitSquareMesh(4, 3, direction="y"),
    "quadrilateral": lambda: UnitSquareMesh(5, 3, quadrilateral=True),
    "tetrahedron": lambda: UnitCubeMesh(3, 2, 2),
    "hexahedron": lambda: UnitCubeMesh(3, 2, 2, hexahedral=True),
    "prism": lambda: ExtrudedMesh(UnitSquareMesh(3, 2), 3),
    "column": lambda: ExtrudedMesh(UnitIntervalMesh(5), 3),
}
KINDS = [
    ("scalar", "aij"),
    ("vector", "aij"),
    ("vector", "baij"),
    ("flow", "aij"),
    ("flow", "nest"),
]


def bent(mesh):
    x = SpatialCoordinate(mesh)
    moved = as_vector([c + 0.05 * sin(3 * sum(x) + i) for i, c in enumerate(x)])
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(moved))


def check_draw(number):
    """The cells and the kinds of matrix go round, and the rest is drawn."""
    rng, cell = np.random.default_rng(number), [*MESHES][number % len(MESHES)]
    (kind, storage), mesh = KINDS[number % len(KINDS)], MESHES[cell]()
    mesh = bent(mesh) if cell != "periodic" and rng.random() < 0.5 else mesh
    most = 3 if mesh.geometric_dimension < 3 or kind == "scalar" else 2
    degree = int(rng.integers(1 + (kind == "flow"), most + 1))
    V = (FunctionSpace if kind == "scalar" else VectorFunctionSpace)(mesh, "CG", degree)
    W = V * FunctionSpace(mesh, "CG", 1) if kind == "flow" else V
    w, z = Function(W), TestFunction(W)
    (u, p), (v, q) = (split(a) if kind == "flow" else (a, None) for a in (w, z))
    strain = "grad" if kind == "scalar" else rng.choice(["grad", "sym", "shelf"])
    given = (
        SpatialCoordinate(mesh),
        dx(degree=2 * degree),
        strain,
        (p, q) if kind == "flow" else None,
    )
    F, viscous = residual(u, v, *given, friction=rng.random() < 0.3)
    V = W.sub(0) if kind == "flow" else W
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V if kind == "scalar" else V.sub(0), 0, 2)]
    options = {"mat_type": storage, "sub_mat_type": rng.choice(["aij", "baij"]), "pc_type": "lu"}
    solver = make_solver(F, w, bcs[: rng.integers(3)], options)
    with w.dat.vec as x:
        x.array[:] = np.random.default_rng([number, x.comm.rank]).normal(size=x.getLocalSize())
        x = x.copy()
    with activated(solver) as snes:
        assert_same(snes, x, values(assemble(viscous)))


@pytest.mark.parametrize("number", range(len(MESHES)))
def test_matrix_and_forces_are_those_of_the_form(number):
    check_draw(number)


@on_ranks(3)
def test_so_they_are_on_several_ranks():
    for number in range(len(MESHES)):
        check_draw(number)


def both_ways(F, u, bcs, options=None):
    """Solve without kernels and with them, and return the second solver."""
    found = []
    for kernels in (False, True):
        solver = solved(F, u.zero(), bcs, {"snes_auxflow_kernels": kernels} | (options or {}))
        found.append((plugin(solver).matrices, u.copy(deepcopy=True)))
    assert abs(found[0][0] - found[1][0]) <= 1 and distance(found[0][1], found[1][1]) < 1e-7
    return solver


@on_ranks(2)
def test_materials_have_tables_of_their_own_and_facets_keep_the_form():
    plain = UnitSquareMesh(8, 8)
    x = SpatialCoordinate(plain)[0]
    cells = FunctionSpace(plain, "DG", 0)
    parts = [Function(cells).interpolate(conditional(a, 1, 0)) for a in (x < 0.25, x > 0.25)]
    u, v, bc = scalar(RelabeledMesh(plain, parts, [11, 12]))
    F = p_laplace(u, v, 3) * dx(11) + p_laplace(u, v, 1.5) * dx(12) - v * dx
    F += (u * u + 1e-4) ** -0.25 * u * v * ds(2, degree=2)
    said = viewed(both_ways(F, u, DirichletBC(u.function_space(), 0, 1)).snes)
    assert said.count("strains: tables") == 2 and "the form, as it is on facets" in said


def test_what_is_kept_follows_every_change_of_the_data():
    """A user may write to an array that they have held since before the first solve."""
    u, v, bc = scalar(UnitSquareMesh(6, 6))
    mesh, rate, anisotropy = u.function_space().mesh(), Constant(1.0), Constant(1.0)
    stiffness, mass = (Function(u.function_space()).assign(1) for _ in range(2))
    D, E = (as_vector([anisotropy * a.dx(0), a.dx(1)]) for a in (u, v))
    F = (stiffness * (1 + inner(D, D)) * inner(D, E) + rate * mass * u * v - 9 * v) * dx(degree=2)
    solver = solved(F, u, bc, UNCORRECTED)
    for array in (a.dat.data for a in (stiffness, mass, rate, anisotropy, mesh.coordinates)):
        array *= 3
        u.zero(), solver.solve()
        ours, fresh = u.copy(deepcopy=True), {"snes_auxflow_kernels": False} | UNCORRECTED
        expected = plugin(solved(F, u.zero(), bc, fresh))
        assert plugin(solver).matrices == expected.matrices and distance(ours, u) < 1e-11
    assert "by slots" in viewed(solver.snes)


LAWS = {
    "yield": lambda c: 1 + Constant(0.2) / sqrt(c),
    "clipped": lambda c: (
        max_value(0.1, min_value(10, c**-0.4)) + max_value(c - 9, 0) ** Constant(2)
    ),
    "special": lambda c: 2 + tanh(c) + erf(c) + atan2(c, 1) + ln(1 + c) - exp(-c) + 0.01 * cos(c),
}


@pytest.mark.parametrize("name", LAWS)
def test_compiled_law_takes_the_steps_that_numpy_does(name):
    u, v, bc = scalar(UnitSquareMesh(9, 9))
    F = (LAWS[name](inner(grad(u), grad(u))) * inner(grad(u), grad(v)) - 2 * v) * dx(degree=0)
    assert "law: compiled" in viewed(both_ways(F, u, bc).snes)


SOLVE = """
from solvers import *
from forms import p_laplace, scalar
(u, v, bc), p = scalar(UnitSquareMesh(4, 4)), Constant({})
F = (inner(grad(u), grad(u)) ** (p / 2 - 1) * inner(grad(u), grad(v)) - v) * dx
{}
solver = solved(F, u, bc, {{"snes_auxflow_kernels": True}})
PETSc.Sys.Print(viewed(solver.snes), round(norm(u), 8))
"""


def test_kernels_are_compiled_once_for_each_processor(tmp_path):
    def solve(p, prelude="", ranks=1, **variables):
        variables |= {"AUXFLOW_CACHE": str(tmp_path)}
        said = python("-c", SOLVE.format(p, prelude), ranks=ranks, env=ENVIRONMENT | variables)
        return said.stdout, {(a.name, a.stat().st_mtime_ns) for a in tmp_path.glob("kernels/*")}

    first, files = solve(3, ranks=2)
    assert "tables; law: compiled" in first and all(name.endswith(".so") for name, _ in files)
    no_compiler = "import os; assemble(F); os.environ['CC'] = 'no-such-compiler'"
    again, same = solve(3.5, no_compiler)
    assert "tables; law: compiled" in again and same == files
    other = "import petsc_auxflow.numerics.compiled.build as b; b.processor = lambda: 'another'"
    slowly, _ = solve(3, f"{other}; {no_compiler}")
    assert "law: NumPy, as no kernel" in slowly and slowly.split()[-1] == first.split()[-1]


def cavity(sign=1, inertia=0):
    w, u, p, v, q = stokes(UnitSquareMesh(6, 6))
    mu, sign, inertia = (inner(eps(u), eps(u)) + 1e-4) ** -0.3, Constant(sign), Constant(inertia)
    F = mu * inner(eps(u), eps(v)) - p * div(v) + sign * q * div(u)
    return (F + inertia * inner(dot(grad(u), u), v)) * dx(degree=4), w, lid(w)


@on_ranks(1, 2)
def test_symmetric_matrix_is_factorised_as_such_whatever_the_constraints_factor():
    for sign, inertia in ((-1, 0), (1, 0), (1e-9, 0), (1, 5), (1e12, 1e-3)):
        F, w, bcs = cavity(sign, inertia)
        lu = solved(F, w, bcs, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"})
        expected = w.copy(deepcopy=True)
        assert "LDL" not in viewed(lu.snes)
        for options in ({}, preset("mumps"), preset("auto")):
            ours = solved(F, w.zero(), bcs, options)
            said = f"{plugin(ours).matrices} matrices were factorised as LDL" in viewed(ours.snes)
            assert said == (not inertia) and distance(w, expected) < 1e-6


def test_users_linear_solver_still_takes_a_matrix_that_is_not_symmetric():
    F, w, bcs = cavity()
    solver = solved(F, w, bcs)
    with activated(solver) as snes, w.dat.vec_ro as state:
        (A, P, _), expected = snes.getJacobian(), state.copy()
        snes.computeJacobian(expected, A, P)
        snes.getKSP().solve(A * expected, found := state.duplicate())
        assert snes.getKSP().getPC().getType() == "lu"
    assert (found - expected).norm() < 1e-10 * expected.norm()
