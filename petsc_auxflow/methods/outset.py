"""What is settled before the first step of a solve."""

from typing import NamedTuple

from ..core.history import History
from ..core.state import Iterate
from ..options import Settings


class Outset(NamedTuple):
    """The guess, and the shortcuts that the history and the options allow from it."""

    guess: Iterate
    settings: Settings
    history: History
    """As much of it as bears on the guess."""
    is_smooth: bool
    """Whether the solve goes on from one that had no plug, and may use that one's matrix."""
    is_free: bool
    """Whether quasi-Newton steps may also follow a new matrix."""
    polishes: bool
    """Whether they go on beyond the tolerance, as Newton's last step does."""
