"""What every mesh reader gives, and the checks that they share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..._elements_3d import Spans
from ..._errors import XromError, XromWarning
from ..._numerics.lists import rows_by_tag
from ..._types import Array

# The kinds of element, by their numbers of corners.
LINE = 2
TRIANGLE = 3
QUADRILATERAL = 4


class Elements(NamedTuple):
    """Some elements of one kind. Each lists its corners, then `order` - 1 points along each edge, then any others."""

    corners: int
    order: int
    nodes: Array  # (elements, nodes): rows of the file's points
    groups: dict[str, Array]  # rows of `nodes`
    spans: Spans = ()  # of a 3-D element: its edges, and at second order what its further nodes are the middles of

    @property
    def dimension(self) -> int:
        """The dimension of the elements themselves: 0 for points, 1 for lines, and so on."""
        return 3 if self.spans else min(self.corners - 1, 2)


class MeshFile(NamedTuple):
    """What a reader found in a mesh file, before any checks."""

    points: Array  # (points, 2 or 3)
    blocks: list[Elements]
    node_sets: dict[str, Array]  # boundaries that the file marks by their points


def unsupported(cells: str) -> XromError:
    """Return the error for a kind of `cells` that xrom cannot use."""
    return XromError(
        f"It has {cells}, and those are not supported. Use triangles or quadrilaterals; or in 3-D tetrahedra, "
        "hexahedra, prisms or pyramids."
    )


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Within the block, turn any of the many ways in which a parser fails into an error about a damaged file."""
    try:
        yield
    except (XromError, XromWarning, MemoryError):
        raise
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise XromError(f"It is not {kind} mesh, or is damaged or cut short ({cause[:200]}). Save it again.") from None


class Numbering:
    """The map from a file's own numbers, which may have gaps, to rows."""

    def __init__(self, numbers: Array, what: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._what = what
        self._sorted = numbers[self._order]

    def rows(self, numbers: Array) -> Array:
        """Return the rows of the things that the file calls by these `numbers`. An unknown one is an error."""
        places = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
        missing = numbers[self._sorted[places] != numbers] if len(self._sorted) else numbers.ravel()
        if len(missing):
            raise ValueError(f"there is no {self._what} {missing[0]}")
        return self._order[places]


def named_groups(tags: Array, names: dict[int, list[str]]) -> dict[str, Array]:
    """Return the rows of each group, from each row's tag and the `names` of the tags."""
    groups: dict[str, list[Array]] = {}
    for tag, rows in rows_by_tag(tags).items():
        for name in names.get(tag, []):
            groups.setdefault(name, []).append(rows)
    return {name: np.concatenate(parts) for name, parts in groups.items()}
