"""Refuse a run that cannot fit, before its mesh is built."""

import math
import platform
import resource
from typing import NamedTuple

from mpi4py import MPI

from ...errors import AuxFlowError
from ...petsc.runtime import memory_of
from .choices import MOST_CELLS

_BYTES = {(False, 2): 700, (False, 3): 1000, (True, 2): 2000, (True, 3): 4000}
"""For each unknown of a scalar or Stokes problem, by dimension: less than measured runs took."""
_CELL_BYTES = 1000
"""The same for a cell, with its share of the mesh."""
_HEADROOM = 0.85
"""The share of the memory that a finer level may be expected to fill."""
_FILL, _USUAL = 1.25, 2
"""Memory grows this much faster than the cells, and a run takes this many times its lower bound."""
_GB = 1e9
_MEMORY = [memory_of(MPI.COMM_SELF)]


class Size(NamedTuple):
    """What the memory of a run depends on."""

    cells: int
    dimension: int
    is_simplex: bool
    degree: int
    stokes: bool

    @property
    def unknowns(self) -> int:
        """About how many there are."""
        size, own = self.dimension, self.degree**self.dimension
        per_cube = size * own + (self.degree - 1) ** size if self.stokes else own
        return self.cells * per_cube // (math.factorial(size) if self.is_simplex else 1)

    @property
    def least_bytes(self) -> int:
        """A lower bound."""
        return max(self.cells * _CELL_BYTES, self.unknowns * _BYTES[self.stokes, self.dimension])


def measure_memory() -> None:
    """Note how much all machines have. All ranks must call this, before any run is checked."""
    _MEMORY[0] = memory_of(MPI.COMM_WORLD)


def require_room(size: Size) -> None:
    """Raise an error if a run cannot fit."""
    if size.cells > MOST_CELLS:
        raise AuxFlowError(
            f"The mesh would have {size.cells:,} cells; the limit is {MOST_CELLS:,}."
        )
    if size.least_bytes > (memory := _MEMORY[0]):
        raise AuxFlowError(
            f"The mesh would have {size.cells:,} cells and about {size.unknowns:,} unknowns, which "
            f"need more than {size.least_bytes / _GB:,.1f} GB; the limit is the memory of "
            f"{memory / _GB:,.1f} GB."
        )


def peak_memory(comm: MPI.Comm) -> int:
    """Return the most bytes that a run's ranks have held so far."""
    unit = 1 if platform.system() == "Darwin" else 1024
    return int(comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit))


def has_room(size: Size, growth: float, peaks: list[int], comm: MPI.Comm) -> bool:
    """Tell from the peaks of the earlier levels whether the next will fit its ranks' share.

    It has `growth` times the cells of the last.
    """
    memory = _MEMORY[0] * comm.size / MPI.COMM_WORLD.size
    added = (peaks[-1] - peaks[-2]) * _FILL * growth if len(peaks) > 1 else 0
    expected = peaks[-1] + max(added, _USUAL * size.least_bytes)
    return not comm.allreduce(size.cells > MOST_CELLS or expected > _HEADROOM * memory)
