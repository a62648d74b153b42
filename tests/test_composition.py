"""Features of PETSc and Firedrake, each beside Newton with the same options."""

import numpy as np
import pytest
from firedrake import *
from forms import scalar
from processes import message_of, on_ranks, python
from solvers import *

from petsc_auxflow import preset

CG = {"ksp_type": "cg", "ksp_rtol": 1e-6}


def mild(u, v):
    return (0.1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v))


def system(mesh=None, degree=1):
    u, v, bc = scalar(mesh or UnitSquareMesh(8, 8), degree=degree)
    return (mild(u, v) - v) * dx, u, bc


def beside_newton(F, u, bcs, options=None, newton=None, **arguments):
    """Return AuxFlow's solver and Newton's count, having compared their answers."""
    count = solves(make_solver(F, u.zero(), bcs, (options or {}) | (newton or NEWTON), **arguments))
    expected = u.copy(deepcopy=True)
    solver = solved(F, u.zero(), bcs, options, **arguments)
    assert distance(u, expected) < 1e-6
    return solver, count


@pytest.mark.parametrize(("kind", "mat_type"), [("PMGPC", "aij"), ("P1PC", "matfree")])
def test_p_multigrid(kind, mat_type):
    options = CG | {
        "pc_type": "python",
        "pc_python_type": f"firedrake.{kind}",
        "mat_type": mat_type,
    }
    options |= {
        "pmg_mg_levels_pc_type": "jacobi",
        "pmg_mg_coarse": {"mat_type": "aij", "pc_type": "lu"},
    }
    ours = plugin(beside_newton(*system(UnitSquareMesh(4, 4), 4), options)[0])
    assert ours.linear_iterations < 25 * (ours.matrices + ours.back_solves)


@pytest.mark.parametrize("outer", ["fas", "PMGSNES"])
def test_as_a_level_solver(outer):
    if outer == "fas":
        (F, u, bc), stem = system(MeshHierarchy(UnitSquareMesh(4, 4), 2)[-1]), "fas"
        options = {"snes_type": "fas"}
    else:
        (F, u, bc), stem = system(UnitSquareMesh(4, 4), 2), "npc_pfas_fas"
        options = {"snes_type": "anderson", "npc_snes_type": "python"}
        options["npc_snes_python_type"] = "firedrake.PMGSNES"
    smoother, coarse = {"snes_max_it": 2, "ksp_type": "cg", "pc_type": "jacobi"}, {"pc_type": "lu"}
    newtons, ours = (
        options | {f"{stem}_levels": level | smoother, f"{stem}_coarse": level | coarse}
        for level in ({"snes_type": "newtonls"}, AUXFLOW)
    )
    count, expected = solves(make_solver(F, u, bc, newtons)), u.copy(deepcopy=True)
    assert solves(make_solver(F, u.zero(), bc, ours)) <= count and distance(u, expected) < 1e-6
    # After a few more cycles, all that the levels get is round-off.
    outcome(
        solver := make_solver(F, u, bc, ours | {"snes_convergence_test": "skip", "snes_max_it": 4})
    )
    fas = solver.snes if outer == "fas" else solver.snes.getNPC().getPythonContext().ppc
    ksp, lowest = fas.getFASSmoother(1).getKSP(), fas.getFASCoarseSolve()
    assert (ksp.getType(), ksp.getPC().getType()) == ("cg", "jacobi")
    assert lowest.getConvergedReason() > 0 and lowest.its <= 2 and distance(u, expected) < 1e-6


def test_nonlinear_preconditioner():
    npc = {"npc": {"snes_type": "newtonls", "snes_max_it": 1, "pc_type": "lu"}}
    solver, _ = beside_newton(*system(), npc)
    assert solver.snes.getNPC().getIterationNumber() == 1
    left = make_solver(*system(), npc | {"snes_npc_side": "left"})
    assert "left nonlinear preconditioner" in message_of(left.solve)


@pytest.mark.parametrize("lag", [3, -2])
@pytest.mark.parametrize(
    ("what", "linear"),
    [("jacobian", {}), ("preconditioner", {}), ("preconditioner", CG | {"pc_type": "lu"})],
)
def test_lags(what, linear, lag):
    solver, count = beside_newton(*system(), linear | {f"snes_lag_{what}": lag})
    assert solver.snes.its <= count
    if not linear:
        assert plugin(solver).matrices <= 1 + solver.snes.its / 3


@pytest.mark.parametrize("split", [False, True])
def test_multigrid_survives_a_change_of_options_or_type(split):
    mesh = MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1]
    (F, u, bcs), options = system(mesh), CG | {"pc_type": "mg"}
    if split:
        W = u.function_space() * u.function_space()
        u, bcs = Function(W), [DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)]
        F = sum((mild(u[i], v) - v) * dx for i, v in enumerate(TestFunctions(W)))
        options = CG | {
            "pc_type": "fieldsplit",
            "fieldsplit": {"ksp_type": "preonly", "pc_type": "mg"},
        }
    solver = solved(F, u, bcs, options | NEWTON)
    expected, snes = u.copy(deepcopy=True), solver.snes

    def become_auxflow():
        snes.setType("python"), snes.setPythonType("petsc_auxflow.AuxFlow")

    for change in (become_auxflow, snes.setFromOptions, lambda: snes.setType("newtonls")):
        change(), u.zero(), solver.solve()
        assert distance(u, expected) < 1e-6 and snes.getKSP().getIterationNumber() < 15


@on_ranks(2)
def test_presets_with_a_reversed_sign():
    u, v, bc = scalar(UnitSquareMesh(12, 12))
    F = (mild(u, v) + u * v - v) * dx
    for name in ("bddc", "gamg"):
        count, expected = solves(make_solver(F, u.zero(), bc, preset(name))), u.copy(deepcopy=True)
        assert solves(make_solver(-F, u.zero(), bc, preset(name))) == count
        assert distance(u, expected) < 1e-8


def test_restrict_with_an_assembled_load_and_a_hint():
    u, v, bc = scalar(UnitSquareMesh(8, 8))
    F, hint = mild(u, v) * dx - assemble(v * dx), {"auxflow_invariant": inner(grad(u), grad(u))}
    solver, _ = beside_newton(F, u, bc, problem={"restrict": True}, appctx=hint)
    assert plugin(solver).c().dat.data_ro.max() > 0


def test_submesh_with_data_from_its_parent():
    mesh = UnitSquareMesh(8, 8)
    left = Function(FunctionSpace(mesh, "DG", 0))
    left.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    mesh = RelabeledMesh(mesh, [left], [7])
    u, v, bc = scalar(part := Submesh(mesh, 2, 7))
    T = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + SpatialCoordinate(mesh)[1])
    both = Measure("dx", part, intersect_measures=(Measure("dx", mesh),))
    solver, count = beside_newton(T * mild(u, v) * both - v * dx(part), u, bc)
    assert solver.snes.its < count and plugin(solver).c().function_space().mesh() is part


def test_real_space_with_the_two_options_under_a_prefix():
    mesh = UnitSquareMesh(6, 6)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    w, bc, found = Function(W), DirichletBC(W.sub(0), 0, "on_boundary"), []
    (u, load), (v, q) = split(w), TestFunctions(W)
    F = (mild(u, v) - load * v - q * (u - 0.1)) * dx
    for name, value in AUXFLOW.items():
        PETSc.Options()[f"real_{name}"] = value
    for prefix in ("newton_real_", "real_"):
        problem = NonlinearVariationalProblem(F, w.zero(), bc)
        (solver := NonlinearVariationalSolver(problem, options_prefix=prefix)).solve()
        found.append(values(w))
    assert plugin(solver).matrices and np.allclose(*found, rtol=1e-6, atol=1e-9)


class Spy(PCBase):
    def update(self, pc):
        self.get_appctx(pc)["seen"] = self.get_appctx(pc)["dt"]

    def apply(self, pc, x, y):
        x.copy(y)

    initialize, applyTranspose = update, apply


def test_appctx_may_change_between_solves():
    (F, u, bc), appctx = system(), {}
    spy = CG | {"pc_type": "python", "pc_python_type": f"{__name__}.Spy"}
    solver = make_solver(F, u, bc, spy, appctx=appctx)
    for appctx["dt"] in (1, 2):
        u.zero(), solver.solve()
        assert appctx["seen"] == appctx["dt"]
    appctx["auxflow_invariant"] = u
    assert "no quadratic form" in message_of(solver.solve)


def test_error_ends_with_its_text():
    program = "from test_composition import *; solved(*system(), {'snes_auxflow_law': 'power', %s})"
    for extra, text in (("'snes_auxflow_law_p': 3", "has the law."), ("", "auxflow_law_p.")):
        assert python("-c", program % extra, status=1).stderr.strip().endswith(text)
