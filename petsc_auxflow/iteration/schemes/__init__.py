"""The schemes. Each maps an iterate to the next, by the operations of `Flow`."""

import math

from ...errors import AuxFlowError
from ...options import STEM, Settings
from ..flow import Flow
from ..state import Iterate
from .base import Scheme
from .beuler import BackwardEuler
from .kacanov import Kacanov
from .pseudo import Pseudo
from .relay import Relay
from .split import Split

_PAPERS: dict[str | None, type[Scheme]] = {
    "pseudo": Pseudo,
    "split": Split,
    "beuler": BackwardEuler,
    "kacanov": Kacanov,
}


def check_settings(settings: Settings) -> None:
    """Refuse step options that the scheme would ignore."""
    if settings.scheme in ("secant", "kacanov") and (settings.dt or settings.adapt):
        raise AuxFlowError(
            f"-{STEM}{'dt' if settings.dt else 'adapt'} has no meaning for {settings.scheme}, "
            f"which has no time step. Choose -{STEM}scheme pseudo, split or beuler."
        )


def make_scheme(
    flow: Flow, settings: Settings, guess: Iterate, most_steps: float = math.inf
) -> Scheme:
    """Return the scheme for one solve. If it has several methods, each gets `most_steps`."""
    if settings.scheme in _PAPERS and guess.points.law.slices:
        return _PAPERS[settings.scheme](flow, settings)
    return Relay(flow, settings, guess, most_steps)
