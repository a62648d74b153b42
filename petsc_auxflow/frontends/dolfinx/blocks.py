"""One form in one unknown, for the analysis, and compiled blocks of what that makes of it."""

import itertools
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ...errors import AuxFlowError
from ...forms.scalarise import Expr, scalarise
from ...numerics import Array
from .measures import Regions, with_explicit_degrees
from .user import UserProblem


class Blocks:
    """With blocks, u, δu and the arguments are symbols: long vectors that join those of each."""

    def __init__(self, user: UserProblem) -> None:
        self._user, self.regions = user, Regions()
        self.increments = [fem.Function(space) for space in user.spaces]
        self.entity_maps: list[Any] = []
        """Those of the meshes of facets that point values live on."""
        space, self.u, self.du = user.spaces[0], user.unknowns[0], self.increments[0]
        if user.has_blocks:
            size, cell = sum(map(_size, user.unknowns)), user.mesh.basix_cell()
            degree = max(1, *(space.ufl_element().embedded_superdegree for space in user.spaces))
            element = basix.ufl.element("DG", cell, degree, shape=(size,))
            space = ufl.FunctionSpace(user.mesh.ufl_domain(), element)
            self.u, self.du = ufl.Coefficient(space), ufl.Coefficient(space)
        self.test, self.trial = ufl.TestFunction(space), ufl.TrialFunction(space)

    def joined(self, given: Any, rank: int) -> Any:
        """Return the user's form, or their list or table of forms, as one."""
        total = ufl.Form([])
        for place, form in parts_of(self._user, given, rank).items():
            arguments = zip(form.arguments(), (self.test, self.trial), place, strict=False)
            mapping = {own: self._part(whole, number) for own, whole, number in arguments}
            form = with_explicit_degrees(self.regions.adopt(form))
            total += self.symbolic(ufl.replace(form, mapping))
        return total

    def symbolic(self, expr: Any) -> Any:
        """Rewrite a form or an expression of the user's in the one unknown."""
        parts = {u: self._part(self.u, i) for i, u in enumerate(self._user.unknowns)}
        return ufl.replace(expr, parts) if self._user.has_blocks else expr

    def real(self, expr: Expr, *place: int) -> Expr:
        """Rewrite a scalar in the user's Functions, and in the arguments of one block."""
        if not self._user.has_blocks:
            return expr
        spaces = self._user.spaces
        mapping = {self.u: _stacked(self._user.unknowns), self.du: _stacked(self.increments)}
        for number, (whole, chosen) in enumerate(zip((self.test, self.trial), place, strict=False)):
            mapping[whole] = _stacked(
                [
                    ufl.Argument(space, number) if i == chosen else ufl.zero(space.value_shape)
                    for i, space in enumerate(spaces)
                ]
            )
        return scalarise(ufl.replace(expr, mapping))

    def compiled(self, form: Any, *place: int) -> Any:
        """Compile one block of a form, or return None if it is zero."""
        integrals = (i.reconstruct(self.real(i.integrand(), *place)) for i in form.integrals())
        kept = [i for i in integrals if not isinstance(i.integrand(), ufl.classes.Zero)]
        if not kept:
            return None
        return fem.form(self.regions.tagged(ufl.Form(kept)), entity_maps=self.entity_maps)

    def vector(self, form: Any) -> Callable[[], Array]:
        """Return a function that assembles the owned rows of a linear form."""
        return self.assembler([self.compiled(form, i) for i in range(len(self._user.spaces))])

    def assembler(self, forms: list[Any]) -> Callable[[], Array]:
        """The same for compiled blocks, of which those that are zero are None."""
        spaces = self._user.spaces
        vectors = [la.vector(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]

        def assemble() -> Array:
            for vector, block in zip(vectors, forms, strict=True):
                if block is not None:
                    vector.array[:] = 0
                    fem.assemble_vector(vector.array, block)
                    vector.scatter_reverse(la.InsertMode.add)
            sizes = np.diff(self._user.ends)
            return np.concatenate([v.array[:n] for v, n in zip(vectors, sizes, strict=True)])

        return assemble

    def matrix(self, form: Any, like: str) -> Any:
        """Compile a bilinear form, for the blocks of the "jacobian" or of the "preconditioner"."""
        spaces = self._user.spaces
        table: list[list[Any]] = [[None] * len(spaces) for _ in spaces]
        for i, j in itertools.product(range(len(spaces)), repeat=2):
            if self._user.has_block(like, i, j):
                zero = ufl.ZeroBaseForm((ufl.TestFunction(spaces[i]), ufl.TrialFunction(spaces[j])))
                table[i][j] = self.compiled(form, i, j) or fem.form(zero)
        return table if self._user.has_blocks else table[0][0]

    def _part(self, whole: Expr, number: int) -> Expr:
        if not self._user.has_blocks:
            return whole
        unknown, start = self._user.unknowns[number], sum(map(_size, self._user.unknowns[:number]))
        entries = np.empty(_size(unknown), dtype=object)
        for i in range(entries.size):
            entries[i] = whole[start + i]
        return ufl.as_tensor(entries.reshape(unknown.ufl_shape).tolist())


def parts_of(user: UserProblem, given: Any, rank: int) -> dict[tuple[int, ...], Any]:
    """Return the blocks of what the user has attached that are not zero, by their places."""
    name = ("form", "preconditioner")[rank - 1]
    if user.has_blocks and isinstance(given, ufl.Form) and given.arguments()[0].part() is not None:
        given = ufl.extract_blocks(given)
    parts = {}
    for place in itertools.product(range(len(user.spaces)), repeat=rank):
        form = given
        for index in place if user.has_blocks else ():
            if not isinstance(form, list | tuple) or len(form) != len(user.spaces):
                raise AuxFlowError(
                    f"attach: {name} must have the problem's {len(user.spaces)} blocks."
                )
            form = form[index]
        if form is None or isinstance(form, ufl.ZeroBaseForm):
            continue
        if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise AuxFlowError(
                f"attach: {name} must be the UFL form that the problem was made from, not a "
                f"{'compiled form' if isinstance(form, fem.Form) else type(form).__name__}."
            )
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if spaces != [user.spaces[index] for index in place]:
            raise AuxFlowError(f"attach: {name} is in other spaces than the problem's unknown.")
        parts[place] = form
    return parts


def _size(expr: Expr) -> int:
    return int(np.prod(expr.ufl_shape))


def _stacked(parts: list[Expr]) -> Expr:
    return ufl.as_vector([p[i] if i else p for p in parts for i in np.ndindex(p.ufl_shape)])
