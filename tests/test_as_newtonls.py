"""Each thing that SNESSolve_NEWTONLS does and a user's code can see, with a law and with none."""

import ctypes
import traceback

import numpy as np
import pytest
import scipy.optimize
from petsc4py import PETSc
from plain import configure, distribute, vector
from processes import HIDE_FIREDRAKE, python

from petsc_auxflow import attach
from petsc_auxflow.petsc import native

AUXFLOW = {"snes_type": "python", "snes_python_type": "petsc_auxflow.AuxFlow"}
NPC = {"npc_snes_type": "newtonls", "npc_snes_max_it": 4, "npc_pc_type": "lu"}
N = 20
D = N * np.diff(np.eye(N + 1), axis=0)
WALLS = [0, N]
Int, Real, Pointer = native.Int, native.Real, native.Pointer


class Rod:
    """-((1 + g²) g)' + k u = 10, with g = u' and u = 0 at both ends."""

    def __init__(self, kind, options=None):
        self.k, self.x, self.snes = 0.0, vector(np.zeros(N + 1)), PETSc.SNES().create()
        self.snes.setFunction(self.residual, self.x.duplicate())
        self.snes.setJacobian(self.jacobian, distribute(np.ones((N + 1, N + 1))))
        if kind == "lifted":
            walls = PETSc.IS().createGeneral(WALLS)
            given = {"strain": distribute(D), "weights": vector(np.full(N, 1 / N))}
            mass = lambda x: distribute(self.k * np.eye(N + 1) / N + 1e-300)  # noqa: E731
            attach(self.snes, **given, law=lambda c: 1 + c, dirichlet=walls, other=mass)
        ours = AUXFLOW | {"snes_auxflow_fallback": True}
        configure(
            self.snes, ({"snes_type": kind} if kind == "newtonls" else ours) | (options or {})
        )

    def forces(self, u):
        f = D.T @ ((1 + (D @ u) ** 2) * (D @ u)) / N + (self.k * u - 10) / N
        f[WALLS] = u[WALLS]
        return f

    def residual(self, snes, x, f):
        f.array[:] = self.forces(x.array_r)

    def jacobian(self, snes, x, A, P):
        J = (D.T * (1 + 3 * (D @ x.array_r) ** 2)) @ D / N + self.k * np.eye(N + 1) / N
        J[WALLS] = np.eye(N + 1)[WALLS]
        P[:, :] = J
        P.assemble(), A.assemble()

    def solve(self):
        self.snes.solve(None, self.x)
        return self.snes.getConvergedReason()

    def error(self):
        return abs(self.x.array_r - scipy.optimize.fsolve(self.forces, self.x.array_r)).max()


both = pytest.mark.parametrize("kind", ["lifted", "unlifted"])


@pytest.mark.parametrize(
    "options",
    [
        {"snes_mf_operator": True, "ksp_type": "gmres"},
        {"snes_mf": True, "ksp_type": "gmres", "pc_type": "none"},
        {"snes_fd": True},
        {"snes_npc_side": "left", "ksp_type": "gmres", "pc_type": "none"} | NPC,
    ],
)
def test_matrices_that_petsc_makes_give_newtons_history(options):
    histories = []
    for kind in ("newtonls", "unlifted"):
        (rod := Rod(kind, options)).snes.setConvergenceHistory()
        histories.append([rod.solve(), *rod.snes.getConvergenceHistory()[0]])
    assert histories[0] == histories[1] and len(histories[0]) > 3


@both
def test_update_norms_and_counts_describe_the_last_step(kind):
    rod, seen = Rod(kind, {"ksp_type": "gmres", "pc_type": "jacobi"}), []

    def monitor(snes, step, norm):
        norms = (native.get(f"SNESGet{name}Norm", snes, Real) for name in ("Solution", "Update"))
        seen.append((rod.x.array_r.copy(), snes.getSolutionUpdate().array_r.copy(), *norms))

    rod.snes.setMonitor(monitor)
    assert rod.solve() > 0 and len(seen) > 2
    (before, *_), (after, update, xnorm, ynorm) = seen[-2:]
    assert update == pytest.approx(before - after, abs=1e-15) and update.any()
    assert (xnorm, ynorm) == pytest.approx([np.linalg.norm(a) for a in (after, update)])
    assert rod.snes.getLinearSolveIterations() == rod.snes.getPythonContext().linear_iterations > N


@both
def test_step_size_test_stops_at_the_solution(kind):
    rod = Rod(kind)
    rod.snes.setConvergenceTest(lambda s, i, _: 4 * (i > 0 and s.getSolutionUpdate().norm() < 1e-9))
    assert rod.solve() == 4 and rod.error() < 1e-9


@both
def test_update_function_from_c_refreshes_a_lagged_coefficient(kind):
    rod, steps = Rod(kind), []

    def refresh(snes, step):
        steps.append(step)
        rod.k = 5 * rod.x.array_r.mean()
        return 0

    callback = ctypes.CFUNCTYPE(ctypes.c_int, Pointer, Int)(refresh)
    native.call("SNESSetUpdate", rod.snes, callback)
    assert rod.solve() > 0 and steps == [*range(rod.snes.its)]
    refresh(None, 0)
    assert rod.error() < 1e-7


@both
def test_convergence_test_from_c_decides(kind):
    def test(snes, step, xnorm, ynorm, fnorm, reason, context):
        reason[0] = 2 * (fnorm < 1)
        return 0

    rod = Rod(kind)
    types = Pointer, Int, Real, Real, Real, ctypes.POINTER(ctypes.c_int), Pointer
    callback = ctypes.CFUNCTYPE(ctypes.c_int, *types)(test)
    native.call("SNESSetConvergenceTest", rod.snes, callback, None, None)
    rod.snes.setConvergenceHistory()
    assert rod.solve() == 2 and min(rod.snes.getConvergenceHistory()[0][:-1]) >= 1


@both
def test_checks_of_the_line_search_see_and_may_change_each_step(kind):
    rod, iterates = Rod(kind), []

    def limit(x, y):
        y.scale(min(1, 0.1 / y.norm(PETSc.NormType.INFINITY)))
        return True

    def after(search, x, y, w, changed_y, changed_w, context):
        iterates.append(rod.x.array_r.copy())
        return 0

    rod.snes.setLineSearchPreCheck(limit)
    callback = ctypes.CFUNCTYPE(ctypes.c_int, *[Pointer] * 7)(after)
    native.call("SNESLineSearchSetPostCheck", rod.snes.getLineSearch(), callback, None)
    assert rod.solve() > 0 and rod.error() < 1e-8 and len(iterates) == rod.snes.its
    assert abs(np.diff(iterates, axis=0)).max() == pytest.approx(0.1)


@both
def test_forced_iteration_and_schedule_of_norms(kind):
    rod = Rod(kind, {"snes_force_iteration": True, "snes_atol": 1e-6})
    assert rod.solve() > 0 and rod.solve() > 0 and rod.snes.its == 1
    rod = Rod(kind, {"snes_norm_schedule": "none", "snes_max_it": 2})
    assert rod.solve() == PETSc.SNES.ConvergedReason.CONVERGED_ITS and rod.snes.its == 2


@both
@pytest.mark.parametrize("reason", [2, -2, -12])
def test_monitor_may_end_the_solve(kind, reason):
    rod = Rod(kind)
    rod.snes.setMonitor(lambda snes, step, _: step == 1 and snes.setConvergedReason(reason))
    assert rod.solve() == reason and rod.snes.its == 1


@both
def test_limit_of_evaluations(kind):
    assert Rod(kind, {"snes_max_funcs": 2}).solve() == -2


@both
def test_domain_error_is_named(kind):
    rod = Rod(kind)
    rod.snes.setFunction(lambda snes, x, f: native.call("SNESSetFunctionDomainError", snes))
    assert rod.solve() == PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_DOMAIN


def test_domain_error_of_the_jacobian_is_named():
    rod = Rod("unlifted", {"snes_check_jacobian_domain_error": True, "snes_linesearch_type": "cp"})
    matrix = rod.snes.getJacobian()[0]
    rod.snes.setJacobian(lambda snes, *_: native.call("SNESSetJacobianDomainError", snes), matrix)
    assert rod.solve() == PETSc.SNES.ConvergedReason.DIVERGED_JACOBIAN_DOMAIN


@both
def test_failed_linear_solves_are_counted_and_may_be_allowed(kind):
    rough = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_max_it": 8, "ksp_rtol": 1e-12}
    assert Rod(kind, rough).solve() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
    rod = Rod(kind, rough | {"snes_max_linear_solve_fail": 1000})
    assert rod.solve() > 0 and rod.snes.getKSPFailures() > 1 and rod.error() < 1e-6


@both
def test_counters_may_run_on_from_solve_to_solve(kind):
    rod, counts = Rod(kind), []
    rod.snes.setResetCounters(False)
    for _ in range(2):
        rod.x.zeroEntries(), rod.solve()
        counts.append(rod.snes.getLinearSolveIterations())
    assert counts[1] == 2 * counts[0] > 0


@both
def test_exception_in_a_callback_reaches_the_caller(kind):
    rod = Rod(kind)
    rod.snes.setConvergenceTest(lambda *_: 1 / 0)
    with pytest.raises((PETSc.Error, ZeroDivisionError)) as caught:
        rod.solve()
    assert "ZeroDivisionError" in "".join(traceback.format_exception(caught.value))
    rod.snes.setConvergenceTest("default")
    assert rod.solve() > 0


def test_picard_with_the_matrix_of_the_dm():
    """A(x) x = b(x), with A = 2 and b = 1."""

    def load(snes, x, b, context):
        native.call("VecSet", Pointer(b), Real(1))
        return 0

    def matrix(snes, x, A, P, context):
        for name, *given in [("ZeroEntries",), ("AssemblyBegin", 0), ("AssemblyEnd", 0)]:
            native.call(f"Mat{name}", Pointer(P), *given)
        native.call("MatShift", Pointer(P), Real(2))
        return 0

    snes, grid = PETSc.SNES().create(), PETSc.DMDA().create([8], stencil_width=1)
    snes.setDM(grid)
    b, A = (ctypes.CFUNCTYPE(ctypes.c_int, *[Pointer] * n)(f) for f, n in ((load, 4), (matrix, 5)))
    native.call("SNESSetPicard", snes, None, b, None, None, A, None)
    configure(snes, AUXFLOW | {"snes_auxflow_fallback": True}).solve(
        None, x := grid.createGlobalVec()
    )
    assert snes.reason > 0 and x.array_r == pytest.approx(0.5)


@pytest.mark.parametrize("limit", [None, 400, 409])
@pytest.mark.parametrize("by_call", [False, True])
def test_limit_of_steps_is_never_taken_for_a_default(limit, by_call):
    """From 70, each step on exp(x) = 1 gains about 1."""
    snes, x = PETSc.SNES().create(), vector(np.full(1, 70.0))

    def jacobian(snes, x, A, P):
        P[0, 0] = np.exp(x[0])
        P.assemble()

    snes.setFunction(lambda _, x, f: f.setArray(np.expm1(x.array_r)), x.duplicate())
    snes.setJacobian(jacobian, distribute([[1.0]]))
    options = {"snes_auxflow_fallback": True, "snes_rtol": 0, "snes_stol": 0, "snes_atol": 1e-10}
    configure(snes, AUXFLOW | options | ({"snes_max_it": limit} if limit and not by_call else {}))
    snes.setTolerances(max_it=limit if by_call else None)
    snes.solve(None, x)
    assert snes.reason > 0 and snes.its == 75 and abs(x[0]) < 1e-10


@pytest.mark.parametrize("patch", ["version", "scalars"])
@pytest.mark.parametrize("name", ["AuxFlow", "AuxFlowTS", "PCSchur", "PCLowOrder"])
def test_petsc_that_cannot_serve_is_refused_by_every_class(name, patch):
    """A second PETSc cannot be built here, so this one is made to say what such a one would."""
    change, expected = {
        "version": ("SUPPORTED['PETSc'] = ((9, 0), (9, 0))", "needs PETSc 9.0"),
        "scalars": ("PETSc.ScalarType = complex", "real, double-precision"),
    }[patch]
    kind = {"AuxFlow": "SNES", "AuxFlowTS": "TS"}.get(name, "PC")
    program = f"from petsc_auxflow.petsc.runtime import *; {change}; "
    program += f"s = PETSc.{kind}().create(); s.setType('python'); "
    program += f"s.setPythonType('petsc_auxflow.{name}')"
    assert expected in python("-c", HIDE_FIREDRAKE + program, status=1).stderr
