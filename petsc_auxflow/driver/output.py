"""The fields of a run, for ParaView."""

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
