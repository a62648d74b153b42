"""What mpiexec has told this process, read without starting MPI."""

import os

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
"""Where launchers put a process's rank."""


def is_first_rank() -> bool:
    """Tell whether this is the first rank, or the only one."""
    return next((os.environ[name] for name in _RANKS if name in os.environ), "0") == "0"
