"""Misuse is an error. A numerical failure is none: it is a diverged reason of the solver."""

import difflib
from collections.abc import Iterable

CONVERGED, CRASHED, BAD_INPUT, DIVERGED = 0, 1, 2, 3
"""The exit statuses of the command."""
NOT_CONVERGED = 91
"""The code of the error that PETSc raises on every rank when a solve fails."""


class AuxFlowError(Exception):
    """Bad input. It is raised on every rank, and its message names the cause."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence with the nearest known word, or with all of them if none is near."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(known)}."
