"""The solvers that are compared. All get one linear solver and one stopping test.

A solver is a sequence of stages, which share the solution. Every peer begins with a linear
solve, whose viscosity suits the problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd

from petsc_auxflow.driver.model.equations import Model

Options = dict[str, Any]
_NEWTON = {"snes_type": "newtonls", "snes_divergence_tolerance": "unlimited"}
_BACKTRACK = _NEWTON | {"snes_linesearch_type": "bt"}
_PICARD = _NEWTON | {"snes_linesearch_type": "basic"}
_INEXACT = {"ksp_rtol": 1e-3}
"""A tighter tolerance saves a peer no step, and its variant with Eisenstat-Walker is looser."""
_KRYLOV = {"ksp_type": "fgmres"}
VARIANTS: dict[str, tuple[Options, Options]] = {
    "lagged Jacobian": ({"snes_lag_jacobian": 2}, {}),
    "lagged preconditioner": ({"snes_lag_preconditioner": 3}, _KRYLOV),
    "Eisenstat-Walker": ({"snes_ksp_ew": True}, _KRYLOV | {"snes_lag_preconditioner": 3}),
}
"""What a peer may add to its options, and what that takes besides with a direct solver."""


@dataclass(frozen=True)
class Setting:
    """What the solvers of one problem share."""

    model: Model
    options: Options
    """The linear solver and the stopping test."""
    viscosity: float
    """That of the linear start."""
    variant: str | None = None
    arguments: Options = field(default_factory=dict)
    """For Firedrake's solver."""

    @property
    def for_peers(self) -> Options:
        """Those options without AuxFlow's. Every peer's matrix is symmetric, so it gets LDLᵀ."""
        own = "snes_python_type", "snes_auxflow_ldlt", "snes_auxflow_kernels"
        options = {k: v for k, v in self.options.items() if k not in own} | _INEXACT
        return options | ({"pc_type": "cholesky"} if options["pc_type"] == "lu" else {})

    def stage(self, options: Options, F: Any = None, J: Any = None, **arguments: Any) -> Any:
        """Return a solver with the common options."""
        ours = options.get("snes_type", "python") == "python"
        common = dict(self.options) if ours else self.for_peers
        if self.variant and options["snes_type"] != "ksponly":
            always, direct = VARIANTS[self.variant]
            common |= always | (direct if common["pc_type"] == "cholesky" else {})
        if not ours and self.model.stokes:  # for MassInvPC
            model, is_linear = self.model, options["snes_type"] == "ksponly"
            mu = (
                fd.Constant(self.viscosity) if is_linear else model.law.mu(model.invariant(model.u))
            )
            arguments["appctx"] = {"mu": -mu}
        return self.model.solver(common | options, F, J, **self.arguments | arguments)

    def linear_start(self, options: Options | None = None) -> Any:
        """Return the stage that every peer begins with."""
        model = self.model
        F = model.viscous(model.u, fd.Constant(self.viscosity)) + model.other_terms()
        return self.stage({"snes_type": "ksponly"} | (options or {}), F)

    def picard_operator(self) -> Any:
        """Return the Jacobian with the viscosity lagged."""
        model = self.model
        trial = fd.TrialFunction(model.solution.function_space())
        velocity = fd.split(trial)[0] if model.stokes else trial
        J = model.viscous(velocity, model.law.mu(model.invariant(model.u)))
        return J + fd.derivative(model.other_terms(), model.solution) if model.stokes else J


def auxflow(setting: Setting) -> list[Any]:
    """The default scheme."""
    return [setting.stage({})]


def newton_bt(setting: Setting) -> list[Any]:
    """Newton's method with PETSc's backtracking on the residual."""
    return [setting.linear_start(), setting.stage(_BACKTRACK)]


def _energy_search(setting: Setting, J: Any = None, **arguments: Any) -> Any:
    """Newton's method with PETSc's bisection on the energy's slope, F(u + λδu)·δu."""
    search = {"type": "bisection", "rtol": 0.1, "ltol": 1e-3, "atol": 0, "max_it": 60}
    options = {f"snes_linesearch_{key}": value for key, value in search.items()}
    return setting.stage(_NEWTON | options, J=J, **arguments)


def newton_energy(setting: Setting) -> list[Any]:
    """Newton's method with a line search on the energy."""
    return [setting.linear_start(), _energy_search(setting)]


def picard_newton(setting: Setting, steps: int) -> list[Any]:
    """Some Picard steps, and then Newton's method with backtracking."""
    picard = setting.stage(_PICARD | {"snes_max_it": steps}, J=setting.picard_operator())
    return [setting.linear_start(), picard, setting.stage(_BACKTRACK)]


def accelerated_picard(setting: Setting, kind: str) -> list[Any]:
    """Picard's iteration as the nonlinear preconditioner of Anderson mixing or NGMRES."""
    names = "ksp_", "pc_", "mat_mumps"
    linear = {k: v for k, v in setting.for_peers.items() if k.startswith(names)}
    options = {"snes_type": kind, "snes_divergence_tolerance": "unlimited"}
    options["npc"] = linear | _PICARD | {"snes_max_it": 1}  # type: ignore[assignment]
    return [setting.linear_start(), setting.stage(options, J=setting.picard_operator())]


def stress_velocity_newton(setting: Setting) -> list[Any]:
    """The method of Rudi, Shih and Stadler, for the Bingham law 2ν + σ/|Du|_ε.

    A dual variable T ≈ Du/|Du|_ε, kept in the unit ball, replaces one Du in Newton's rank-one
    term, which is then symmetrised.
    """
    model, law = setting.model, setting.model.law
    nu, sigma, eps = (getattr(law, name) for name in ("nu", "sigma", "eps"))
    points = fd.FiniteElement("Quadrature", model.mesh.ufl_cell(), 4, quad_scheme="default")
    dual = fd.Function(fd.TensorFunctionSpace(model.mesh, points))
    previous = fd.Function(model.solution)
    trial = fd.TrialFunctions(model.solution.function_space())[0]

    def parts(u: Any, direction: Any) -> tuple[Any, Any, Any]:
        g, e = model.strain(u), model.strain(direction)
        size, T = (
            fd.sqrt(fd.inner(g, g) + eps**2),
            dual / fd.max_value(1, fd.sqrt(fd.inner(dual, dual))),
        )
        return g, size, (e - (fd.inner(g, e) * T + fd.inner(T, e) * g) / (2 * size)) / size

    flux = 2 * nu * model.strain(trial) + sigma * parts(model.u, trial)[2]
    J = fd.inner(flux, model.strain(model.v)) * model.dx
    J += fd.derivative(model.other_terms(), model.solution)
    old = fd.split(previous)[0]
    g, size, change = parts(old, model.u - old)
    updated, update = fd.Function(dual), fd.interpolate(g / size + change, dual.function_space())

    def advance_dual(x: Any) -> None:
        if solver.snes.getIterationNumber():
            dual.assign(fd.assemble(update, tensor=updated))
        else:
            dual.zero()
        previous.assign(model.solution)

    solver = _energy_search(setting, J, pre_jacobian_callback=advance_dual)
    return [setting.linear_start(), solver]


PEERS: dict[str, Callable[[Setting], list[Any]]] = {
    "AuxFlow": auxflow,
    "Newton, bt": newton_bt,
    "Newton, energy": newton_energy,
    "3 Picard + Newton": lambda setting: picard_newton(setting, 3),
    "1 Picard + Newton": lambda setting: picard_newton(setting, 1),
    "10 Picard + Newton": lambda setting: picard_newton(setting, 10),
    "Picard, Anderson": lambda setting: accelerated_picard(setting, "anderson"),
    "Picard, NGMRES": lambda setting: accelerated_picard(setting, "ngmres"),
    "stress-velocity": stress_velocity_newton,
}
