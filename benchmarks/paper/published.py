"""The numbers that the paper reports. None marks a failure to converge in 200 iterations."""

from dataclasses import dataclass

from petsc_auxflow import laws


@dataclass(frozen=True)
class Column:
    """One column of an iteration table: a problem, and counts for three mesh levels."""

    label: str
    case: str
    law: laws.Law
    first_step: float
    pseudo: tuple[int, int, int]
    newton: tuple[int | None, int | None, int | None] = (None, None, None)


def _power(p: float, *entries: object) -> Column:
    return Column(f"p = {p:g}", "l_shape", laws.PowerLaw(p), *entries)  # type: ignore[arg-type]


def _bingham(eps: float, *entries: object) -> Column:
    return Column(f"ε = {eps:g}", "channel", laws.Bingham(1, 0.3, eps), 1, *entries)  # type: ignore[arg-type]


ITERATION_TABLES = {
    "Power law on the L-shape": [
        _power(1.5, 10, (15, 18, 18), (15, 16, 20)),
        _power(3, 9, (8, 8, 9), (8, 8, 10)),
        _power(4, 4, (9, 10, 12), (13, 15, 20)),
        _power(8, 0.5, (19, 18, 18), (25, None, None)),
        _power(10, 0.2, (28, 28, 31)),
        _power(20, 0.1, (25, 25, 28)),
        _power(40, 0.05, (25, 28, 29)),
        _power(80, 0.02, (30, 33, 34)),
        _power(100, 0.015, (31, 34, 38)),
    ],
    "Bingham channel": [
        _bingham(1e-2, (13, 12, 12), (8, 8, 7)),
        _bingham(1e-3, (19, 20, 19), (27, 18, 22)),
        _bingham(1e-4, (40, 35, 37), (None, 86, 92)),
    ],
    "Optimal design": [
        Column("square", "square", laws.OptimalDesign(0.0084), 1, (25, 37, 50), (46, 91, None)),
        Column("L-shape", "l_shape", laws.OptimalDesign(0.0145), 1, (30, 41, 58), (56, 155, None)),
    ],
}

CARREAU_YASUDA = [
    # a, n, and the rates of backward Euler and of Pseudo with τ = 1
    *zip(
        [1] * 6,
        (0.2, 0.33, 0.66, 0.9, 1.1, 2),
        *[(0.29, 0.37, 0.54, 0.65, 0.70, 0.67)] * 2,
        strict=True,
    ),
    *zip(
        (0.25, 0.5, 1, 1.5, 2, 4),
        [2.5] * 6,
        *[(0.56, 0.60, 0.67, 0.70, 0.70, 0.71)] * 2,
        strict=True,
    ),
    *zip(
        [3] * 6,
        (0.2, 0.33, 0.66, 1.1, 3, 4),
        (0.19, 0.29, 0.51, 0.74, 0.71, 0.71),
        (0.19, 0.29, 0.51, 0.74, 0.71, 0.72),
        strict=True,
    ),
    *zip(
        (0.25, 0.5, 1, 1.5, 2, 4),
        [4] * 6,
        (0.58, 0.59, 0.67, 0.70, 0.70, 0.71),
        (0.62, 0.69, 0.72, 0.72, 0.71, 0.73),
        strict=True,
    ),
]
