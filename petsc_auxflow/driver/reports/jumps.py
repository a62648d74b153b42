"""Estimate where the error is, from the jumps of the stress between cells.

The law's own norm of a jump is [stress] : [Du], which is about |[F]|² for F = √mu Du (Diening and
Kreuzer, 2008). It stays finite at a yield surface, and ignores the arbitrary stress in a plug.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...numerics import NOT_ZERO, Array
from ..meshes.build import broken_family
from ..model.equations import Model
from ..model.pressure import numbered_cells

_IDLE = 1e-6
"""A cell with less than this share of its material's mean dissipation has no error of note."""


class Jumps(NamedTuple):
    """The arrays are for the cells that a rank owns."""

    errors: Array
    """Of the energy."""
    shares: Array
    """The same, over the cell's own dissipation."""
    share: float
    """The same for the whole mesh."""


def jumps_of(model: Model) -> Jumps:
    """Measure the present solution. Between two materials, a jump is no error."""
    mesh, strain, comm = model.mesh, model.strain(model.u), model.mesh.comm
    element = fd.FunctionSpace(mesh, broken_family(mesh), model.degree - 1).ufl_element()
    space = fd.TensorFunctionSpace(mesh, element, shape=strain.ufl_shape)
    F = fd.Function(space).interpolate(fd.sqrt(model.finite_viscosity()) * strain)
    material = numbered_cells(mesh, model.materials)
    gap, test = fd.jump(F), fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
    square = fd.conditional(fd.eq(material("+"), material("-")), fd.inner(gap, gap), 0)
    work = fd.dot(fd.as_vector([square, 1]), fd.avg(test))
    squares, areas = fd.assemble(work * model.dS).dat.data_ro.T
    densities = fd.as_vector([1, fd.inner(F, F)]) * model.weight
    volumes, powers = model.cell_integrals(densities, model.dx).dat.data_ro.T
    errors, own = volumes * squares / (areas + NOT_ZERO), material.dat.data_ro.astype(int)
    sums = [np.bincount(own, x, len(model.materials) + 1) for x in (errors, powers, volumes)]
    error, power, volume = comm.allreduce(np.array(sums, dtype=float))
    idle = _IDLE * volumes * power[own] / volume[own] + NOT_ZERO
    return Jumps(errors, errors / (powers + idle), float(error.sum() / (power.sum() + NOT_ZERO)))
