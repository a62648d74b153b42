"""The shares by which the solver says that something is near, small or lost, in any units."""

import math

from ..petsc.limits import SNES_RTOL

NEAR = 0.1
"""A change below this share, of a field's range or of a residual, leaves a linear model fit."""
SETTLED = 1e-2
"""After a step below this share of its field, the plugs and the contact set are in their places."""
NEGLIGIBLE = 1e-3
"""The most that an excuse may cover: round-off, as a share of a field's range, and what a singular
problem cannot balance, as a share of its loads. Interpolated inflow and outflow differ by less."""
OVERSHOOT = 1e-4
"""Newton's last step leaves about this share of its residual. Users who choose an absolute
tolerance count on that, and so do derivatives. As a rule, the smooth part has then fallen too."""
DEFAULT_ERROR = 100 * SNES_RTOL
"""The share of its range by which a field may be off, under the default tolerances. An error this
many times -snes_rtol is ordinary, and a larger one shows a misleading residual."""


def error_for(rtol: float) -> float:
    """Return the error that a relative residual should mean. It is at most √rtol."""
    return min(math.sqrt(rtol), DEFAULT_ERROR * max(rtol / SNES_RTOL, 1))


def contraction_for(share: float) -> float:
    """Return what a shortcut may leave of each field's residual, if the test leaves this share."""
    return min(DEFAULT_ERROR * max(share / SNES_RTOL, 1), OVERSHOOT)
