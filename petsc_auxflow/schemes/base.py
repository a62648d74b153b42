"""What the plug-ins ask of a scheme."""

from ..flow import Flow
from ..options import Settings


class Scheme:
    """One solve's iteration, which starts from the flow's present state."""

    dt: float | None = None
    """The time step that will be tried next, if the scheme has one."""

    def __init__(self, flow: Flow, settings: Settings) -> None:
        self.flow = flow
        self.settings = settings

    def step(self) -> None:
        """Take one step, or reject one and leave the iterate as it is."""
        raise NotImplementedError
