"""One solve from zero to 1e-6 with a chosen linear solver, by AuxFlow or by a peer."""

import math
import resource
from dataclasses import replace
from typing import Any

from .measure import Record, runner, setting_of

_ON_VELOCITY = "fieldsplit_0_"
_SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0, "mg_levels": _SWEEP}
_OWN_MASS = {"fieldsplit_1_pc_python_type": "firedrake.MassInvPC"}
_P_MULTIGRID = {
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels": _SWEEP | {"transfer_mat_type": "aij"},
    "pmg_mg_coarse": _GAMG | {"mat_type": "aij", "ksp_type": "preonly"},
}
SPLITS: dict[str, dict[str, Any]] = {
    "GAMG": {"fieldsplit_0": _GAMG | {"ksp_type": "preonly"}},
    "p-multigrid": {"sub_mat_type": "baij", "fieldsplit_0": _P_MULTIGRID | {"ksp_type": "preonly"}},
    "PCLowOrder": {"sub_mat_type": "baij"},
}
"""What a peer changes in the `stokes` preset."""


def _setting(split: str | None, options: dict[str, Any], **problem: Any) -> Any:
    import firedrake as fd

    problem.setdefault("tolerance", 1e-6)
    setting = setting_of(**problem, for_peers=False)
    model, common = setting.model, setting.options | options
    if split is None:
        return replace(setting, options=common)
    if "fieldsplit_0" in SPLITS[split]:
        common = {k: v for k, v in common.items() if not k.startswith(_ON_VELOCITY)}
    del common["snes_auxflow_balance"]
    space, x = model.space.collapse(), fd.SpatialCoordinate(model.mesh)
    axes = [fd.Constant([float(i == j) for j in range(3)]) for i in range(3)]
    motions = [*axes, *(fd.cross(axis, x) for axis in axes)]
    modes = fd.VectorSpaceBasis([fd.Function(space).interpolate(motion) for motion in motions])
    modes.orthonormalize()
    whole = model.solution.function_space()
    arguments = {
        "near_nullspace": fd.MixedVectorSpaceBasis(whole, [modes, whole.sub(1)]),
        "options_prefix": None,
    }
    return replace(setting, options=common | _OWN_MASS | SPLITS[split], arguments=arguments)


def solve(
    peer: str = "AuxFlow",
    split: str | None = None,
    options: dict[str, Any] | None = None,
    **problem: Any,
) -> Record:
    """Time a new solver, with its set-up, once a tiny mesh has loaded the kernels."""
    from mpi4py import MPI

    tiny = _setting(split, (options or {}) | {"snes_auxflow_kernels": True}, **problem | {"n": 3})
    runner(tiny, peer)(math.inf)
    setting = _setting(split, options or {}, **problem)
    record, after = runner(setting, peer)(math.inf), resource.getrusage(resource.RUSAGE_SELF)
    record["megabytes"] = MPI.COMM_WORLD.allreduce(after.ru_maxrss) / 1024
    solution = setting.model.solution
    with solution.subfunctions[0].dat.vec_ro as velocity:
        record |= {"norm": velocity.norm(), "unknowns": solution.function_space().dim()}
    return record
