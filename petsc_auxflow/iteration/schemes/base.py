"""What the plug-ins ask of a scheme."""

import numpy as np

from ...numerics import Array
from ...options import Settings
from ..flow import Flow
from ..state import Iterate


class Scheme:
    """The iteration of one solve."""

    name: str
    """What the monitor calls its steps."""
    dt: float | None = None
    """The time step that will be tried next, if the scheme has one."""

    errors: Array = np.empty(0)
    """Measures of its own that fall while it makes progress."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        self.flow = flow
        self.settings = settings

    def step(self, iterate: Iterate) -> Iterate:
        """Return the next iterate, or this one `unmoved` if the step is rejected."""
        raise NotImplementedError
