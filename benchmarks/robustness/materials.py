"""The laws, as one expression whose numbers choose among them, and the stresses of solids."""

from typing import Any

import ufl
from ufl import conditional, inner, sqrt

Expr = Any
POWER, PLASTIC, SATURATING, NEWTONIAN = range(4)


def viscosity(c: dict[str, Any], q: Expr) -> Expr:
    """Return a Herschel-Bulkley law, a viscoplastic one, or (1 + bend q)^(p/2 - 1).

    The last is bounded for p = 1 and peaked for p = 0, and has a pole if its bend is negative.
    """
    s = q + c["eps"] ** 2
    power = s ** (c["p"] / 2 - 1) + conditional(c["yield"] > 0, c["yield"] / sqrt(s), 0)
    plastic = 1 / (c["eps"] + sqrt(s) / c["yield"])
    saturating = conditional(c["p"] > 0, 1 / sqrt(1 + abs(c["bend"]) * q), 1 / (1 + c["bend"] * q))
    others = conditional(c["kind"] < SATURATING, plastic, saturating)
    law = c["solvent"] + conditional(c["kind"] < PLASTIC, power, others)
    return conditional(c["kind"] < NEWTONIAN, law, 1)


def rubber(gradient: Expr, size: Expr) -> Expr:
    """Return the first Piola stress of a compressible Yeoh material."""
    F = ufl.Identity(2) + gradient
    return (1 + size * (inner(F, F) - 2)) * F + (4 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T


def kirchhoff(gradient: Expr, size: Expr) -> Expr:
    """Return that of a St Venant-Kirchhoff material."""
    F = ufl.Identity(2) + gradient
    E = (F.T * F - ufl.Identity(2)) / 2
    return F * (2 * E + 3 * size * ufl.tr(E) * ufl.Identity(2))


def return_map(gradient: Expr, size: Expr) -> Expr:
    """Return a trial stress, less its excess over a yield surface that hardens."""
    strain = ufl.sym(gradient)
    trial = 2 * ufl.dev(strain)
    norm = sqrt(inner(trial, trial) + 1e-24)
    excess = ufl.max_value(norm - size / 10, 0)
    return 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(2) - 0.9 * excess * trial / norm


SOLIDS = {"rubber": rubber, "Kirchhoff": kirchhoff, "return map": return_map}
