"""Compare the tables' matrix and forces with those that a library assembles from the form."""

import numpy as np
import ufl

from petsc_auxflow.core.step import Linearisation
from petsc_auxflow.frontends.choice import front_end_for
from petsc_auxflow.options import Settings


def residual(u, v, x, dx, strain, pressures=None, friction=False):
    """The law varies in space, so that the order of the points matters."""
    if strain == "sym":
        D, E = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    else:
        D, E = ufl.grad(u), ufl.grad(v)
    q, B = ufl.inner(D, D), ufl.inner(D, E)
    if strain == "shelf":
        q, B = q + ufl.div(u) ** 2, B + ufl.div(u) * ufl.div(v)
    viscous = (2 + x[0] + q) ** 0.3 * B * dx
    if friction:
        viscous += (1 + ufl.inner(u, u)) ** -0.25 * ufl.inner(u, v) * dx
    if pressures is None:
        return viscous, viscous
    p, r = pressures
    return viscous - p * ufl.div(v) * dx + 3 * r * ufl.div(u) * dx, viscous


def assert_same(snes, x, forces):
    """At Newton's coefficients, S is the user's Jacobian. `forces` has the viscous residual."""
    front_end, rough = front_end_for(snes, Settings(kernels=True), None), x.duplicate()
    rough.array[:] = np.random.default_rng(x.comm.rank).normal(size=x.getLocalSize())
    (A, P, _), (expected, found) = snes.getJacobian(), (x.duplicate() for _ in range(2))
    snes.computeJacobian(x, A, P)
    A.mult(rough, expected)
    problem, _ = front_end.pose(snes, x)
    at = problem.measure(x.array_r.copy())[0]
    mu, growth = at.points.law.mu_and_growth(at.q)
    for _ in range(2):  # the second has the other terms from the first
        with problem.complement(Linearisation(at, mu, 2 * growth / at.q, at.q)) as S:
            S.matrix.mult(rough, found)
        assert (found - expected).norm() < 1e-13 * expected.norm()
    difference = problem.forces(mu * at.g) - np.where(problem.fixed, 0, forces)
    assert problem.ranks.norm(difference) < 1e-13 * problem.ranks.norm(forces)
    said = "\n".join(front_end.describe())
    assert "by slots" in said and said.count("tables; law: compiled") == problem.terms, said
