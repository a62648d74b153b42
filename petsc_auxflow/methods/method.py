"""What the loop asks of a method, and the ways in which a method gives up its turn."""

from typing import Any, Protocol

from ..core.state import Iterate
from ..petsc.reasons import Diverged, Reason


class Method(Protocol):
    """An iteration. It never changes itself, and one that adds to another wraps it."""

    name: str
    """What a message calls it."""
    first: Any
    """Its state before the first step."""

    def step(self, iterate: Iterate, state: Any) -> tuple[Iterate, Any]:
        """Return the next iterate with its evidence, and the next state, or raise `Diverged`."""


class Stalled(Diverged):
    """Sets a method aside. It may go on if the others fail."""

    def __init__(self, cause: str = "its steps stopped contracting") -> None:
        super().__init__(Reason.DIVERGED_MAX_IT, cause)


class Ambiguous(Stalled):
    """There may be several solutions, and the user's Newton knows which one their guess means."""


class Stuck(Diverged):
    """No step improves the iterate, at which a matrix has just been made. It may be the answer."""
