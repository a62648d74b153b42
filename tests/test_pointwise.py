"""The secant scheme and the cold start on arrays: no mesh, no form and no matrix."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from mpi4py import MPI

from petsc_auxflow import laws
from petsc_auxflow.core.state import Iterate, State
from petsc_auxflow.core.step import Linearisation, Step, Strain
from petsc_auxflow.methods import scales, start
from petsc_auxflow.methods.search import search
from petsc_auxflow.methods.secant import chord, resolvent
from petsc_auxflow.numerics.pointlaw import PointLaw, TermLaw
from petsc_auxflow.numerics.points import Flux, Points, Ranks

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
N = 50


def decades(low, high):
    # Firedrake's kernels may have switched subnormal numbers off in this process.
    return st.floats(low, high, allow_subnormal=False).map(lambda exponent: 10.0**exponent)


POWERS = st.floats(1.05, 30).map(lambda p: laws.PowerLaw(p).mu)
SMOOTH = st.one_of(
    POWERS,
    st.builds(laws.CarreauYasuda, st.floats(0.1, 4), st.floats(0.5, 3), decades(-2, 2)).map(
        lambda law: law.mu
    ),
    st.builds(laws.Bingham, decades(-2, 1), decades(-2, 1), decades(-6, 0)).map(lambda law: law.mu),
    st.tuples(POWERS, POWERS).map(lambda pair: lambda c: pair[0](c) + pair[1](c)),
)
MONOTONE = st.one_of(
    SMOOTH,
    decades(-3, 0).map(lambda size: laws.OptimalDesign(size).mu),
    POWERS.map(lambda mu: lambda c: np.clip(mu(c), 0.1, 10)),
    st.just(lambda c: 1 / np.sqrt(1 + c)),
)
SEEDS, UNITS = st.integers(0, 999), st.integers(-40, 40).map(lambda exponent: 2.0**exponent)


def points(mu, rate=1.0, stress=1.0):
    """Return points whose law is mu, in the given units of strain rate and of stress."""
    law = PointLaw([TermLaw(lambda c: stress / rate * mu(c / rate**2))], [N])
    return Points(np.linspace(1, 2, N), law, Ranks(MPI.COMM_SELF))


def state(at, g):
    return State(np.zeros(1), at, g.T, (g * g).sum(1))


def flux(sigma, g):
    return Flux(np.linalg.norm(sigma, axis=1), (sigma * g).sum(1))


def tensors(seed, spread=1):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(2, N, 3)) * 10 ** rng.uniform(-spread, spread, (2, N, 1))


def stiffnesses(at, sigma, g):
    """Return the tangent's eigenvalues: across Du, and along it."""
    tangent = chord.linearise(state(at, g), flux(sigma, g)).linearisation
    return np.array([tangent.m, tangent.m + tangent.k * tangent.at.q])


@given(MONOTONE, SEEDS)
def test_tangent_is_positive_definite_for_any_flux(mu, seed):
    g, sigma = tensors(seed, 3)
    g[0], sigma[1], sigma[2] = 0, 0, -g[2]
    found = stiffnesses(points(mu), sigma, g)
    assert np.all(np.isfinite(found) & (found > 0))


@given(st.floats(1.05, 2), SEEDS, UNITS)
def test_guess_that_rests_is_no_stiffer_than_at_half_of_the_digits(p, seed, rate):
    g = rate * tensors(seed)[0]
    g[0], at = 0, points(laws.PowerLaw(p).mu)
    typical = np.average(np.linalg.norm(g, axis=1), weights=at.weights)
    m = chord.linearise(state(at, g), None).linearisation.m
    assert m[0] <= (1e-8 * typical) ** (p - 2)


@given(SMOOTH, SEEDS)
def test_tangent_becomes_newtons_as_c_tends_to_q(mu, seed):
    g = tensors(seed)[0]
    g *= np.linspace(0.95, 1.05, N)[:, None] / np.linalg.norm(g, axis=1, keepdims=True)
    t, h = np.linalg.norm(g, axis=1), 1e-6
    newton = [mu(t * t), (mu((t + h) ** 2) * (t + h) - mu((t - h) ** 2) * (t - h)) / (2 * h)]
    for distance in (1e-3, 1e-5):
        near = g * (1 + distance)
        sigma = mu((near * near).sum(1))[:, None] * near
        assert stiffnesses(points(mu), sigma, g) == pytest.approx(np.array(newton), 40 * distance)
        c = chord.linearise(state(points(mu), g), flux(sigma, g)).c
        assert c == pytest.approx((near * near).sum(1), distance)


@given(SMOOTH, SEEDS, UNITS, UNITS)
def test_tangent_is_covariant(mu, seed, rate, stress):
    g, other = tensors(seed)
    sigma = mu((other * other).sum(1))[:, None] * other
    found = stiffnesses(points(mu, rate, stress), stress * sigma, rate * g)
    assert found * rate / stress == pytest.approx(stiffnesses(points(mu), sigma, g), 1e-6, 0)


@given(st.floats(1.1, 20), SEEDS)
def test_steps_follow_their_formulas_for_a_power_law(p, seed):
    (g, sigma), law = tensors(seed), TermLaw(laws.PowerLaw(p).mu)
    q, t = (g * g).sum(1), np.linalg.norm(g, axis=1)
    here = chord.law_values(law, q, *law.mu_and_growth(q), typical=1.0)
    s = chord.carried_stress(law, here, flux(sigma, g), floor=0.0)
    thins, size = p < 2 - 1e-12, np.linalg.norm(sigma, axis=1)
    capped = sigma * np.minimum(1, (2 * t) ** (p - 1) / size)[:, None]
    assert s == pytest.approx((capped * g).sum(1) / t if thins else size)
    there = chord.auxiliary(law, here, s, typical=1.0)
    assert there.t == pytest.approx(np.sign(s) * abs(s) ** (1 / (p - 1)))
    m, k, _ = chord.tangent(here, there)
    assert m == pytest.approx(np.maximum(t, 0 if thins else there.t) ** (p - 2))
    assert m + k * q == pytest.approx(np.maximum((t ** (p - 1) - s) / (t - there.t), 1e-8 * m))


def step_along(given, m0, e):
    return Step(given.at, given, m0, np.zeros(1), np.zeros(1), 1.0, Strain.of(given.at, e.T))


@given(decades(-4, 0), decades(-4, 0), SEEDS)
def test_tangent_lies_between_the_bounds_on_the_slope_of_the_law(least, eps, seed):
    """The theorem of docs/theory.md assumes so. Here T' falls from least + 1 / eps to least."""
    g, sigma = tensors(seed, 3)
    g[0], sigma[1], sigma[2] = 0, 0, -g[2]
    found = stiffnesses(points(lambda c: least + 1 / np.sqrt(c + eps**2)), sigma, g)
    slack = 1.01  # the tolerance of the root in step 2
    assert least / slack <= found.min() and found.max() <= (least + 1 / eps) * slack


@pytest.mark.parametrize("length", [1e-4, 0.1, 10, 1e4])
@pytest.mark.parametrize("load", [0.5, 0.92, 0.95, 0.99, 1.05, 3])
def test_search_lowers_the_energy_as_the_theorem_needs(load, length):
    """A plastic point at rest is loaded to near its yield stress, where the slope is slight."""
    least, eps = 1e-6, 1e-3
    at, e = points(lambda c: least + 1 / np.sqrt(c + eps**2)), np.full((N, 1), length)
    m = np.full(N, load / length)
    t = length * search(step_along(Linearisation.frozen(state(at, 0 * e), m), m, e))
    energy = least * t * t / 2 + np.hypot(t, eps) - eps - load * t
    assert energy <= -(load**2) / (200 * (least + 1 / eps))


@given(SMOOTH, SEEDS, UNITS, UNITS)
def test_corrector_finds_a_point_of_the_law(mu, seed, rate, stress):
    """If the correction is 2 H (Dv - ĝ), then σ + correction / 2 is the law's flux at ĝ."""
    (g, other), at = tensors(seed, 0.1), points(mu, rate, stress)
    sigma = stress * mu((other * other).sum(1))[:, None] * other
    given, m0, *_ = chord.linearise(state(at, rate * g), flux(sigma, rate * g))
    e = 1e-3 * rate * np.linalg.norm(g, axis=1, keepdims=True) * other
    step, axes = step_along(given, m0, e), given.at.g.T
    outer, sigma = axes[:, :, None] * axes[:, None], step.at_points.sigma()
    tangents = given.m[:, None, None] * np.eye(3) + given.k[:, None, None] * outer
    correction, before = resolvent.flux_correction(step).T, rate * g + e
    after = before - np.linalg.solve(tangents, correction[..., None] / 2)[..., 0]
    first, left = (
        np.linalg.norm(at.law.mu((a * a).sum(1))[:, None] * a - sigma.T - b, axis=1)
        for a, b in ((before, 0), (after, correction / 2))
    )
    assert np.all(left <= first / 10 + 1e-10 * np.linalg.norm(sigma, axis=0))


@given(MONOTONE, SEEDS)
def test_corrector_leaves_a_flux_that_obeys_the_law(mu, seed):
    g, sigma = tensors(seed)
    given, m0, *_ = chord.linearise(state(points(mu), g), flux(sigma, g))
    correction = resolvent.flux_correction(step_along(given, m0, 0 * g))
    stiffest = np.maximum(given.m, given.m + given.k * given.at.q)
    assert np.all(abs(correction) <= 1e-10 * stiffest * np.sqrt(given.at.q))


def drive(load, length, forced=0.0, resistance=0.0):
    return scales.Drive(load, resistance, np.ones(1), np.array([length]), np.array([forced]))


@given(st.floats(1.1, 50), decades(-6, 6), decades(-3, 3))
def test_starting_rate_carries_the_load(p, load, length):
    at, rate = points(laws.PowerLaw(p).mu), (load * length) ** (1 / (p - 1))
    if rate < 1e30:
        for data, expected in (
            (drive(load, length), rate),
            (drive(load, length, forced=3 * rate), 3 * rate),
            (drive(load, length, resistance=3 * load / rate / length), rate / 3),
        ):
            assert np.sqrt(scales.starting_c(at, data)) == pytest.approx(expected, 1e-6, 0)


@given(MONOTONE, decades(-1, 1), UNITS, UNITS, UNITS)
def test_starting_c_is_covariant(mu, load, rate, stress, length):
    assume(
        abs(load / (1e50 * mu(np.array(1e100))) - 1) > 1e-3
    )  # at a bounded law's limit, any rate is a root
    expected = scales.starting_c(points(mu), drive(load, 1.0))
    found = scales.starting_c(points(mu, rate, stress), drive(load * stress / length, length))
    # The rate is a root, to 1 %.
    assert np.all(expected > 0) and found / rate**2 == pytest.approx(expected, 0.05, 0)


@given(st.floats(1.1, 50), SEEDS, UNITS, UNITS)
def test_first_solution_is_scaled_to_its_least_energy(p, seed, rate, stress):
    at, e = points(laws.PowerLaw(p).mu, rate, stress), rate * tensors(seed)[0]
    r, m = (e * e).sum(1), np.full(N, stress / rate)
    step = step_along(Linearisation.frozen(state(at, 0 * e), m), m, e)
    squares, powers = at.integral(r / rate**2, (r / rate**2) ** (p / 2))
    assert search(step, 1e-4) == pytest.approx((squares / powers) ** (1 / (p - 1)), 2e-3, 0)


@given(MONOTONE, SEEDS, decades(-6, 6))
def test_first_flux_is_scaled_to_the_true_dissipation(mu, seed, m):
    at, g = points(mu), tensors(seed)[0]
    q = (g * g).sum(1)
    iterate = Iterate(np.zeros(1), at, g.T, q, np.zeros(1), np.zeros(1), 0.0, q)
    scaled = start.scale_flux(replace(iterate, flux=flux(m * g, g)), np.full(N, m)).flux
    assert at.integral(scaled.power) == pytest.approx(at.integral(mu(q) * q))
    assert scaled.norm * np.sqrt(q) == pytest.approx(scaled.power)
