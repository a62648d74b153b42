"""Values at points and along lines."""

import re
from dataclasses import dataclass

import numpy as np

from ...errors import AuxFlowError
from ...numerics import HALF_DIGITS, Array
from ..inputs.choices import Options
from ..inputs.expressions import Formula
from .equations import Model
from .sampling import Sampler

_SAMPLES = 101
"""Along a line, so that they are a hundredth of its length apart."""
_ON_THE_WALL = 0.05
"""A point of a curved wall may lie outside the mesh by this share of a cell. It gets the values
on the wall."""
Profile = dict[str, list[float | None]]


@dataclass(frozen=True)
class ProbeOption:
    """A point, or a line through two or more."""

    option: str
    corners: tuple[tuple[float, ...], ...]
    axes: str
    stokes: bool
    curl: int
    """As the job has it."""

    @property
    def name(self) -> str:
        """What the user has called it."""
        return self.option.partition("_")[2]

    @property
    def is_line(self) -> bool:
        """Whether it has a profile, and no results."""
        return len(self.corners) > 1

    @property
    def quantities(self) -> list[str]:
        """The names of what is sampled."""
        own = [*(f"u_{axis}" for axis in self.axes), "p"] if self.stokes else ["u"]
        fields = ["B", *(f"B_{axis}" for axis in self.axes)] if self.curl else []
        return [*own, "shear_rate", *fields]

    @property
    def result_names(self) -> list[str]:
        """Those of a point's values among the results of a run."""
        return [] if self.is_line else [f"{each}_at_{self.name}" for each in self.quantities]

    def points(self) -> tuple[Array, Array]:
        """Return the distance of each sample from the start, and its position."""
        corners = np.array(self.corners)
        ends = np.cumsum([0, *np.linalg.norm(np.diff(corners, axis=0), axis=1)])
        distances = np.linspace(0, ends[-1], _SAMPLES if self.is_line else 1)
        return distances, np.column_stack([np.interp(distances, ends, x) for x in corners.T])


def probes_of(options: Options, axes: str, stokes: bool, curl: int) -> list[ProbeOption]:
    """Read the options -probe_<name> and -line_<name>."""
    probes = []
    for option, text in options.items():
        kind, _, name = option.partition("_")
        if kind not in ("probe", "line"):
            continue
        if not re.fullmatch(r"[\w+-]+", name):
            raise AuxFlowError(f"-{option}: give it a name of letters, digits, _, + and -.")
        corners = tuple(Formula.parse(t, "", len(axes), option).parts for t in text.split(";"))
        if (len(set(corners)) > 1) != (kind == "line") or (kind == "probe" and len(corners) > 1):
            expected = "two or more points, with ; between them" if kind == "line" else "one point"
            raise AuxFlowError(f"-{option} {text[:80]!r}: expected {expected}.")
        probes.append(ProbeOption(option, corners, axes, stokes, curl))
    return probes


def sample(
    probes: list[ProbeOption], model: Model
) -> tuple[dict[str, float | None], dict[str, Profile]]:
    """Return the results at the points, and each line's profile. Raise if one misses the mesh."""
    results: dict[str, float | None] = {}
    lines, sampler = {}, Sampler(model) if probes else None
    for probe in probes:
        assert sampler is not None
        distances, points = probe.points()
        values = _values_at(points, sampler, model, probe.curl)
        if np.isnan(values[:, 0]).all():
            raise AuxFlowError(
                f"-{probe.option} lies outside the mesh. Give it in the units after -mesh_scale."
            )
        columns = [
            [None if np.isnan(x) else float(x) for x in c]
            for c in (distances, *points.T, *values.T)
        ]
        profile = dict(zip(["distance", *probe.axes, *probe.quantities], columns, strict=True))
        if probe.is_line:
            lines[probe.name] = profile
        else:
            results |= {f"{q}_at_{probe.name}": profile[q][0] for q in probe.quantities}
    return results, lines


def _values_at(points: Array, sampler: Sampler, model: Model, curl: int) -> Array:
    """Return a row for each point from the rank that has it, or NaN if none has."""
    found = None
    if len(sampler.centres):
        cells, at, misses = sampler.locate(points)
        at = sampler.clipped(at)
        values = sampler.values.at(cells, at)
        inverse = np.linalg.pinv(sampler.geometry.jacobian(cells, at))
        slopes = sampler.values.jacobian(cells, at) @ inverse
        strains = _strains(model, points, values, slopes)
        rate = np.linalg.norm(strains, axis=1) * (2**0.5 if model.stokes else 1)
        fields = [rate, curl * strains[:, 1], -curl * strains[:, 0]] if curl else []
        found = misses, np.column_stack([values, rate, *fields])
    misses, rows = map(np.array, zip(*filter(None, model.mesh.comm.allgather(found)), strict=True))
    best = rows[misses.argmin(0), np.arange(len(points))]
    return np.where(misses.min(0)[:, None] <= _ON_THE_WALL, best, np.nan)


def _strains(model: Model, points: Array, values: Array, slopes: Array) -> Array:
    """Return the components of Du."""
    strains = slopes[:, 0]
    if model.stokes:
        strains = (slopes[:, :-1] + slopes[:, :-1].swapaxes(1, 2)).reshape(len(points), -1) / 2
    if (i := model.radial) is None or not (model.stokes or model.magnet):
        return strains
    own, is_off_axis = i * model.stokes, points[:, i] > HALF_DIGITS * abs(points).max()
    hoop = np.divide(values[:, own], points[:, i], slopes[:, own, i].copy(), where=is_off_axis)
    return (
        np.column_stack([strains, hoop]) if model.stokes else strains + np.outer(hoop, np.eye(2)[i])
    )
