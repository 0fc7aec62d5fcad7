"""The kinds of cell. All that depends on a cell's kind or dimension is in this table."""

from dataclasses import dataclass

from .._types import Array

AXES = "xyz"


@dataclass(frozen=True, kw_only=True)
class CellType:
    """A cell lists its nodes in the order of its element, with the corners first and the centre last."""

    plural: str
    dimension: int
    corners: int
    nodes: int
    sides: tuple[tuple[int, ...], ...]  # each side's nodes: its corners, in order around it, first; its middle last
    side_corners: int
    quadrature_points: int
    element: str  # scikit-fem's velocity element
    vtk: tuple[str, int]  # meshio's name for the nearest VTK cell, and how many of the nodes that has


TRIANGLE = CellType(
    plural="triangles",
    dimension=2,
    corners=3,
    nodes=7,
    sides=((0, 1, 3), (1, 2, 4), (2, 0, 5)),
    side_corners=2,
    quadrature_points=7,
    element="ElementTriCCR",
    vtk=("triangle6", 6),
)
QUADRILATERAL = CellType(
    plural="quadrilaterals",
    dimension=2,
    corners=4,
    nodes=9,
    sides=((0, 1, 4), (1, 2, 5), (2, 3, 6), (3, 0, 7)),
    side_corners=2,
    quadrature_points=9,
    element="ElementQuad2",
    vtk=("quad9", 9),
)
CELL_TYPES = {kind.nodes: kind for kind in (TRIANGLE, QUADRILATERAL)}


def describe_point(point: Array) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def describe_cell(nodes: Array, cells: Array, cell: int) -> str:
    return f"cell {cell} (counted from 0), near {describe_point(nodes[cells[cell, -1]])}"
