"""The schemes. Each maps an iterate to the next, by the operations of `Flow`."""

from ...errors import AuxFlowError
from ...options import STEM, Settings
from ..flow import Flow
from .base import Scheme
from .beuler import BackwardEuler
from .kacanov import Kacanov
from .newton import Newton
from .pseudo import Pseudo
from .secant import Secant
from .split import Split

_BY_NAME: dict[str | None, type[Scheme]] = {
    "secant": Secant,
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


def make_scheme(flow: Flow, settings: Settings) -> Scheme:
    """Return the scheme for one solve."""
    return (_BY_NAME[settings.scheme] if flow.problem.extents else Newton)(flow, settings)
