"""What the user wrote about a flow, apart from any mesh."""

from dataclasses import dataclass
from typing import Any

from .._types import Array


@dataclass(frozen=True)
class CaseSpec:
    """A flow as the user described it. `discretize` puts it on any mesh that has the groups that it names."""

    tables: dict[str, Any]  # those of a case file, other than [mesh]. They are not yet checked, and may hold functions.
    axisymmetric: bool
    description: str  # the case file's text or a label, for people to read
    solid: tuple[str, ...] = ()  # the regions that have no flow
    swirl: bool = False


@dataclass(frozen=True, eq=False)
class Origin:
    """What a discretised case was made from, as plain data that a model file can hold.

    The case's own mesh differs from the one that was given: it is cut open along inner walls, and may have gained the
    boundary `all`. The last two fields undo that.
    """

    tables: dict[str, Any]  # with each function written as an expression. An older file has none.
    unwritten: tuple[str, ...]  # the keys whose values cannot be written so, and are None in `tables`
    copied_nodes: Array  # (copies,): for each node that the cuts added, the node that it is a copy of
    boundary_sizes: dict[str, int]  # the number of sides that each boundary had
