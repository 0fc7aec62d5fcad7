"""What every mesh reader gives, and the checks that they share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..._elements_3d import Spans
from ..._errors import XromError, XromWarning, warn
from ..._numerics.lists import Lists, rows_by_tag, stretches
from ..._types import Array
from .roles import Roles

MAX_GROUPS = 20_000
_MOST_REFERENCE_POINTS = 10  # A sound file may have so many nodes that are in no element.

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


class Polygons(NamedTuple):
    """Some plane cells, or faces of 3-D ones, with any numbers of corners."""

    corners: Lists  # rows of the file's points, around each
    groups: dict[str, Array]


class Polyhedra(NamedTuple):
    """Some 3-D cells that are given by their faces."""

    faces: Lists  # the corners around each face of each cell in turn
    face_counts: Array  # (cells,)
    groups: dict[str, Array]


Block = Elements | Polygons | Polyhedra


class MeshFile(NamedTuple):
    """What a reader found in a mesh file, before any checks."""

    points: Array  # (points, 2 or 3)
    blocks: list[Elements]
    node_sets: dict[str, Array]  # boundaries that the file marks by their points
    roles: Roles = Roles()
    polygons: tuple[Polygons, ...] = ()
    polyhedra: tuple[Polyhedra, ...] = ()


def mesh_file(points: Array, blocks: Sequence[Block], node_sets: dict[str, Array], roles: Roles) -> MeshFile:
    """Return what a reader found, from `blocks` of any kinds."""
    return MeshFile(
        points=points,
        blocks=[block for block in blocks if isinstance(block, Elements)],
        node_sets=node_sets,
        roles=roles,
        polygons=tuple(block for block in blocks if isinstance(block, Polygons)),
        polyhedra=tuple(block for block in blocks if isinstance(block, Polyhedra)),
    )


def unsupported(cells: str) -> XromError:
    """Return the error for a kind of `cells` that xrom cannot use."""
    return XromError(
        f"It has {cells}, and those are not supported. Use triangles or quadrilaterals; or in 3-D tetrahedra, "
        "hexahedra, prisms or pyramids."
    )


class DamagedMeshError(XromError):
    """A mesh file does not keep the rules of its format."""


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Within the block, turn any of the many ways in which a parser fails into an error about a damaged file."""
    try:
        with np.errstate(all="ignore"):  # The checks that follow refuse what is not finite.
            yield
    except (XromError, XromWarning, MemoryError):
        raise
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise DamagedMeshError(
            f"It is {kind} mesh, but is damaged or cut short ({cause[:200]}). Save it again."
        ) from None


def warn_if_cut_short(point_count: int, blocks: Sequence[Elements]) -> None:
    """Warn if many points are in no element. In a format with no counts and no end, only that shows a loss."""
    if not blocks:
        return
    unused = point_count - len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))
    if unused > max(_MOST_REFERENCE_POINTS, point_count / 100):
        warn(f"{unused:,} of the mesh's {point_count:,} nodes are in no element. Check that its file is not cut short.")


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

    def known_rows(self, numbers: Array) -> Array:
        """Return the rows of all the things that have any of these `numbers`."""
        numbers = np.unique(numbers)
        first = np.searchsorted(self._sorted, numbers, "left")
        last = np.searchsorted(self._sorted, numbers, "right")
        return np.sort(self._order[stretches(first, last - first)])


def named_groups(tags: Array, names: dict[int, list[str]]) -> dict[str, Array]:
    """Return the rows of each group, from each row's tag and the `names` of the tags."""
    return gathered((name, rows) for tag, rows in rows_by_tag(tags).items() for name in names.get(tag, []))


def tagged_groups(tags: Array, names: Mapping[int, str] | None = None) -> dict[str, Array]:
    """Return the rows of each group, from each row's tag. A tag that the `names` lack goes by its number."""
    return gathered(((names or {}).get(tag) or str(tag), rows) for tag, rows in rows_by_tag(tags).items())


def gathered(parts: Iterable[tuple[str, Array]]) -> dict[str, Array]:
    """Return the members of each name, from `parts` in which a name may come several times."""
    groups: dict[str, list[Array]] = {}
    for name, members in parts:
        groups.setdefault(name, []).append(members)
        check_group_count(len(groups))
    return {name: np.concatenate(members) for name, members in groups.items()}


def check_group_count(count: int) -> None:
    """Refuse a file with more named groups, or blocks of elements, than the limit."""
    if count > MAX_GROUPS:
        raise XromError(f"It has over {MAX_GROUPS:,} groups or blocks of elements, which is the limit. Merge some.")


def groups_among(numbers: Array, sets: Mapping[str, Array]) -> dict[str, Array]:
    """Return the rows of each set that has any members among some things with the file's own `numbers`."""
    numbering = Numbering(numbers, "element")
    groups = {name: numbering.known_rows(members) for name, members in sets.items()}
    return {name: rows for name, rows in groups.items() if len(rows)}


def sides(cells: Array, corners: Sequence[int], name: str) -> Elements:
    """Return one side of each of some `cells` (cells, nodes), given by its `corners`, as a group with this `name`."""
    return Elements(len(corners), 1, cells[:, list(corners)], {name: np.arange(len(cells))})
