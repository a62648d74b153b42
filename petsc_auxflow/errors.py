"""The two ways to fail: misuse is an error, and a numerical failure is a diverged reason."""

import difflib
from collections.abc import Iterable

CONVERGED, CRASHED, BAD_INPUT, DIVERGED = 0, 1, 2, 3
"""The exit statuses of the command."""


class AuxFlowError(ValueError):
    """Bad input. It is raised on every rank, and its message names the cause."""


class Diverged(Exception):
    """Ends a solve, on every rank. The plug-ins turn it into a converged reason."""

    def __init__(self, reason: str, cause: str, *, final: bool = False) -> None:
        super().__init__(cause)
        self.reason = reason
        """The name of a `SNES.ConvergedReason`."""
        self.final = final
        """Whether no other method may follow: the user said so, or there is no solution."""

    def detached(self) -> "Diverged":
        """Return this to keep, less its traceback, whose frames would hold on to the solver."""
        self.__context__ = None
        return self.with_traceback(None)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the nearest known word, or with all of them if none is near."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(known)}."
