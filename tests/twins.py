"""Problems on identical meshes, whose answers and counts both front ends must share.

Each suite compares its own with the figures here, which are Firedrake's.
"""

import numpy as np
from forms import eps, p_laplace, scalar, stokes
from library import *


def grid(n, keep=lambda x, y: True, low=0):
    """Triangles with sides of 1/n that fill [low, 1]², or a part of it."""
    side = (1 - low) * n + 1
    points = low + np.array([(i, j) for i in range(side) for j in range(side)]) / n
    corners = [k for k, (x, y) in enumerate(points) if max(x, y) < 1 and keep(x, y)]
    cells = np.add.outer(corners, [[0, side, 1], [side, side + 1, 1]]).reshape(-1, 3)
    used, inverse = np.unique(cells, return_inverse=True)
    return mesh_from(points[used], inverse.reshape(-1, 3))


def l_shape(p):
    u, v, bc = scalar(grid(32, lambda x, y: x < 0 or y >= 0, low=-1))
    return (p_laplace(u, v, p) - v) * dx, u, bc, u


def bingham_channel():
    w, u, p, v, q = stokes(grid(24))
    y = SpatialCoordinate(mesh_of(w))[1]
    profile = as_vector([0.02 - max_value(abs(y - 0.5) - 0.3, 0) ** 2 / 2, 0])
    mu = 2 + 0.3 * 2**0.5 / sqrt(inner(eps(u), eps(u)) + 1e-8)
    F = (mu * inner(eps(u), eps(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    return F, w, DirichletBC(space_of(w).sub(0), profile, "on_boundary"), u


# The builder, the count of steps, and the integrals of |u|² and |grad u|².
TWINS = {
    "p = 1.5": (lambda: l_shape(1.5), 4, (0.00214785646, 0.024495512)),
    "p = 4": (lambda: l_shape(4), 4, (0.0971692464, 1.06722948)),
    "p = 100": (lambda: l_shape(100), 7, (0.210253886, 2.8476665)),
    "Bingham channel": (bingham_channel, 5, (0.000325293609, 0.00533413508)),
}


def squared_norms(u):
    return [integral(inner(a, a) * dx(degree=4)) for a in (u, grad(u))]
