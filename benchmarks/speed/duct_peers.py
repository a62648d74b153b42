"""One run of a duct, by AuxFlow or by Newton's method with a fieldsplit of Firedrake's parts."""

import math
import time
from typing import Any

import firedrake as fd

from petsc_auxflow import preset

from . import ducts
from .measure import Record

_REHEARSAL = 20
"""Seconds, which are enough to compile every kernel."""
_SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "mg_levels": _SWEEP}
_COARSE = _GAMG | {"mat_type": "aij", "ksp_type": "preonly"}
VELOCITY: dict[str, dict[str, Any]] = {
    "GAMG": _GAMG,
    "ILU": {"pc_type": "bjacobi"},
    "p-multigrid": {
        "pc_type": "python",
        "pc_python_type": "firedrake.P1PC",
        "pmg_mg_levels": _SWEEP | {"transfer_mat_type": "aij"},
        "pmg_mg_coarse": _COARSE,
    },
}
_MASS = {"pc_type": "python", "pc_python_type": "firedrake.MassInvPC", "Mp_pc_type": "sor"}
_LAPLACIAN = {"pc_type": "python", "pc_python_type": f"{__name__}.Laplacian", "aux": _GAMG}
PRESSURE: dict[str, dict[str, Any]] = {
    "mass": _MASS,
    "Cahouet–Chabard": {
        "pc_type": "composite",
        "pc_composite_type": "additive",
        "pc_composite_pcs": "python,python",
        "sub_0": _MASS,
        "sub_1": _LAPLACIAN,
    },
    "PCD": {
        "pc_type": "python",
        "pc_python_type": "firedrake.PCDPC",
        "pcd_Mp": {"ksp_type": "preonly", "pc_type": "sor"},
        "pcd_Kp": _GAMG | {"ksp_type": "preonly"},
        "pcd_Fp_mat_type": "aij",
    },
    "SIMPLE": _GAMG,
    "LSC": {"pc_type": "lsc", "pc_lsc_scale_diag": True, "lsc": _GAMG | {"ksp_type": "preonly"}},
}


class Laplacian(fd.AuxiliaryOperatorPC):
    """That of Cahouet and Chabard. In a steady pipe it is given Poiseuille's permeability."""

    def form(self, pc: Any, q: Any, p: Any) -> tuple[Any, Any]:
        """Return it, with the pressure held at the open ends."""
        duct = self.get_appctx(pc)["duct"]
        ends = ducts.OUTLET if duct.density else (ducts.INLET, ducts.OUTLET)
        k = fd.Constant(duct.dt / duct.density if duct.density else 1 / 32)
        return -k * fd.inner(fd.grad(p), fd.grad(q)) * fd.dx, fd.DirichletBC(
            p.function_space(), 0, ends
        )


def _newtons(duct: ducts.Duct, velocity: str, pressure: str, common: Record) -> list[Any]:
    """A steady flow begins with a linear solve and three of Picard's steps."""
    own = {"SIMPLE": "selfp", "LSC": "self"}.get(pressure, "a11")
    is_blocked = velocity != "GAMG" and own == "a11"
    if pressure == "PCD":  # which takes no assembled matrix
        common = common | {"mat_type": "matfree"}
        inner = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
        inner |= {"assembled_mat_type": "baij" if is_blocked else "aij"}
    options = {
        **{"mat_type": "nest", "sub_mat_type": "baij" if is_blocked else "aij"},
        **{"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-3},
        **{"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"},
        **{"pc_fieldsplit_schur_fact_type": "upper", "pc_fieldsplit_schur_precondition": own},
        "fieldsplit_0": {"ksp_type": "preonly"}
        | (inner | {"assembled": VELOCITY[velocity]} if pressure == "PCD" else VELOCITY[velocity]),
        "fieldsplit_1": PRESSURE[pressure] | {"ksp_type": "preonly"},
    } | common

    def stage(more: Record, mu: Any, F: Any, J: Any = None) -> Any:
        context = {"mu": -2 * mu, "duct": duct, "velocity_space": 0}
        context["Re"] = duct.density / 3.45e-3 or 1.0
        problem = fd.NonlinearVariationalProblem(F, duct.z, duct.bcs, J)
        return fd.NonlinearVariationalSolver(
            problem, solver_parameters=options | more, appctx=context
        )

    newton = stage({"snes_linesearch_type": "bt"}, duct.viscosity, duct.form())
    if duct.density:
        return [newton]
    lagged, one = fd.lhs(duct.form(z=fd.TrialFunction(duct.space))), fd.Constant(1)
    picard = {"snes_max_it": 3, "snes_convergence_test": "skip", "snes_linesearch_type": "basic"}
    linear = stage({"snes_type": "ksponly"}, one, duct.form(one))
    return [linear, stage(picard, duct.viscosity, duct.form(), lagged), newton]


def run(flow: str, size: list[Any], solver: list[str], limit: float = math.inf) -> Record:
    """Time a preset or a pair of preconditioners, once a tiny mesh has loaded the kernels."""
    tiny: Record = {"pipe": [2, 8, 8], "bifurcation": [2, 1], "channel": [[8, 4], 2], "box": [4, 1]}
    _timed(getattr(ducts, flow)(*tiny[flow]), solver, _REHEARSAL)
    return _timed(getattr(ducts, flow)(*size), solver, limit)


def _timed(duct: ducts.Duct, solver: list[str], limit: float) -> Record:
    """Each solve reduces the residual of its guess to 1e-6."""
    common: Record = {"snes_rtol": 1e-6, "snes_stol": 0, "ksp_max_it": 1000}
    if not duct.density:
        load = fd.assemble(duct.load, bcs=duct.bcs).dat.norm
        common |= {"snes_rtol": 0, "snes_atol": 1e-6 * load}
    if len(solver) == 1:
        problem = fd.NonlinearVariationalProblem(duct.form(), duct.z, duct.bcs)
        options = preset(solver[0]) | common | {"snes_auxflow_kernels": True}
        stages = [fd.NonlinearVariationalSolver(problem, solver_parameters=options)]
    else:
        stages = _newtons(duct, solver[0], solver[1], common)
    record, start = {"krylov": 0, "solves": 0, "most": 0, "converged": True}, time.perf_counter()

    def watch(ksp: Any, iteration: int, norm: float) -> None:
        record["krylov"] += iteration > 0
        record["most"] = max(record["most"], iteration)
        if time.perf_counter() > start + limit:
            ksp.setTolerances(max_it=iteration + 1)

    for stage in stages if solver != ["mumps"] else ():
        stage.snes.getKSP().setMonitor(watch)
    try:
        for _ in range(duct.steps):
            duct.advance()
            for stage in stages:
                stage.solve()
                ours = len(solver) == 1 and stage.snes.getPythonContext()
                record["solves"] += ours.matrices if ours else stage.snes.getIterationNumber()
    except fd.ConvergenceError:
        record["converged"] = False
    seconds, outflow = time.perf_counter() - start, fd.dot(duct.u, fd.FacetNormal(duct.mesh))
    results = {"norm": fd.norm(duct.u), "flow": fd.assemble(outflow * fd.ds(ducts.OUTLET))}
    return record | results | {"seconds": seconds, "unknowns": duct.space.dim()}
