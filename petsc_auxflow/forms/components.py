"""Write an invariant as a sum of squares, whose roots are the components of the strain."""

import numpy as np
import ufl
from ufl import classes as uc

from ..numerics import LAST_DIGITS
from .algebra import NOTHING, ONE, SAME, Probe, proportional
from .invariants import Invariant, Invariants
from .scalarise import Expr, is_number


def components(invariant: Invariant, invariants: Invariants) -> list[Expr]:
    """Return expressions that are affine in the unknown, and whose squares add up to q.

    This is Cholesky's factorisation, with 1 as a last variable for a known strain. It runs on
    the coefficients and on random values of them at once, and the values tell which are zero.
    They cannot tell that below a row which turns with the data, as with a wall's normal: where
    its pivot vanishes, a later one takes its place.
    """
    variables = [*invariant.strains, ONE]
    size, probe = len(variables), Probe(1, invariants.skew)
    index = {atom: i for i, atom in enumerate(invariant.strains)}
    matrix: list[list[Expr]] = [[uc.Zero()] * size for _ in variables]
    # No += or -= here: on a Constant or a Function of the user's, those would change its value.
    for atoms, value in invariant.table.items():
        i, j = sorted([*(index[atom] for atom in atoms), size - 1, size - 1][:2])
        matrix[i][j] = matrix[i][j] + (value if i == j else value / 2)
    upper = np.array([[probe(entry) for entry in row] for row in matrix])
    values, diagonal = upper + np.triu(upper, 1).T, [matrix[i][i] for i in range(size)]
    scale, result, unsure = np.sqrt(abs(upper.diagonal())), [], set[int]()
    for i in range(size):
        is_pivot = abs(values[i, i]) > SAME * scale[i] ** 2
        if not is_pivot and i not in unsure:
            continue
        present = [
            j
            for j in range(i, size)
            if abs(values[i, j]) > NOTHING * scale[i] * scale[j] or {i, j} <= unsure
        ]
        factor = _inverse_root(matrix[i][i], diagonal[i])
        row = {j: factor * matrix[i][j] for j in present}
        result.append(sum(row[j] * variables[j] for j in row))
        direction = {j: ufl.as_ufl(float(values[i, j])) for j in row}
        turns = not proportional({j: matrix[i][j] for j in row}, direction, invariants.skew)
        if turns and not is_number(matrix[i][i]):
            unsure.update(present)
        for j in row:
            for k in (k for k in row if k >= j):
                matrix[j][k] = matrix[j][k] - row[j] * row[k]
        if is_pivot:
            values = values - np.outer(values[i], values[i]) / values[i, i]
    return result


def _inverse_root(pivot: Expr, diagonal: Expr) -> Expr:
    """Data may make a pivot vanish in places, and its row with it."""
    if is_number(pivot):
        return abs(float(pivot)) ** -0.5 if float(pivot) else 0
    return ufl.conditional(pivot > LAST_DIGITS * abs(diagonal), 1 / ufl.sqrt(pivot), 0)
