"""The progress bar of a sweep."""

from pathlib import Path

from mpi4py import MPI
from tqdm import tqdm


class ProgressBar(tqdm):
    """A bar on the first rank, which counts result files and so needs no messages."""

    def __init__(self, total: int, awaited: list[Path]) -> None:
        self._awaited, layout = awaited, "{l_bar}{bar}| {n}/{total} runs, {remaining} left"
        done, is_quiet = total - len(awaited), MPI.COMM_WORLD.rank > 0
        super().__init__(total=total, initial=done, bar_format=layout, miniters=1, disable=is_quiet)

    def show(self) -> None:
        # Each group works through its runs in order, so only the first few can have appeared.
        front = 0 if self.disable else 64 * MPI.COMM_WORLD.size
        while found := {path for path in self._awaited[:front] if path.exists()}:
            self._awaited[:front] = [path for path in self._awaited[:front] if path not in found]
            self.update(len(found))
