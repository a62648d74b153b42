"""What a NonlinearProblem has given its SNES: the unknown, its fields and its boundary values."""

import re
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...forms.terminals import uniform_value
from ...numerics import Array, Index, Mask
from ...numerics.fields import blocked
from ...runtime import check_version
from .. import attached
from ..lifted.host import skew_among

check_version("DOLFINx", tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])))
uniform_value.register(fem.Constant, lambda constant: constant.value)


class Field(NamedTuple):
    """A block of the unknown, or a part of a mixed one."""

    space: Any
    """A space of its own."""
    rows: Index
    """Where each owned entry of a Function on that space is, among the unknown's."""


class UserProblem:
    """The unknown is a list of Functions, with one entry unless the problem has blocks."""

    has_callbacks = False
    default_ksp_rtol: float | None = None

    def __init__(self, snes: PETSc.SNES) -> None:
        given, self._jacobian = snes.getFunction()[1][2], snes.getJacobian()[2][2]
        self.has_blocks = isinstance(given["u"], list | tuple)
        self.unknowns = list(given["u"]) if self.has_blocks else [given["u"]]
        self.spaces = [u.function_space for u in self.unknowns]
        self.mesh, self.bcs = self.spaces[0].mesh, given["bcs"]
        self.form, self.preconditioner = attached(snes, "form"), attached(snes, "preconditioner")
        self._compiled = given["residual"] if self.has_blocks else [given["residual"]]
        self.ends = [0, *accumulate(map(_owned, self.spaces))]
        self.data: list[Any] = []
        """The Functions and Constants of the form, once it has been read."""
        self.skew: frozenset[Any] = frozenset()
        if self.unknowns[0].dtype != np.float64:
            raise AuxFlowError("petsc-auxflow needs real, double-precision Functions.")

    @property
    def compiled_preconditioner(self) -> Any:
        """The problem's P, if it has one."""
        return self._jacobian.get("preconditioner")

    def has_block(self, name: str, i: int, j: int) -> bool:
        """Tell whether the "jacobian" or the "preconditioner" has room for a block."""
        return not self.has_blocks or self._jacobian[name][i][j] is not None

    def still_describes(self, snes: PETSc.SNES) -> bool:
        """Tell whether the analysis of the form holds."""
        forms = attached(snes, "form"), attached(snes, "preconditioner")
        same = forms[0] is self.form and forms[1] is self.preconditioner
        return same and self.skew == self.skew_tensors()

    def skew_tensors(self) -> frozenset[Any]:
        """Return the square tensors among the data that are not symmetric at present."""
        return skew_among(self.data, _values, self.mesh.comm)

    @cached_property
    def fields(self) -> list[Field]:
        """In the order of the unknown's components."""
        return fields_of(self.spaces)

    @cached_property
    def components(self) -> list[list[slice | Index]]:
        """The owned rows of each component of each field."""
        sizes = [field.space.dofmap.index_map_bs for field in self.fields]
        if len(self.fields) == len(self.spaces):
            return list(map(blocked, self.ends, self.ends[1:], sizes))
        return [list(f.rows.reshape(-1, n).T) for f, n in zip(self.fields, sizes, strict=True)]

    @property
    def dirichlet_rows(self) -> Mask:
        """Mark the owned unknowns that have Dirichlet values. The list of those may change."""
        fixed = np.zeros(self.ends[-1], dtype=bool)
        for bcs, start in zip(self._bcs_by_block(), self.ends, strict=False):
            for dofs, owned in (bc.dof_indices() for bc in bcs):
                fixed[start + dofs[:owned]] = True
        return fixed

    def with_dirichlet_values(self, x: Array) -> Array:
        """Return x with the boundary values of the problem."""
        self.load(self.unknowns, x)  # a value may be the unknown itself
        x = x.copy()
        for number, bcs in enumerate(self._bcs_by_block()):
            for bc in bcs:
                bc.set(x[self.ends[number] : self.ends[number + 1]])
        return x

    def _bcs_by_block(self) -> list[list[Any]]:
        return list(fem.bcs_by_block(fem.extract_function_spaces(self._compiled), self.bcs))

    def load(self, functions: list[Any], values: Array | float, ghosts: bool = True) -> None:
        """Set Functions that are like the unknowns."""
        whole = np.broadcast_to(values, self.ends[-1])
        for function, start, stop in zip(functions, self.ends, self.ends[1:], strict=False):
            function.x.array[: stop - start] = whole[start:stop]
            if ghosts:
                function.x.scatter_forward()

    def move_to(self, x: Array, layout: PETSc.Vec) -> None:
        """Set the unknown."""
        self.load(self.unknowns, x)

    def hastened(self) -> AbstractContextManager[None]:
        """DOLFINx checks nothing that takes time."""
        return nullcontext()

    def is_taped(self) -> bool:
        """DOLFINx has no tape."""
        return False

    def like_unknown(self, values: PETSc.Vec, name: str) -> Any:
        """Return a new Function, or one for each block."""
        functions = [fem.Function(space, name=name) for space in self.spaces]
        self.load(functions, values.array_r)
        return functions if self.has_blocks else functions[0]

    def leave_at(self, x: Array) -> None:
        """Set its owned part."""
        self.load(self.unknowns, x, ghosts=False)

    def evaluating_at(self, x: Array) -> AbstractContextManager[None]:
        """DOLFINx has no callbacks to keep track of."""
        return nullcontext()


def fields_of(spaces: list[Any]) -> list[Field]:
    """Return the fields of an unknown that has a block in each space."""
    fields = []
    for space, start in zip(spaces, [0, *accumulate(map(_owned, spaces))], strict=False):
        if not space.ufl_element().is_mixed:
            fields.append(Field(space, start + np.arange(_owned(space))))
            continue
        for number in range(space.num_sub_spaces):
            part, places = space.sub(number).collapse()
            fields.append(Field(part, start + np.ravel(places)[: _owned(part)]))
    return fields


def _owned(space: Any) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def _values(tensor: Any) -> Array:
    """Return a row for each node. It is a whole tensor if the element stores that."""
    if isinstance(tensor, fem.Constant):
        return np.asarray(tensor.value)
    size, values = tensor.function_space.dofmap.index_map_bs, tensor.x.array
    if tensor.ufl_element().is_symmetric:
        return np.zeros(tensor.ufl_shape)
    return values.reshape(-1, *tensor.ufl_shape) if size == np.prod(tensor.ufl_shape) else values
