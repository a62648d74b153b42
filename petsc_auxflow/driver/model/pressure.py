"""A pressure that is continuous in each material, and may jump between two.

Materials that touch use different components of a vector, and the pressure in a cell is the
component of its material. The nodes that a component does not use are held at zero.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ...forms.scalarise import Expr
from ...numerics import Index, Mask

Zones = tuple[int, ...]


def numbered_cells(mesh: fd.MeshGeometry, groups: list[Zones]) -> fd.Function:
    """Return the number of each cell's group, from 1, or 0 if it is in none."""
    numbers = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    values, rows = numbers.dat.data_wo_with_halos, numbers.cell_node_map().values_with_halo
    for number, zones in enumerate(groups, 1):
        for zone in zones:
            values[rows[mesh.cell_subset(zone).indices]] = number
    return numbers


class Pressure:
    """With one material, it is Taylor and Hood's."""

    def __init__(self, mesh: fd.MeshGeometry, degree: int, materials: list[Zones]) -> None:
        self.space = self._scalar = fd.FunctionSpace(mesh, "CG", degree)
        self._zones = self._by_component(materials) if len(materials) > 1 else materials
        self.size = len(self._zones) or 1
        self.components = numbered_cells(mesh, self._zones)
        """That of each cell, from 1."""
        if self.size > 1:
            self.space = fd.VectorFunctionSpace(mesh, "CG", degree, dim=self.size)

    def of(self, field: Expr) -> Expr:
        """Return the pressure that a function of the space stands for."""
        if self.size == 1:
            return field
        is_own = (fd.eq(self.components, i + 1) for i in range(self.size))
        return fd.dot(fd.as_vector([fd.conditional(own, 1.0, 0.0) for own in is_own]), field)

    def level(self, zones: Zones = ()) -> fd.Function:
        """Return a pressure that is 1 in some zones, or in all, and zero elsewhere."""
        if not zones and self.size == 1:
            return fd.Function(self.space).assign(1)
        level, size = fd.Function(self.space), self._scalar.node_set.size
        shared = (tuple(z for z in own if not zones or z in zones) for own in self._zones)
        columns = [self._touched(own)[:size] for own in shared]
        level.dat.data_wo[...] = np.transpose(columns).reshape(level.dat.data_ro.shape)
        return level

    def pins(self, space: WithGeometry) -> list[fd.DirichletBC]:
        """Return the conditions on the unused nodes of the pressure's part of a mixed space."""
        if self.size == 1:
            return []
        return [
            _AtNodes(space.sub(i), 0, tuple(np.flatnonzero(~self._touched(zones)).tolist()))
            for i, zones in enumerate(self._zones)
        ]

    def _touched(self, zones: Zones) -> Mask:
        """Mark the nodes of some zones. Another rank may have the cell that a node is in."""
        inside, space = numbered_cells(self._scalar.mesh(), [zones]), self._scalar
        mass = inside * fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx
        return np.array(fd.assemble(mass, diagonal=True).dat.data_ro_with_halos > 0)

    def _by_component(self, materials: list[Zones]) -> list[Zones]:
        nodes = np.array([self._touched(zones) for zones in materials], dtype=float)
        touches, taken = self._scalar.mesh().comm.allreduce(nodes @ nodes.T) > 0, list[int]()
        for row in touches:
            beside = {component for component, near in zip(taken, row, strict=False) if near}
            taken.append(min(set(range(len(materials))) - beside))
        pairs = list(zip(materials, taken, strict=True))
        return [sum((zones for zones, own in pairs if own == i), ()) for i in range(max(taken) + 1)]


class _AtNodes(fd.DirichletBC):
    """Its subdomain is a rank's list of nodes."""

    @cached_property
    def nodes(self) -> Index:
        return np.array(self.sub_domain, dtype=fd.PETSc.IntType)
