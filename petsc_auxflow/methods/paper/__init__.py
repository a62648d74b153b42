"""The paper's schemes. Each file has a step, and `transient.py` has all that they share."""

from ...options import Settings
from ..flow import Flow
from . import beuler, pseudo, split
from .transient import Advance, Transient, kacanov

_STEPS: dict[str | None, Advance] = {
    "pseudo": pseudo.advance,
    "split": split.advance,
    "beuler": beuler.advance,
    "kacanov": kacanov,
}


def papers_scheme(flow: Flow, settings: Settings) -> Transient | None:
    """Return the scheme of the paper that the options name, if any, and if something is lifted."""
    advance = _STEPS.get(settings.scheme)
    return Transient(flow, settings, advance) if advance and flow.problem.terms else None
