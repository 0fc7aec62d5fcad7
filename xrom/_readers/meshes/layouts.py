"""The order in which a format lists an element's nodes.

A *layout* has a word for each node. A single digit is a corner, numbered as in `_elements_3d`. Several digits are the
corners that the node lies between. So "0 01 1 12 2 20" is a triangle whose corners and edges alternate.
"""

import numpy as np

from ... import _elements_3d as elements_3d
from ..._types import Array
from .elements import Elements

LINES = {2: "0 1", 3: "0 1 01"}
FACES = {
    3: "0 1 2",
    4: "0 1 2 3",
    6: "0 1 2 01 12 20",
    7: "0 1 2 01 12 20 012",
    8: "0 1 2 3 01 12 23 30",
    9: "0 1 2 3 01 12 23 30 0123",
}
"""Corners first, by the number of nodes."""

ALTERNATING_FACES = FACES | {
    6: "0 01 1 12 2 20",
    7: "0 01 1 12 2 20 012",
    8: "0 01 1 12 2 23 3 30",
    9: "0 01 1 12 2 23 3 30 0123",
}

CELLS = {
    4: "0 1 2 3",
    5: "0 1 2 3 4",
    6: "0 1 2 3 4 5",
    8: "0 1 2 3 4 5 6 7",
    10: "0 1 2 3 01 12 20 03 13 23",
    13: "0 1 2 3 4 01 12 23 30 04 14 24 34",
    15: "0 1 2 3 4 5 01 12 20 03 14 25 34 45 53",
    20: "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74",
}
"""As PATRAN has them, by the number of nodes. Nastran, Exodus and CGNS follow it."""

VTK_CELLS = CELLS | {
    len(spans) + corners: " ".join([CELLS[corners], *("".join(map(str, span)) for span in spans)])
    for table in (elements_3d.EDGES_AS_IN_VTK, elements_3d.VTK)
    for corners, spans in table.items()
}

BY_DIMENSION = {1: LINES, 2: FACES, 3: CELLS}


def arranged(nodes: Array, layout: str, dimension: int, groups: dict[str, Array]) -> Elements:
    """Return the elements of this `dimension` whose `nodes` (elements, nodes) are in the order of a `layout`."""
    spans = [tuple(map(int, word)) for word in layout.split()]
    columns = {frozenset(span): column for column, span in enumerate(spans)}
    corners = sum(len(span) == 1 for span in spans)
    further = [span for span in spans if len(span) > 1]
    if further and dimension == 2:
        edges = [(corner, (corner + 1) % corners) for corner in range(corners)]
        further = edges + [span for span in further if len(span) > 2]
    wanted = [(corner,) for corner in range(corners)] + further
    in_order = np.asarray(nodes[:, [columns[frozenset(span)] for span in wanted]], dtype=np.int64)
    spans_3d = tuple(further) or elements_3d.EDGES_AS_IN_VTK.get(corners, ())
    return Elements(corners, 2 if further else 1, in_order, groups, spans_3d if dimension == 3 else ())


def side_corners(block: Elements, faces_3d: dict[int, str]) -> list[list[int]]:
    """Return the corners of each side of a block's cells. `faces_3d` lists a format's faces, by a cell's corners."""
    if block.dimension == 3:
        return [list(map(int, word)) for word in faces_3d[block.corners].split()]
    return [[corner, (corner + 1) % block.corners] for corner in range(block.corners)]
