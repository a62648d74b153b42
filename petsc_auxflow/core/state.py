"""A value of the unknown, and what is known of it. None of these ever changes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..numerics import Array
from ..numerics.points import Flux, Points


@dataclass(frozen=True)
class State:
    """A value of the unknown, as the viscous terms see it."""

    x: Array
    points: Points
    """Their law may depend on x, as on a pressure."""
    g: Array
    """Du, with a row for each component in an orthonormal basis, and a column for each point."""
    q: Array
    """|Du|²"""
    load: Array | None = field(default=None, kw_only=True)
    """The residual, if x is zero and that is therefore the same for any viscosity."""
    own: Array | None = field(default=None, kw_only=True)
    """The user's residual, if posing the problem has evaluated it."""
    defect: Array | float = field(default=0.0, kw_only=True)
    """What the user's residual was last seen to have beyond that of the lifted forms."""

    def __post_init__(self) -> None:
        self.x.flags.writeable = False

    @staticmethod
    def unmeasured(x: Array, own: Array | None = None) -> "State":
        """Return a state that has no points until `Flow.measured` gives it them."""
        return State(x, cast(Points, None), np.empty((1, 0)), np.empty(0), own=own)

    @property
    def is_measured(self) -> bool:
        """Whether it has its points. Steps that need only a residual go without."""
        return self.points is not None

    @property
    def floor(self) -> Array | None:
        """The floor under its laws."""
        return self.points.floor if self.is_measured else None

    def floored(self, floor: Array | None) -> "State":
        """Return the state alone, with another floor under its laws."""
        points = replace(self.points, floor=floor)
        return State(self.x, points, self.g, self.q, load=self.load, defect=self.defect)

    def like(self, other: "State") -> "State":
        """Return the state alone, with the floor and the defect of another."""
        return replace(self.floored(other.floor), defect=other.defect)


class Response(NamedTuple):
    """What a step did to the user's residual."""

    sizes: Array
    """The size of the step in each field."""
    fall: Array


class Evidence(NamedTuple):
    """All that a method tells the verdict, the loop and the monitors about its step."""

    damping: float = 0.0
    """The step's λ. It is zero for a guess, and after a step that was rejected."""
    step_norm: float = 0.0
    change: Array | float = math.inf
    """The size of the step in each field, were it not shortened."""
    slack: float = 0.0
    """What the other terms add to the gap, as the flux is in equilibrium with those of u + δu."""
    imbalance: float = math.inf
    """How far an inexact solve left the flux from equilibrium."""
    error: Array | None = None
    """The size in each field of the corrector or the quasi-Newton step that it ended with."""
    responses: tuple[Response, ...] = ()
    """Those of its last quasi-Newton steps."""
    measures: Mapping[str, Array | float] = {}
    """Measures of the method's own, which fall while it makes progress."""
    method: str | None = None
    """What the monitor calls the step."""
    dt: float | None = None
    """The step in pseudo-time that will be tried next."""
    is_newtons: bool = False
    """Whether it was Newton's, and so has been through a line search of PETSc's."""
    is_users: bool = False
    """Whether it is a step that the user's own Newton would have taken, from their guess."""


class Floors(NamedTuple):
    """What a sequence of iterates has shown of the scale of the flow."""

    awaits_plug: bool = False
    """Whether to set no floor until a plug is seen. A law that could have one often has none, as
    with Coulomb's friction under sliding ice, and the residual then stays the user's own."""
    fastest: Array | float = 0.0
    had_stopped: bool = False
    """Whether the guess was the creep that an earlier solve had left."""
    needless_at: Array | None = None
    """The last strain rates at which no law needed a floor."""


@dataclass(frozen=True)
class Iterate(State):
    """A state with its residual, its auxiliary variable, and what the step to it left."""

    whole: Array
    """The residual, with the reactions of any bounds in it."""
    f: Array
    """What the bounds leave of that."""
    fnorm: float
    c: Array
    flux: Flux | None = None
    """None until a step has left one that is in equilibrium."""
    evidence: Evidence = Evidence()
    floors: Floors = Floors()
    is_modelled: bool = False
    """Whether f is from the lifted forms, and has yet to be compared with the user's own."""
    is_near: bool = False
    """Whether quasi-Newton steps make progress here, so that whole steps serve."""

    def told(self, **evidence: Any) -> "Iterate":
        """Return this iterate with further evidence."""
        return replace(self, evidence=self.evidence._replace(**evidence))
