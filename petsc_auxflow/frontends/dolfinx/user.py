"""The user's side of a DOLFINx problem: its unknown, its forms and its boundary values."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ...errors import AuxFlowError
from ...forms.scalarise import Expr
from ...forms.terminals import uniform_value
from ...numerics import Array, Index, Mask
from ...petsc.runtime import check_version
from ..lifted.host import skew_among
from .given import Given
from .layout import Layout

check_version("DOLFINx", tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])))
uniform_value.register(fem.Constant, lambda constant: constant.value)

Parts = dict[tuple[int, ...], ufl.Form]
"""The blocks of a form that are not zero, by their places."""


class UserProblem(Layout):
    """The `Host` of a DOLFINx solver."""

    def __init__(self, given: Given) -> None:
        unknowns: Sequence[fem.Function] = given.u if isinstance(given.u, Sequence) else [given.u]
        if not all(isinstance(unknown, fem.Function) for unknown in unknowns):
            raise AuxFlowError("attach: u must be the unknown Function, or a list of them.")
        if unknowns[0].dtype != np.float64:
            raise AuxFlowError("petsc-auxflow needs real, double-precision Functions.")
        super().__init__(given.u)
        self.given, self.unknown = given, unknowns[0]
        self.residual: Parts = {}
        self.preconditioner: Parts = {}
        self.data: list[Expr] = []
        """The unknowns, and then the other Functions and the Constants of the forms."""
        self.skew: frozenset[Expr] = frozenset()
        self.is_verified = given.is_certain
        """Whether the residual is known to be the form's."""
        self.has_callbacks = False
        """Whether the user's function has been seen to derive data of the form from the state."""
        self.evaluated_at: Array | None = None
        """The state at which that function was called last."""

    def read_forms(self) -> None:
        """Take the forms apart, or raise if they do not fit the unknown."""
        self.residual = self._parts_of(self.given.form, 1)
        if self.given.preconditioner is not None:
            self.preconditioner = self._parts_of(self.given.preconditioner, 2)
        held = {function for form in self.residual.values() for function in form.coefficients()}
        if self.given.has_own_function and held.isdisjoint(self.unknowns):
            raise AuxFlowError("attach: form does not hold the unknown u.")
        self.list_data()

    def list_data(self) -> None:
        """Note the Functions and Constants of the forms, in the order of their signatures."""
        found = (datum for form in self.forms for datum in data_of(form))
        self.data = list(dict.fromkeys([*self.unknowns, *found]))
        self.skew = self.skew_tensors()

    @property
    def forms(self) -> list[ufl.Form]:
        """All blocks of the residual and of the preconditioner."""
        return [*self.residual.values(), *self.preconditioner.values()]

    def _parts_of(self, given: Any, rank: int) -> Parts:
        name, count = ("form", "preconditioner")[rank - 1], len(self.spaces)
        is_sum = isinstance(given, ufl.Form) and given.arguments()[:1]
        if self.has_blocks and is_sum and given.arguments()[0].part() is not None:
            given = ufl.extract_blocks(given)
        parts = {}
        for place in itertools.product(range(count), repeat=rank):
            form = given
            for index in place if self.has_blocks else ():
                if not isinstance(form, Sequence) or len(form) != count:
                    raise AuxFlowError(f"attach: {name} must have the problem's {count} blocks.")
                form = form[index]
            if form is None or isinstance(form, ufl.ZeroBaseForm):
                continue
            if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
                raise AuxFlowError(
                    f"attach: {name} must be the UFL form that the problem was made from, not a "
                    f"{'compiled form' if isinstance(form, fem.Form) else type(form).__name__}."
                )
            for argument, index in zip(form.arguments(), place, strict=True):
                if not _are_alike(argument.ufl_function_space(), self.spaces[index]):
                    raise AuxFlowError(
                        f"attach: {name} is in other spaces than the problem's unknown."
                    )
            parts[place] = form
        return parts

    def still_describes(self, given: Given) -> bool:
        """Tell whether the analysis of the form holds."""
        return given.is_same(self.given) and self.skew == self.skew_tensors()

    def skew_tensors(self) -> frozenset[Expr]:
        """Return the square tensors among the data that are not symmetric at present."""
        return skew_among(self.data, _nodal_values, self.mesh.comm)

    def dirichlet_dofs(self) -> list[Index]:
        """Return those of each block, ghosts included. The list of conditions may change."""
        none = np.empty(0, dtype=np.int32)
        by_block = ([none, *(bc.dof_indices()[0] for bc in bcs)] for bcs in self._bcs_by_block())
        return [np.unique(np.concatenate(dofs)) for dofs in by_block]

    def dirichlet_rows(self) -> Mask:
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

    def _bcs_by_block(self) -> list[list[fem.DirichletBC]]:
        """A condition is on the space of an unknown, or on that of its test function."""
        bcs, spaces = list(_flattened(self.given.bcs)), [[space] for space in self.spaces]
        for (number,), form in self.residual.items():
            spaces[number].append(form.arguments()[0].ufl_function_space())
        return [
            [bc for bc in bcs if any(V._cpp_object.contains(bc.function_space) for V in twins)]
            for twins in spaces
        ]

    def move_to(self, x: Array, layout: PETSc.Vec) -> None:
        self.load(self.unknowns, x)

    def without_checks(self) -> AbstractContextManager[None]:
        return nullcontext()

    def integrate(self, form: ufl.Form) -> float:
        local = fem.assemble_scalar(fem.form(form, **self.given.options()))
        return float(self.mesh.comm.allreduce(local))

    def is_taped(self) -> bool:
        return False

    def like_unknown(self, values: PETSc.Vec, name: str) -> fem.Function | list[fem.Function]:
        functions = [fem.Function(space, name=name) for space in self.spaces]
        self.load(functions, values.array_r)
        return functions if self.has_blocks else functions[0]

    def leave_at(self, x: Array) -> None:
        self.load(self.unknowns, x, ghosts=False)

    @contextmanager
    def evaluating_at(self, x: Array) -> Iterator[None]:
        """Set the unknown for a function of the user's that takes it for the solver's vector."""
        if self.given.has_own_function:
            self.load(self.unknowns, x)
        self.evaluated_at = x
        yield


def data_of(form: ufl.Form) -> list[Expr]:
    """Return the Functions and then the Constants of a form."""
    return [*form.coefficients(), *form.constants()]


def array_of(datum: fem.Function | fem.Constant) -> Array:
    """Return the values of a Function or a Constant, which can be written to."""
    return datum.value if isinstance(datum, fem.Constant) else datum.x.array


def _flattened(bcs: object) -> Iterator[fem.DirichletBC]:
    if isinstance(bcs, fem.DirichletBC):
        yield bcs
    elif isinstance(bcs, Sequence) and not isinstance(bcs, str):
        yield from itertools.chain.from_iterable(map(_flattened, bcs))
    elif bcs is not None:
        raise AuxFlowError(f"attach: bcs must be a list of DirichletBC, not {type(bcs).__name__}.")


def _are_alike(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Tell whether two spaces differ in no more than their identity, as a clone does."""
    if (a.ufl_domain(), a.ufl_element()) != (b.ufl_domain(), b.ufl_element()):
        return False
    return a == b or not a.mesh.comm.allreduce(not np.array_equal(a.dofmap.list, b.dofmap.list))


def _nodal_values(tensor: fem.Function | fem.Constant) -> Array:
    """Return a row for each node. It is a whole tensor if the element stores that."""
    if isinstance(tensor, fem.Constant):
        return np.asarray(tensor.value)
    size, values = tensor.function_space.dofmap.index_map_bs, tensor.x.array
    if tensor.ufl_element().is_symmetric:
        return np.zeros(tensor.ufl_shape)
    return values.reshape(-1, *tensor.ufl_shape) if size == np.prod(tensor.ufl_shape) else values
