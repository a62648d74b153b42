"""Do serial work once, and give every rank its result or its error."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from ..errors import AuxFlowError

T = TypeVar("T")


def on_first_rank(work: Callable[[], T]) -> T:
    """Run a function on rank 0."""
    outcome: T | AuxFlowError | None = None
    if MPI.COMM_WORLD.rank == 0:
        try:
            outcome = work()
        except AuxFlowError as error:
            outcome = error
        except OSError as error:
            outcome = AuxFlowError(f"{error.filename}: {error.strerror}.")
    shared = MPI.COMM_WORLD.bcast(outcome)
    if isinstance(shared, AuxFlowError):
        raise shared
    return shared
