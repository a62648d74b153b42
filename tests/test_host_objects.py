"""Whatever a solve does, it leaves the user's objects as it found them, as Newton does."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *
from forms import scalar
from plain import Poisson, distribute
from solvers import *

from petsc_auxflow import preset
from petsc_auxflow.petsc import native

MULTIGRID = {"ksp_type": "cg", "pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}
MULTIGRID |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "jacobi"}
MULTIGRID |= {"mg_levels_ksp_richardson_scale": 0.5}  # so that it is positive definite, for CG
SET_UPS = {
    "mumps": preset("mumps") | {"mat_mumps_icntl_24": 0},
    "strict": preset("mumps") | {"snes_error_if_not_converged": 1, "ksp_error_if_not_converged": 1},
    "gamg": preset("gamg") | {"ksp_atol": 1e-30, "ksp_max_it": 77},
    "own multigrid": MULTIGRID | {"snes_lag_preconditioner": 2, "snes_linesearch_type": "cp"},
}
# The viscosity, the yield stress, the bend of the law, the load and the limit of steps.
SOLVES = {
    "smooth": (1, 0, 0, 1, 200),
    "with a plug": (1, 0.1, 0, 1, 200),
    "by Newton": (1, 0, 1, 20, 200),
    "cut short": (1, 0.1, 0, 1, 1),
    "singular": (0, 0, 0, 1, 200),
    "NaN": (1, 0, 0, np.nan, 200),
}


def mud(V, options=None, values=(1, 0.1, 0, 1), **arguments):
    u, v, constants = Function(V), TestFunction(V), [Constant(value) for value in values]
    (nu, stress, bend, load), q = constants, dot(grad(u), grad(u))
    mu = nu * (0.1 + 1 / (1 + bend * q)) + stress / sqrt(q + 1e-30)
    F = (mu * dot(grad(u), grad(v)) + (100 * bend * u - load) * v) * dx(degree=2)
    return make_solver(F, u, DirichletBC(V, 0, "on_boundary"), options, **arguments), u, constants


def settings_of(snes, constants):
    """Return all that a user may have set, and the counts of references that Python holds."""
    ksp, pc, search = snes.getKSP(), snes.getKSP().getPC(), snes.getLineSearch()
    found = [
        snes.getTolerances(),
        snes.getErrorIfNotConverged(),
        snes.getUseEW(),
        native.lags(snes),
    ]
    found += [search.getType(), native.get("SNESLineSearchGetSNES", search) == snes.handle]
    found += [ksp.getType(), ksp.getTolerances(), ksp.getErrorIfNotConverged(), pc.getType()]
    found += [ksp.getInitialGuessNonzero(), native.reuses_preconditioner(ksp), snes.getRefCount()]
    found += [repr(float(constant)) for constant in constants]
    if pc.getType() == "lu":
        factor = pc.getFactorMatrix()
        found += [*map(factor.getMumpsIcntl, (4, 7, 10, 14, 24)), factor.getMumpsCntl(1)]
    return found + ([pc.getMGInterpolation(1).handle] if pc.getType() == "mg" else [])


@pytest.mark.parametrize("set_up", SET_UPS)
def test_every_kind_of_solve_and_failure_leaves_all_settings(set_up):
    V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    solver, u, constants = mud(V, SET_UPS[set_up])
    snes, pc = solver.snes, solver.snes.getKSP().getPC()
    if pc.getType() == "mg":
        pc.setMGInterpolation(1, distribute(sp.kron(sp.eye(7), np.ones((7, 1)))))
    solver.solve()
    if pc.getType() == "lu":
        with solver.inserted_options():  # a symmetric S has not needed it yet
            pc.setOperators(*snes.getJacobian()[:2]), pc.setUp()
        pc.getFactorMatrix().setMumpsIcntl(10, 2), pc.getFactorMatrix().setMumpsCntl(1, 0.05)
    gc.disable()  # so that a cycle that holds the SNES shows
    try:
        for turn, (name, (*values, limit)) in enumerate(2 * [*SOLVES.items()]):
            gc.collect()
            [constant.assign(value) for constant, value in zip(constants, values, strict=True)]
            snes.setTolerances(max_it=limit), u.zero()
            before, raised = settings_of(snes, constants), False
            try:
                outcome(solver)
            except PETSc.Error:
                raised = True
            failed = snes.getConvergedReason() < 0
            assert failed == (name in ("cut short", "singular", "NaN")), name
            assert raised == (failed and set_up == "strict"), name
            if raised or turn < len(SOLVES):  # an exception, or the compiler, has held the frames
                gc.collect()
            assert settings_of(snes, constants) == before, name
            if name == "NaN":
                with solver.inserted_options():
                    snes.setFromOptions()
    finally:
        gc.enable()


@pytest.mark.parametrize("limit", [49, 50, 51])
def test_limit_of_steps_is_kept_also_if_it_is_petscs_default(limit):
    V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    slow = {"ksp_type": "preonly", "pc_type": "jacobi", "snes_rtol": 0}
    by_option, by_call = mud(V, slow | {"snes_max_it": limit})[0], mud(V, slow)[0]
    by_call.snes.setTolerances(max_it=limit)
    with by_call.inserted_options():
        by_call.snes.setFromOptions()
    for solver in (by_option, by_call):
        assert outcome(solver) == "DIVERGED_MAX_IT" and solver.snes.its == limit


def test_next_type_gets_petscs_limit_back():
    snes = Poisson(3).snes()
    snes.setType("newtonls")
    assert snes.getTolerances()[3] == 50


def test_solver_in_the_callback_of_another_with_its_signature():
    V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    inner, other, _ = mud(V, values=(5, 0.3, 0, 4))
    inner.solve()
    alone, expected, _ = mud(V)
    count = solves(alone)
    for callback in ("pre_jacobian_callback", "pre_function_callback"):
        outer, u, _ = mud(V, **{callback: lambda x: (other.zero(), inner.solve())})
        assert solves(outer) <= count + 4 and distance(u, expected) < 1e-6  # with no correctors


def survivors(kind):
    models = [weakref.ref(kind()) for _ in range(4)]
    for _ in range(3):
        gc.collect(), PETSc.garbage_cleanup(COMM_WORLD)
    return sum(model() is not None for model in models)


@pytest.mark.parametrize("tie", ["pre_function_callback", "appctx"])
def test_model_that_owns_its_solver_is_freed(tie):
    class Model:
        def __init__(self):
            given = {"model": self} if tie == "appctx" else self.look
            self.solver = mud(scalar(UnitSquareMesh(3, 3))[0].function_space(), **{tie: given})[0]
            self.solver.solve()

        def look(self, x):
            pass

    assert survivors(Model) <= 1  # a cache may hold the last


def test_model_that_is_its_own_law_is_freed_as_one_that_is_its_own_monitor():
    """Conda-forge's petsc4py hides any such cycle from the collector, and then both live on."""

    class Watcher:
        def __init__(self):
            self.solver = PETSc.SNES().create()
            self.solver.setMonitor(self.__init__)

    class Model:
        def __init__(self):
            problem = Poisson(4)
            self.solver = problem.snes(law=self.mu)
            self.solver.solve(None, problem.x)

        def mu(self, c):
            return c

    assert survivors(Model) <= max(1, survivors(Watcher))


def test_plain_solver_that_is_dropped_frees_its_law():
    class Law:
        def __init__(self):
            problem = Poisson(4)
            problem.snes(law=self.mu).solve(None, problem.x)

        def mu(self, c):
            return c

    assert survivors(Law) <= 1
