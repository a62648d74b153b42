"""The progress bar of a sweep."""

import sys
from pathlib import Path

from mpi4py import MPI


class ProgressBar:
    """A bar on the first rank, which counts result files and so needs no messages."""

    def __init__(self, total: int, awaited: list[Path]) -> None:
        self._total, self._awaited, self._shown = total, awaited, -1
        self.show()

    def show(self) -> None:
        if MPI.COMM_WORLD.rank:
            return
        # Each group works through its runs in order, so only the first few can have appeared.
        front = 64 * MPI.COMM_WORLD.size
        while found := {path for path in self._awaited[:front] if path.exists()}:
            self._awaited[:front] = [path for path in self._awaited[:front] if path not in found]
        done = self._total - len(self._awaited)
        if done != self._shown:
            self._shown, filled = done, 30 * done // self._total
            end = "\r" if sys.stderr.isatty() and done < self._total else "\n"
            bar = f"[{'#' * filled:-<30}] {done}/{self._total} runs"
            print(bar, end=end, file=sys.stderr, flush=True)
