"""Cells from their faces, for the formats that list each face once, with the cells on its two sides."""

import numpy as np

from ..._errors import XromError
from ..._numerics.lists import Lists
from ..._types import Array
from .elements import LINE, Block, Elements, Polygons, Polyhedra

MAX_SIDES = 1000  # of one polygon
NO_CELL = -1


def cells_between(faces: Lists, beside: Array, count: int, regions: dict[str, Array]) -> Polyhedra:
    """Return `count` cells, from all their `faces` and the two cells `beside` each (faces, 2).

    Each face is turned to run the same way round as seen from either of its cells.
    """
    face, side = np.nonzero(beside != NO_CELL)
    cells = beside[face, side]
    order = np.argsort(cells, kind="stable")
    own = faces.take(face[order]).reversed_at(side[order] == 1)
    return Polyhedra(own, _face_counts(cells, count), regions)


def _face_counts(cells: Array, count: int) -> Array:
    """Return how many faces each of `count` cells has, from the cell of every face."""
    if not 0 < count <= len(cells) or cells.min() < 0 or cells.max() >= count:
        raise ValueError("its faces are not those of its cells")
    counts = np.bincount(cells, minlength=count)
    if counts.min() < 3:
        raise ValueError(f"cell {counts.argmin() + 1} has too few faces")
    return counts


def polygons_between(edges: Array, beside: Array, count: int, regions: dict[str, Array]) -> Polygons:
    """Return `count` plane cells, from all their `edges` (edges, 2) and the two cells `beside` each (edges, 2)."""
    edge, side = np.nonzero(beside != NO_CELL)
    cells = beside[edge, side]
    sizes = _face_counts(cells, count)
    if sizes.max() > MAX_SIDES:
        raise XromError(f"It has a cell with over {MAX_SIDES:,} sides, which is the limit. Mesh it again.")
    ends = edges[edge].ravel()  # The ends of a cell's edge are at 2 i and 2 i + 1.
    order = np.lexsort((ends, np.repeat(cells, 2)))
    first = order[::2]
    second = order[1::2]
    if (ends[first] != ends[second]).any():
        raise ValueError("the edges of a cell do not close")
    same_corner = np.empty_like(order)
    same_corner[first] = second
    same_corner[second] = first

    starts = np.cumsum(sizes) - sizes
    corners = np.empty(len(cells), dtype=np.int64)
    visited = np.zeros(len(cells), dtype=bool)
    walking = np.arange(count)
    at = first[starts]
    for step in range(sizes.max()):  # All the cells are walked round together.
        corners[starts[walking] + step] = ends[at]
        visited[at // 2] = True
        goes_on = sizes[walking] > step + 1
        walking = walking[goes_on]
        at = same_corner[at[goes_on] ^ 1]
    if not visited.all():
        raise ValueError("the edges of a cell are not one ring")
    return Polygons(Lists(corners, sizes), regions)


def named_faces(faces: Lists, name: str, dimension: int) -> Block:
    """Return some `faces` of a mesh of this `dimension` as a boundary with this `name`."""
    groups = {name: np.arange(len(faces))}
    if dimension == 3:
        return Polygons(faces, groups)
    return Elements(LINE, 1, faces.values.reshape(len(faces), 2), groups)
