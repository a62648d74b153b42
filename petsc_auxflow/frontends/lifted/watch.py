"""Tell whether the data of some expressions have changed, so that what they gave can be kept."""

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ...forms.scalarise import Expr
from ...numerics import Array
from ...numerics.points import Ranks

Reader = Callable[[Expr | ufl.Mesh], list[Array]]
"""Returns the arrays of a Function or a Constant, or those of a mesh's coordinates."""


class Watch:
    """It compares values, since a user may write to any array and leave no other trace."""

    def __init__(self, expressions: Iterable[Expr], mesh: ufl.Mesh, read: Reader) -> None:
        found = {a: None for expr in expressions for a in traverse_unique_terminals(expr)}
        unchanging = uc.ScalarValue | uc.Zero | uc.Identity | uc.MultiIndex | uc.Label | uc.Argument
        self.data = [a for a in found if not isinstance(a, unchanging | uc.GeometricQuantity)]
        meshes = {domain: None for a in found for domain in extract_domains(a)}
        self._watched, self._read = [*self.data, *meshes | {mesh: None}], read
        self._seen: list[Array] = []

    def has_changed(self, ranks: Ranks) -> bool:
        """Tell whether they have on any rank, since the last call."""
        now = [array for datum in self._watched for array in self._read(datum)]
        if changed := ranks.any(not (self._seen and all(map(np.array_equal, now, self._seen)))):
            self._seen = [array.copy() for array in now]
        return changed
