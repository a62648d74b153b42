"""What iterative solvers need beyond the matrix: its fields, and their rigid-body modes."""

import numpy as np
from petsc4py import PETSc

from ...numerics.points import Ranks
from ...petsc import native
from .layout import Field, Layout


class Splits:
    """Supplies what the user has not. Fields are named by their numbers, as under Firedrake."""

    def __init__(self, layout: Layout, lifted: set[int]) -> None:
        self._layout, self._lifted, self._done = layout, lifted, False

    def supply(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Act once, before a preconditioner is first set up."""
        done, self._done, fields = self._done, True, self._layout.fields
        if done:
            return
        if len(fields) == 1:
            if not matrix.getNearNullSpace() and (modes := _modes(fields[0], matrix.comm)):
                matrix.setNearNullSpace(modes)
        elif pc.getType() == "fieldsplit" and not native.has_splits(pc):
            nested = matrix.getNestISs()[0] if matrix.getType() == "nest" else None
            for number, rows in enumerate(nested or (_rows(field, matrix) for field in fields)):
                if number in self._lifted and len(nested or fields) == len(fields):
                    self._add_modes(fields[number], rows, matrix, number if nested else None)
                pc.setFieldSplitIS((str(number), rows))

    def _add_modes(
        self, field: Field, rows: PETSc.IS, matrix: PETSc.Mat, block: int | None
    ) -> None:
        given = block is not None and matrix.getNestSubMatrix(block, block).getNearNullSpace()
        if not given and rows.getBlockSize() > 1 and (modes := _modes(field, matrix.comm)):
            rows.compose("nearnullspace", modes)


def _rows(field: Field, matrix: PETSc.Mat) -> PETSc.IS:
    """Return a field's rows in order, in blocks if the components of each node are together."""
    size, ordered = field.space.dofmap.index_map_bs, np.sort(field.rows)
    nodes = field.rows.reshape(-1, size)
    apart = np.any(nodes[np.argsort(nodes[:, 0])].ravel() != ordered)
    indices = (ordered + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    rows = PETSc.IS().createGeneral(indices, matrix.comm)
    if not Ranks(matrix.comm.tompi4py()).any(apart):
        rows.setBlockSize(size)
    return rows


def _modes(field: Field, comm: PETSc.Comm) -> PETSc.NullSpace | None:
    """Return the rigid motions of a velocity, in the order of its rows."""
    space, size = field.space, field.space.dofmap.index_map_bs
    if size < 2 or space.value_shape != (size,) or size != space.mesh.geometry.dim:
        return None
    if not space.element.interpolation_ident:
        return None
    points = space.tabulate_dof_coordinates()[np.argsort(field.rows[::size]), :size]
    coordinates = PETSc.Vec().createWithArray(points.ravel(), bsize=size, comm=comm)
    return PETSc.NullSpace().createRigidBody(coordinates)
