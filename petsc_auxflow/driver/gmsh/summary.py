"""What the options are checked against: a mesh's groups, without its arrays."""

from dataclasses import dataclass

from ...errors import AuxFlowError


@dataclass(frozen=True)
class Piece:
    """Facets that are in the same groups, and alike. Each facet is in one piece at most."""

    groups: frozenset[int]
    outside: bool
    axis: int | None
    """The coordinate that is constant on each facet, if one is."""
    side: int
    """1 if the outside lies towards its greater values, and else -1."""
    at_zero: bool
    """Whether that coordinate is zero, as on an axis of rotation."""


@dataclass(frozen=True)
class Groups:
    """The physical groups of one dimension."""

    names: dict[int, str]
    """Those that have elements, with their names as options spell them, or else with ""."""
    others: dict[str, str]
    """Why each other name of the file does not count."""
    noun: str
    are_lost: bool
    """Whether the file names groups, but puts no element in any."""

    def label(self, tag: int) -> str:
        """Return a word that stands for this group, and for no other number."""
        name = self.names[tag]
        if name and not name.isdigit():
            return name
        return str(tag) if self._meanings(str(tag)) == {tag} else f"tag_{tag}"

    def listing(self) -> list[str]:
        """Return the groups as messages show them."""
        return [f"{tag} ({name})" if name else str(tag) for tag, name in self.names.items()]

    def find(self, word: str, option: str, *also: str) -> set[int]:
        """Return the tags that a number or a name stands for. Words of `also` may have none."""
        found = self._meanings(word) or {tag for tag in self.names if word == f"tag_{tag}"}
        if word.isdigit() and len(found) > 1:
            choices = " or ".join(f"tag_{tag}" for tag in sorted(found))
            raise AuxFlowError(
                f'-{option}: "{word}" is ambiguous, as it is the number of one group and the name '
                f"of another. Write {choices}, by number."
            )
        if found or word in also:
            return found
        if word in self.others:
            raise AuxFlowError(f"-{option}: {self.others[word]}")
        if self.are_lost:
            raise AuxFlowError(
                f'-{option}: no element is in a group. In MSH 2, "save all elements" drops the '
                "groups: save without it, or as MSH 4."
            )
        known = ", ".join([*self.listing(), *also]) or "none"
        raise AuxFlowError(f"-{option}: the mesh has no such {self.noun} tag. It has: {known}.")

    def _meanings(self, word: str) -> set[int]:
        return {tag for tag, name in self.names.items() if word in (str(tag), name or None)}


@dataclass(frozen=True)
class MeshFile:
    """The facts about a Gmsh file."""

    digest: str
    cells: int
    kind: str
    dimension: int
    axes: str
    """The names of its coordinates. A surface in no plane of the axes has three."""
    negative: tuple[bool, ...]
    """Whether each of them is below zero anywhere."""
    boundaries: Groups
    regions: Groups
    pieces: dict[int, Piece]
    zones: dict[int, frozenset[int]]
    """The groups of the cells with each mark."""
    order: int
    periodic: bool
    turns: bool
    """Whether a period is more than a shift."""

    def __str__(self) -> str:
        traits = ["curved"] * (self.order > 1) + ["periodic"] * self.periodic
        return " ".join([f"{self.cells:,}", *traits, self.kind, "in", ", ".join(self.axes)])

    def pieces_of(self, tags: set[int]) -> tuple[int, ...]:
        """Return the marks of the facets in some groups, or with none, of the whole boundary."""
        return tuple(
            mark
            for mark, piece in self.pieces.items()
            if (piece.groups & tags if tags else piece.outside)
        )
