"""The matrices for the complement and its preconditioner: the user's, where they have room."""

from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc

from ...numerics import Index, Mask
from ...petsc import native
from ...petsc.runtime import copy_null_spaces
from ...petsc.storage import blocks_of
from ..lifted.filling import Fill, Filling
from ..once import once
from .blocks import Table
from .given import jacobian_arguments
from .mass import PressureMass
from .quadrature import DolfinxLifting
from .splits import Splits
from .subdomains import share_dirichlet_rows, subdomain_matrix
from .user import UserProblem


class Filled:
    """A matrix and the compiled form that fills it."""

    def __init__(
        self, lifting: DolfinxLifting, number: int, snes: PETSc.SNES, like: PETSc.Vec, split: bool
    ) -> None:
        """Take the lifting's table of that number. A matrix that is `split` is for BDDC."""
        self._layout, self._is_split = lifting.layout, split
        table, theirs = lifting.tables()[number], snes.getJacobian()[number]
        made_for = jacobian_arguments(snes).get(("jacobian", "preconditioner")[number])
        room = (made_for or []) if self._layout.has_blocks else [[made_for]]
        is_theirs = not split and made_for is not None and _has_room(theirs, room, table)
        self._lifting, self._room = lifting, room if is_theirs else None
        self._form = self._fitted(table)
        self._theirs = made_for if is_theirs and not theirs.assembled else None
        """The user's form, until it is known that the matrix has kept all of its entries."""
        if split:
            self.matrix = subdomain_matrix(self._layout, self._form, like)
        elif is_theirs:
            self.matrix = theirs
        else:
            is_nested = self._layout.has_blocks and (theirs or like).getType() == "nest"
            self.matrix = create_matrix(self._form, "nest" if is_nested else None)

    def _fitted(self, table: Table) -> fem.Form | Table:
        room = self._room
        table = [
            [
                _block(self._lifting, form, i, j, room and room[i][j] is not None)
                for j, form in enumerate(row)
            ]
            for i, row in enumerate(table)
        ]
        return table if self._layout.has_blocks else table[0][0]

    @once
    def _remainder(self) -> fem.Form | Table:
        return self._fitted(self._lifting.remainder_table())

    def assemble(
        self, dofs: list[Index], fixed: Mask, diagonal: float, theirs: PETSc.Mat, way: Fill | None
    ) -> None:
        """Fill it, with a value on the diagonal of the Dirichlet rows, and their null spaces."""
        bcs = [
            fem.dirichletbc(u, [rows, rows], u.function_space)
            for u, rows in zip(self._layout.unknowns, dofs, strict=True)
        ]

        def fill(form: fem.Form | Table, diagonal: float = diagonal) -> None:
            self.matrix.zeroEntries()
            assemble_matrix(self.matrix, form, bcs, diag=diagonal)
            self.matrix.assemble()

        # A first assembly gives up the room that it has not used, which their Jacobian may need.
        own, self._theirs, blocks = self._theirs, None, blocks_of(self.matrix).values()
        if own is not None and any(block.getType()[3:] != "aij" for block in blocks):
            fill(own)
            own = None
        if own is not None or not (way and way(self.matrix, lambda: fill(self._remainder(), 1.0))):
            fill(self._form)
        if own is not None and any(block.getInfo()["nz_unneeded"] for block in blocks):
            for block in blocks:
                native.call("MatResetPreallocation", block)
            fill(own)
            fill(self._form)
        if self._is_split:
            share_dirichlet_rows(self.matrix, fixed, diagonal)
        if theirs and theirs != self.matrix:
            copy_null_spaces(theirs, self.matrix, keep=True)


def _has_room(matrix: PETSc.Mat, room: Table, table: Table) -> bool:
    """Tell whether a matrix is assembled, and couples neighbouring cells wherever a form does."""
    pairs = (pair for rows in zip(room, table, strict=True) for pair in zip(*rows, strict=True))
    kind = fem.IntegralType.interior_facet
    return matrix.getType() != "mffd" and all(
        kind in theirs.integral_types
        for theirs, ours in pairs
        if theirs is not None and ours is not None and kind in ours.integral_types
    )


def _block(
    lifting: DolfinxLifting, form: fem.Form | None, i: int, j: int, has_room: object
) -> fem.Form | None:
    """A block that the user's matrix leaves out stays out. One of our own gets what it needs."""
    if has_room is None:
        return form or (lifting.blocks.zero(i, j, stored=True) if i == j else None)
    if not has_room:
        return lifting.blocks.zero(i, j) if i == j else None
    return form or lifting.blocks.zero(i, j)


class Assembly:
    """What a problem evaluates. It lasts from one solve to the next."""

    def __init__(self, user: UserProblem, lifting: DolfinxLifting) -> None:
        self.user, self.lifting, self.filling = user, lifting, Filling(lifting)
        self.splits, self.mass = Splits(user, lifting.fields), PressureMass(lifting)
        self._filled: dict[tuple[int, ...], list[Filled]] = {}

    def filled(self, snes: PETSc.SNES, like: PETSc.Vec) -> list[Filled]:
        """Return the complement, and then its preconditioner if we assemble one."""
        is_bddc, (A, P, _) = snes.getKSP().getPC().getType() == "bddc", snes.getJacobian()
        if (key := (is_bddc, A.handle, P.handle)) not in self._filled:
            last = len(self.lifting.tables()) - 1 if P != A else 0
            numbers = range(last + 1)
            filled = [Filled(self.lifting, n, snes, like, is_bddc and n == last) for n in numbers]
            self._filled = {key: filled}
        return self._filled[key]
