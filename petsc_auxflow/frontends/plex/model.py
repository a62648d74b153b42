"""What is believed of a DMPlex problem from one solve to the next."""

from dataclasses import dataclass

import numpy as np

from ...forms.traits import Traits
from ...numerics import Array
from ...numerics.fields import Fields
from .action import Action
from .jacobian import Jacobian
from .mesh import Plex
from .stokes import SecondMass
from .terms import Term


@dataclass
class Beliefs:
    """A function shows its nature only by its values. So each matrix tests the traits again."""

    plex: Plex
    terms: list[Term]
    fields: Fields
    """As the DM has them, each with its components."""
    traits: Traits = Traits(linear=True)
    balance: bool = False
    stands_alone: bool = False
    """Whether our own preconditioners are in use, which have no need of the user's P."""
    row_scale: Array | float = 1.0
    """That of the last matrix."""

    def __post_init__(self) -> None:
        self.jacobian, self.action = Jacobian(self.terms), Action()
        self.mass = SecondMass(self.plex, self.terms)
        self.lifted = self.fields.rows_of({term.field for term in self.terms})
        self.multipliers, self.is_held = self.lifted & False, self.lifted & False
        """The second marks the components that have a Dirichlet value somewhere."""
        for term in self.terms:
            rows = self.fields.components[term.field]
            used = sorted({j // self.plex.dim for j in np.nonzero(term.law.strain)[1]})
            for i in np.flatnonzero(self.plex.ranks.total(*(term.tables.unknowns < 0).sum(0))):
                self.is_held[rows[used[i]]] = True
