"""Choose the cells to refine."""

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from ...numerics import Array, Mask
from ..model.equations import Model
from ..model.job import Job
from ..model.sampling import Sampler
from .jumps import Jumps
from .peak import fastest_cells
from .plugs import Plugs

_BULK = 0.7
"""The marked cells hold this share of the estimated error, as in Dörfler's rule."""
_FEWEST = 0.05
"""They are at least this share of all cells, or a singular corner would get every level."""
_AROUND = 40
"""The cells near a probe that are refined with its own, or their errors would reach it."""
_BEHIND = 4
"""A cell is left behind if its relative error is this many times that of the whole mesh."""


def marked(
    job: Job, model: Model, jumps: Jumps, plugs: Plugs | None, unsettled: list[str], is_check: bool
) -> Array:
    """Return the centres of the cells to refine, on the first rank.

    A probe, the greatest speed and the volume of the plugs depend on cells of their own. So does a
    result in a place that dissipates little, such as a side branch, and a check refines those too.
    """
    cells = fd.Function(fd.VectorFunctionSpace(model.mesh, "DG", 0))
    centres = cells.interpolate(fd.SpatialCoordinate(model.mesh)).dat.data_ro
    probes = np.reshape([p.corners[0] for p in job.probes if not p.is_line], (-1, centres.shape[1]))
    is_wanted = is_check & (jumps.shares > min(_BEHIND * jumps.share, job.choices.tolerance))
    if len((sampler := Sampler(model)).centres):
        places = sampler.locate(probes)
        own = [*places.cells[places.misses < 1], *fastest_cells(model, sampler)]
        is_wanted[cells.cell_node_map().values[own, 0]] = True
    doubtful = plugs.doubtful if plugs else np.zeros(len(centres))
    if (parts := model.mesh.comm.gather((centres, is_wanted, jumps.errors, doubtful))) is None:
        return centres[:0]
    centres, is_wanted, errors, doubtful = map(np.concatenate, zip(*parts, strict=True))
    is_wanted[KDTree(centres).query(probes, min(_AROUND, len(centres)))[1]] = True
    is_for_plugs = unsettled == ["unyielded_share"] and doubtful.any()
    return centres[is_wanted | _bulk(doubtful if is_for_plugs else errors)]


def _bulk(errors: Array) -> Mask:
    ordered = np.sort(errors)[::-1]
    count = int(np.searchsorted(np.cumsum(ordered), _BULK * errors.sum()))
    return np.array(errors >= ordered[max(count, int(_FEWEST * errors.size))])
