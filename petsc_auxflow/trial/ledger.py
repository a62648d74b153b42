"""What each solver of a script has done. This loads neither PETSc nor MPI."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from ..numerics import Array


class Maker(Enum):
    """What made a solver, which decides how its user would switch it."""

    FIREDRAKE = auto()
    PROBLEM = auto()
    """A NonlinearProblem of DOLFINx."""
    USER = auto()
    """A DOLFINx script, with callbacks of its own."""
    NEWTON_SOLVER = auto()
    """DOLFINx's deprecated solver, which is no SNES."""


class Origin(NamedTuple):
    """Where a solver was made."""

    place: str
    """The user's own file and line."""
    library: str
    """The package that made it on their behalf, if one did."""
    is_named: bool
    """Whether its prefix tells it from the others that this line makes."""
    maker: Maker = Maker.FIREDRAKE


@dataclass
class Entry:
    """The solvers that one line of the script makes with one prefix, or without any."""

    prefix: str
    origin: Origin
    law: str
    obstacle: str
    """Why AuxFlow does not take it over, if it does not."""
    renumbered: bool = False
    """Whether these solvers have several prefixes."""
    method: str = ""
    solves: int = 0
    failures: int = 0
    steps: int = 0
    seconds: float = 0.0
    """The time of the solves, less that of compilation."""
    solution: Array | None = None
    """This rank's part of the last answer, if another run is to be compared with this one."""
    differences: list[float] | None = None
    """How far each field of the last answer is from the earlier run's, as a share of its range."""

    @property
    def key(self) -> tuple[str | None, Origin, str]:
        """What the same solvers have in common, also in another run."""
        return self.prefix if self.origin.is_named else None, self.origin, self.obstacle


@dataclass
class Ledger:
    """All entries of a run."""

    switches: bool
    earlier: "Ledger | None" = None
    """That of the run to compare with, if answers are compared."""
    entries: dict[tuple[str | None, Origin, str], Entry] = field(default_factory=dict)
    compiling: float = 0.0
    """The seconds that the solves spent on compiling kernels."""

    def enter(self, new: Entry) -> Entry:
        """Return the entry that counts a new solver."""
        entry = self.entries.setdefault(new.key, new)
        entry.renumbered |= entry.prefix != new.prefix
        return entry
