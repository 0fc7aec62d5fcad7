"""The kinds of cell. All that depends on a cell's kind or dimension is in this table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array

AXES = "xyz"

Spans = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, kw_only=True)
class CellType:
    """One kind of cell. It lists its corners, the middles of its edges, those of its faces, and then its centre."""

    plural: str
    reference: Spans  # the corners' places in the reference cell
    edges: Spans
    faces: Spans  # each one's corners, in order around it; none in 2-D
    quadrature_points: int
    element: str  # scikit-fem's velocity element
    vtk: tuple[str, int]  # meshio's name for the nearest VTK cell, and how many of the nodes that has

    @property
    def dimension(self) -> int:
        """The number of coordinates: 2 or 3."""
        return len(self.reference[0])

    @property
    def corners(self) -> int:
        """The number of the cell's corners."""
        return len(self.reference)

    @property
    def simplex(self) -> bool:
        """Whether it is a triangle or a tetrahedron."""
        return self.corners == self.dimension + 1

    @cached_property
    def spans(self) -> Spans:
        """For each node, the corners that it is the middle of."""
        corners = [(corner,) for corner in range(self.corners)]
        whole_cell = tuple(range(self.corners))
        return (*corners, *self.edges, *self.faces, whole_cell)

    @property
    def nodes(self) -> int:
        """The number of nodes in a cell."""
        return len(self.spans)

    @cached_property
    def sides(self) -> Spans:
        """The nodes of each side: in 3-D as a 2-D cell lists them, and in 2-D its ends and then its middle."""
        number = {frozenset(span): node for node, span in enumerate(self.spans)}

        def nodes(side: tuple[int, ...]) -> tuple[int, ...]:
            edges = zip(side, (*side[1:], side[0]), strict=True) if self.faces else ()
            middles = [number[frozenset(span)] for span in (*edges, side)]
            return (*side, *middles)

        return tuple(map(nodes, self.faces or self.edges))

    @property
    def side_corners(self) -> int:
        """The number of corners that a side has."""
        return len((self.faces or self.edges)[0])

    @cached_property
    def places(self) -> Array:
        """The nodes' coordinates in the reference cell: (nodes, dimension)."""
        return np.array([np.array(self.reference)[list(span)].mean(axis=0) for span in self.spans])

    @cached_property
    def bubble_weights(self) -> Array:
        """The weights that place a simplex's bubble nodes by the quadratic map: (bubble nodes, other nodes).

        Those are the middles of its faces and its centre, which no mesh file has.
        """
        places = self.places[self.corners + len(self.edges) :]
        shares = np.column_stack([1 - places.sum(axis=1), places])
        first, second = np.transpose(self.edges)
        return np.hstack([shares * (2 * shares - 1), 4 * shares[:, first] * shares[:, second]])


TRIANGLE = CellType(
    plural="triangles",
    reference=((0, 0), (1, 0), (0, 1)),
    edges=((0, 1), (1, 2), (2, 0)),
    faces=(),
    quadrature_points=7,
    element="ElementTriCCR",
    vtk=("triangle6", 6),
)
QUADRILATERAL = CellType(
    plural="quadrilaterals",
    reference=((0, 0), (1, 0), (1, 1), (0, 1)),
    edges=((0, 1), (1, 2), (2, 3), (3, 0)),
    faces=(),
    quadrature_points=9,
    element="ElementQuad2",
    vtk=("quad9", 9),
)
TETRAHEDRON = CellType(
    plural="tetrahedra",
    reference=((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    edges=((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)),
    faces=((0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)),
    quadrature_points=14,
    element="ElementTetCCR",
    vtk=("tetra10", 10),
)
HEXAHEDRON = CellType(
    plural="hexahedra",
    reference=tuple((*corner, z) for z in (0, 1) for corner in QUADRILATERAL.reference),
    edges=(*QUADRILATERAL.edges, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)),
    faces=((0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)),
    quadrature_points=27,
    element="ElementHex2",
    vtk=("hexahedron27", 27),
)
CELL_TYPES = {kind.nodes: kind for kind in (TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)}


def describe_point(point: Array) -> str:
    """Return a point's coordinates as text, for a message."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def describe_cell(nodes: Array, cells: Array, cell: int) -> str:
    """Return the words by which a message points the user to a cell."""
    return f"cell {cell} (counted from 0), near {describe_point(nodes[cells[cell, -1]])}"
