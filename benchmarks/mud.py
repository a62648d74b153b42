"""Flows of a Herschel-Bulkley mud that are known in closed form, or up to a quadrature."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

YIELD, K, N = 10, 0.5, 0.6


def _rate(stress: float) -> float:
    return float(np.sign(stress) * (max(abs(stress) - YIELD, 0) / K) ** (1 / N))


def pipe(gradient: float, R: float = 0.025) -> dict[str, float]:
    """Return the results for a unit length of a pipe."""
    wall, m = gradient * R / 2, 1 / N
    plug = min(YIELD / wall, 1)
    shape = (1 - plug) ** 2 / (m + 3) + 2 * plug * (1 - plug) / (m + 2) + plug**2 / (m + 1)
    speed = R * (wall / K) ** m * (1 - plug) ** (m + 1)
    return {
        "flow_rate": np.pi * R**2 * speed * shape,
        "max_speed": speed / (m + 1),
        "dissipation": gradient * np.pi * R**2 * speed * shape,
        "unyielded_share": plug**2,
    }


def annulus(gradient: float, a: float = 0.0635, b: float = 0.108) -> dict[str, float]:
    """The stress is G (λ²/r - r) / 2, and λ is such that both walls are at rest."""
    width = 2 * YIELD / gradient

    def integral(start: float, power: int, end: float = b) -> float:
        def integrand(r: float) -> float:
            return r**power * _rate(gradient * (start * (start + width) / r - r) / 2)

        parts = ((a, start), (start + width, end))
        return sum(quad(integrand, *part, epsabs=0, epsrel=1e-11)[0] for part in parts)

    start = brentq(integral, a, b - width, args=(0,), xtol=1e-14)
    rate, square = -np.pi * integral(start, 2), start * (start + width)
    return {
        "flow_rate": rate,
        "max_speed": integral(start, 0, start + width),
        "dissipation": gradient * rate,
        "unyielded_share": width * (2 * start + width) / (b * b - a * a),
        "force_pipe": np.pi * gradient * (square - a * a),
        "force_hole": np.pi * gradient * (b * b - square),
    }
