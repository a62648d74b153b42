"""Estimate the error of each result from its values on ever finer meshes, and show what holds."""

import math
import re
from typing import NamedTuple

import numpy as np

from ...numerics import Array

Results = dict[str, float | None]

_FASTEST, _SLOWEST = 1 / 4, 0.9
"""The shares of an error that a level is taken to leave, at least and at most. At a yield surface
or at a point, numbers converge at second order at best, so a faster fall is chance."""
_SOLVED = 1e-6
"""The share of a result that the solver's own tolerance leaves in doubt."""
_ROUGH = {"unyielded_share": 1 / 2, "shear_rate": 1 / 2}
"""The least for these kinds, which vary with the place of a point or a surface in its cell."""
_UNSEEN = 0.25
"""Cells that were not refined keep an error that no change shows. So a result that has moved is
taken to be no better than the energy, or than this share of what is asked."""
_NOTHING = 2
"""A result that is within so many errors of zero, and has fallen over three levels, is zero."""
_KINDS = re.compile(r"flow_rate|force|mean_pressure|p_at|u_|max_speed|shear_rate|B_|.*")
_SAME_UNITS = {"p_at": "mean_pressure", "u_": "max_speed", "B_": "shear_rate"}
_MOTIONS = ("flow_rate", "max_speed", "shear_rate", "dissipation", "reynolds_number")


class Level(NamedTuple):
    """What the solve on one mesh has found."""

    results: Results
    scales: dict[str, float] = {}
    """The typical size of some kinds of result in this flow, beside which one may be nothing."""
    doubts: dict[str, float] = {}
    """The errors of some results that no comparison of levels need show."""
    loads: dict[int, float] = {}
    """How near each wholly rigid region is to flowing, from 0 to 1."""
    is_at_rest: bool = False
    roughness: float = 0.0
    """The relative error of the energy, by the jumps of the stress, or 0 if that is not known."""


class Settling(NamedTuple):
    """How far the last level's results can be trusted."""

    errors: Results
    """None is for an error that is not known."""
    unsettled: list[str]
    hopeless: list[str]
    """Those among them whose changes have not fallen on three levels, as at a singular corner."""


def settling(levels: list[Level], share: float) -> Settling:
    """Judge the last level. A number that is zero within its error is judged by its like.

    That is the largest result of its kind, or that kind's typical size.
    """
    last = levels[-1]
    series = {name: [level.results[name] for level in levels] for name in last.results}
    known = {name: np.array(values) for name, values in series.items() if None not in values}
    found = Settling(dict.fromkeys(series), [], [])
    if len(levels) == 1:
        return found._replace(unsettled=list(known))
    largest = {"unyielded_share": 1.0, **last.scales}
    for name, values in known.items():
        largest[_kind(name)] = max(largest.get(_kind(name), 0.0), abs(values[-1]))
    pressures = [values[-1] for name, values in known.items() if _kind(name) == "mean_pressure"]
    drop = np.ptp(pressures) if pressures else 0.0  # a pressure's zero is arbitrary
    may_flow = not all(_stays_rigid(levels, region, share) for region in last.loads)
    for name, values in known.items():
        size, peers, is_motion = abs(values[-1]), largest[_kind(name)], _kind(name) in _MOTIONS
        if may_flow and (is_motion or name == "unyielded_share"):
            found.unsettled.append(name)
            continue
        if last.is_at_rest and is_motion:  # what is left is round-off, or the creep of a plug
            found.errors[name] = float(abs(values[-2:]).max()) + last.scales.get(_kind(name), 0.0)
            continue
        unseen = min(np.ptp(values), min(last.roughness, _UNSEEN * share) * size)
        least = max(_SOLVED * size, _SOLVED**2 * peers, last.doubts.get(name, 0.0), unseen)
        error = float(
            max(_error(values, _SOLVED * peers, _ROUGH.get(_kind(name), _FASTEST)), least)
        )
        is_falling = len(levels) > 2 and size < abs(values).max()
        is_nothing = size <= max(_NOTHING * error * is_falling, _SOLVED * peers)
        scale = peers if is_nothing or name == "unyielded_share" else size
        scale = max(scale, drop) if _kind(name) == "mean_pressure" else scale
        found.errors[name], changes = error, abs(np.diff(values))
        if error > share * scale:
            found.unsettled.append(name)
            if len(changes) > 3 and np.all(changes[-3:] > _SLOWEST * changes[-4:-1]):
                found.hopeless.append(name)
                found.errors[name] = None
    return found


def digits_that_hold(value: float, error: float) -> tuple[str, str]:
    """Round a value at the first digit of its error, and the error upwards to cover that too."""
    if not error:
        return f"{value:.6g}", "0"
    unit = 10.0 ** math.floor(math.log10(error))
    rounded = round(value / unit) * unit if abs(value) > error else 0.0
    digits = math.floor(math.log10(abs(rounded) / unit + 0.5)) + 1 if rounded else 1
    bound = math.ceil(10 * (error + abs(value - rounded)) / unit) * unit / 10
    return f"{rounded:#.{digits}g}".replace(".e", "e").rstrip("."), f"{bound:.3g}"


def _stays_rigid(levels: list[Level], region: int, share: float) -> bool:
    """A coarse mesh carries more than the material does. So its load must settle, and below 1."""
    loads = np.array([level.loads.get(region, 1.0) for level in levels])
    return bool(_error(loads, _SOLVED) < min(share, 1 - loads[-1]))


def _error(values: Array, noise: float, fastest: float = _FASTEST) -> float:
    """Sum the changes that are yet to come, but count on no better than first order.

    One change shows no rate, and may be small by chance, so it is given the slowest.
    """
    *earlier, last = np.diff(values)
    before = max((abs(d) * fastest**age for age, d in enumerate(earlier[::-1])), default=0.0)
    is_drifting = abs(last) > noise and all(last * d > 0 for d in earlier[-2:])
    rate = min(abs(last) / max(before, noise), _SLOWEST) if is_drifting else 0.0
    return float(max(abs(last) * max(rate / (1 - rate), 1), fastest * before))


def _kind(name: str) -> str:
    match = _KINDS.match(name)
    assert match is not None
    return _SAME_UNITS.get(match[0], match[0])
