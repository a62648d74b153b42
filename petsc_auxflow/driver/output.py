"""The files of a single run: fields for ParaView, and a convergence plot."""

import importlib.util
from pathlib import Path
from typing import Any

import firedrake

from ..errors import AuxFlowError
from .model import Model
from .run import plugin_of


def require_writers() -> None:
    """Refuse to start if the results could not be written."""
    for module, package in (("matplotlib", "matplotlib"), ("vtkmodules", "vtk")):
        if importlib.util.find_spec(module) is None:
            raise AuxFlowError(f"Writing results needs {package}: run `pip install {package}`.")


def write_fields(path: Path, model: Model, solver: Any) -> None:
    """Write u, p, and the cell averages of c and of the viscosity."""
    fields = [f.copy(deepcopy=True) for f in model.solution.subfunctions]
    for field, name in zip(fields, "up", strict=False):
        field.rename(name)
    q, plugin = model.invariant(model.u), plugin_of(solver)
    values, dx = {"c": q, "viscosity": model.law.mu(q)}, model.dx
    if plugin is not None:
        values = {"c": plugin.c(), "viscosity": plugin.viscosity()}
        if plugin.c().function_space().finat_element.space_dimension() == 1:
            dx = dx(degree=0)
    cells = firedrake.FunctionSpace(model.mesh, "DG", 0)
    test = firedrake.TestFunction(cells)
    volumes = firedrake.assemble(test * dx).dat.data_ro
    for name, value in values.items():
        fields.append(firedrake.Function(cells, name=name))
        fields[-1].dat.data_wo[:] = firedrake.assemble(value * test * dx).dat.data_ro / volumes
    firedrake.VTKFile(str(path), comm=model.mesh.comm).write(*fields)


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, Any]:
    """Return a figure that needs no display, and its axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns)


def plot_residuals(axes: Any, histories: dict[str, list[float | None]]) -> None:
    """Draw residual norms against linear solves."""
    for label, residuals in histories.items():
        axes.semilogy([r or float("nan") for r in residuals], "o-", markersize=3, label=label)
    axes.set(xlabel="linear solves", ylabel="residual norm")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend()


def write_plot(path: Path, record: dict[str, Any]) -> None:
    """Save a run's convergence history."""
    figure, axes = new_figure(1, 1, (6, 4))
    plot_residuals(axes, {record["reason"]: record["residuals"]})
    axes.set_title(record["law"], fontsize=9)
    figure.savefig(path)
