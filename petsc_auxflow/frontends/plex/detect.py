"""Find the law in a flux, from its values alone.

If f1(G) = mu(G:QG) QG + an affine part, then f1(tG) / t changes with t along QG. A few directions
of G so give Q. It may be that of the gradient, of its symmetric part or of any other strain.
"""

from fractions import Fraction

import numpy as np
from scipy.linalg import lapack

from ...numerics import ACCUMULATED, NOT_ZERO, NUDGE, SUMMED, Array, Index
from ...numerics.points import Ranks
from ..tables.cells import Uncovered
from .points import Arguments

BEYOND = 1e3
"""A function is called with strain rates up to so many times those that the data give. Its table
or its inner iteration was written for such values, and not for all that floats can hold."""
_RATES = np.geomspace(1e-30, 1e30, 101)
"""Any units have their strain rates among these."""
_LOWER = 0.25, 1e-3, 1e-6, 1e-12
"""The shares of the highest strain rate at which a flux is compared with its values there."""
_SAMPLE, _SIMPLE = 256, 100
"""The points that stand for all, and the largest denominator that a strain is written with."""
LINEAR = "its flux is linear in its gradient"
NO_LAW = "its flux is no viscosity times a strain"


def sample_of(record: Arguments) -> Index:
    """Return some points that are spread over this rank's. No period of the mesh is theirs."""
    size = len(record.rows)
    return np.unique((np.arange(min(size, _SAMPLE)) * (5**0.5 - 1) / 2 % 1 * size).astype(int))


def find_law(record: Arguments, flux: float, ranks: Ranks) -> None:
    """Give the record's law its strain, or raise `Uncovered`. The data ask for about this flux."""
    law, size = record.law, record.law.flux.outputs
    directions = np.random.default_rng(0).normal(size=(2 * size + 4, size)) / size**0.5
    law.scale, law.reach = _rates_for(record, directions[0], flux, ranks)
    every, top = np.arange(len(record.rows)), law.reach
    high, best = _secant(record, every, directions[0], top), (0.0, 0, 1.0)
    for share in _LOWER if every.size else ():
        scores = _change(high, _secant(record, every, directions[0], share * top))[1]
        best = max(best, (float(scores.max()), int(scores.argmax()), share))
    scores = ranks.comm.allgather(best[0])
    if max(scores) <= NUDGE:
        raise Uncovered(LINEAR)
    found = None
    if ranks.comm.rank == np.argmax(scores):
        at = np.full(len(directions), best[1])
        changes = _change(*(_secant(record, at, directions, t) for t in (top, best[2] * top)))[0]
        strain = _strain_for(directions, changes, size)
        found = None if strain is None else (strain, _probe_for(record, at[:size], strain))
    if (found := ranks.comm.bcast(found, int(np.argmax(scores)))) is None:
        raise Uncovered(NO_LAW)
    law.rows, law.probe = len(found[0]), found[1]
    law.strain[:] = found[0]
    if not holds(record, np.r_[sample_of(record), every[best[1] :][:1]], ranks):
        raise Uncovered(NO_LAW)


def holds(record: Arguments, at: Index, ranks: Ranks) -> bool:
    """Tell whether what the flux has beside the law is affine, at some points and at any rate."""
    law, size = record.law, record.law.flux.outputs
    rates = np.repeat([law.scale, *(law.reach * np.array(_LOWER))], at.size)[:, None]
    at = np.tile(at, 1 + len(_LOWER))
    ends = np.random.default_rng(0).normal(size=(2, at.size, size)) * rates / size**0.5
    gradients = ends[0], ends[1] / 4, (ends[0] + ends[1] / 4) / 2
    first, second, middle = (record.fluxes(at, G, is_rest=True) for G in gradients)
    sizes = sum(abs(record.fluxes(at, G)).max(axis=1, initial=0) for G in gradients)
    return not ranks.any(abs(first + second - 2 * middle).max(axis=1, initial=0) > NUDGE * sizes)


def _rates_for(
    record: Arguments, direction: Array, flux: float, ranks: Ranks
) -> tuple[float, float]:
    """Raise the strain rate until half of the points carry a flux, and until all carry far more.

    Where the data ask for none, or the law cannot carry it, the user's unit must do.
    """
    at, typical, top = sample_of(record), 0.0, 1.0
    for rate in _RATES if flux > 0 else ():
        stress = abs(_secant(record, at, direction, rate)[0]).max(axis=1, initial=0) * rate
        marks = stress >= flux, stress >= BEYOND * flux, stress > 0, ~np.isfinite(stress)
        carrying, beyond, present, overflowing = ranks.total(*map(np.sum, marks))
        if overflowing and rate > _RATES[0]:
            break
        top, typical = rate, typical or rate * (2 * carrying > present)
        if beyond == present > 0:
            break
    return typical or min(top, 1.0), top


def _secant(record: Arguments, at: Index, G: Array, rate: float) -> tuple[Array, Array]:
    """Return the odd part of the flux over the strain rate, and its round-off."""
    ahead, back = record.fluxes(at, rate * G), record.fluxes(at, -rate * G)
    return (ahead - back) / (2 * rate), SUMMED * abs(ahead).max(axis=1, initial=0) / rate


def _change(high: tuple[Array, Array], low: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the difference of two secants, and how well it stands out from their round-off."""
    change, noise = high[0] - low[0], high[1] + low[1] + NOT_ZERO
    return change, np.nan_to_num(SUMMED * abs(change).max(axis=1) / noise, posinf=0)


def _strain_for(directions: Array, changes: Array, size: int) -> Array | None:
    """Return L, if there is one Q = LᵀL that takes each direction along its change."""
    units = changes / abs(changes).max(axis=1, keepdims=True)
    units = units / np.linalg.norm(units, axis=1, keepdims=True)
    if not np.all(np.isfinite(units)):
        return None
    across = np.eye(size) - units[:, :, None] * units[:, None, :]
    terms, upper = np.einsum("kai,kj->kaij", across, directions), np.triu_indices(size)
    terms = (terms + terms.transpose(0, 1, 3, 2) * (1 - np.eye(size)))[:, :, *upper]
    _, values, vectors = np.linalg.svd(terms.reshape(-1, upper[0].size), full_matrices=False)
    Q = np.zeros((size, size))
    Q[upper] = Q.T[upper] = vectors[-1]
    Q = np.vectorize(_simplest)(Q / Q.flat[np.argmax(abs(Q))])
    factor, order, rank, _ = lapack.dpstrf(Q, tol=NUDGE)
    strain = np.triu(factor)[:rank, np.argsort(order)]
    is_found = values[-1] <= NUDGE and np.allclose(strain.T @ strain, Q, 0, NUDGE)
    return np.where(abs(strain) > ACCUMULATED, strain, 0) if is_found else None


def _simplest(entry: float) -> float:
    """Make a half or a third exact, so that a rigid motion has no strain."""
    simple = float(Fraction(entry).limit_denominator(_SIMPLE))
    return simple if abs(simple - entry) < ACCUMULATED else entry


def _probe_for(record: Arguments, at: Index, strain: Array) -> int:
    """Choose the softest component, so that the rest is no less stiff than zero.

    Among equals that is a shear, to whose flux no pressure is added.
    """
    units = np.linalg.norm(strain, axis=0)
    G = np.diag(1 / np.where(units > 0, units, 1))
    stiffness = abs(np.diag(_secant(record, at, G, record.law.scale)[0]) / units)
    softest = np.flatnonzero((stiffness <= (1 + NUDGE) * stiffness[units > 0].min()) & (units > 0))
    row, column = np.divmod(softest, record.dim)
    return int([*softest[row != column], *softest, np.argmax(units)][0])
