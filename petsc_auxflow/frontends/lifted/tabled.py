"""A viscous term whose strain has the same factors everywhere, and so needs no form."""

import numpy as np

from ...forms.algebra import SAME, monomials
from ...forms.detect import Structure, ViscousTerm
from ...forms.evaluate import Program
from ...forms.scalarise import Expr
from ...forms.terminals import axis_of, position_of
from ...numerics import Array
from ..tables.cells import StrainTerm, Uncovered


class Factors:
    """The strain as a matrix times the atoms of one field. Its entries may hold Constants."""

    def __init__(self, term: ViscousTerm, strain: list[Expr], structure: Structure) -> None:
        """Raise `Uncovered` if it is not that."""
        atoms, table = term.invariant.strains, term.invariant.table
        rows = [monomials(component, atoms) for component in strain]
        entries = {(i, *xs): a for i, row in enumerate(rows) for (xs, _), a in row.items()}
        self._programs = [Program(a, None) for a in (*entries.values(), *table.values())]
        self.field, *others = {structure.field_of(atom) for atom in atoms}
        for is_unfit, why in (
            (term.integral.integral_type() != "cell", "it is on facets"),
            (not term.variational, "its flux is not the derivative of its invariant"),
            (others, "its invariant has several fields"),
            (None in map(axis_of, atoms), "it has second derivatives"),
            (any(len(key) != 2 for key in (*entries, *table)), "its strain has a known part"),
            (
                any(a.fields or not a.supported for a in self._programs),
                "its metric varies in space",
            ),
        ):
            if is_unfit:
                raise Uncovered(why)
        first = sum(structure.field_sizes[: self.field])
        self.terms = [StrainTerm(i, position_of(a) - first, axis_of(a) or 0) for i, a in entries]
        self._places = np.array([(i, atoms.index(a)) for i, a in entries]).T
        self._products = np.array([[atoms.index(a) for a in key] for key in table]).T
        self._constants: list[list[float]] | None = None

    def now(self) -> tuple[Array, bool]:
        """Return the factors of its terms, and whether the invariant is the sum of its squares."""
        if (constants := [program.constants() for program in self._programs]) != self._constants:
            values = np.array([a(None, *b) for a, b in zip(self._programs, constants, strict=True)])
            factors, table = np.split(values.astype(float), [len(self.terms)])
            matrix, form = np.zeros((2, *[1 + self._products.max()] * 2))
            matrix[tuple(self._places)], form[tuple(self._products)] = factors, table
            error = abs(matrix.T @ matrix - (form + form.T) / 2).max()
            self._constants, self._now = constants, (factors, bool(error <= SAME * form.max()))
        return self._now
