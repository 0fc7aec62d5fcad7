"""Gmsh's types of element."""

from typing import NamedTuple

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from .elements import LINE, QUADRILATERAL, TRIANGLE

_POINT = 15
_KINDS_3D = {  # Gmsh's numbers for the complete elements from first order on, and the incomplete ones from second
    elements_3d.TETRAHEDRON: ([4, 11, 29, 30, 31, *range(71, 76)], [11, 137, 32, 33, *range(79, 84)]),
    elements_3d.PYRAMID: ([7, 14, *range(118, 125)], [19, *range(125, 132)]),
    elements_3d.PRISM: ([6, 13, 90, 91, *range(106, 111)], [18, *range(111, 118)]),
    elements_3d.HEXAHEDRON: ([5, 12, *range(92, 99)], [17, *range(99, 106)]),
}


class Kind(NamedTuple):
    """One of Gmsh's types of element."""

    corners: int
    order: int
    nodes: int
    spans: elements_3d.Spans = ()


def _nodes_3d(corners: int, along_an_edge: int) -> int:
    n = along_an_edge
    return {
        elements_3d.TETRAHEDRON: n * (n + 1) * (n + 2) // 6,
        elements_3d.PYRAMID: n * (n + 1) * (2 * n + 1) // 6,
        elements_3d.PRISM: n * n * (n + 1) // 2,
        elements_3d.HEXAHEDRON: n**3,
    }[corners]


def _kinds() -> dict[int, Kind]:
    """Return each kind of element by Gmsh's number for it. An incomplete element has nodes on its edges alone."""
    kinds = {_POINT: Kind(1, 1, 1)}
    for order, number in enumerate([1, 8, 26, 27, 28, *range(62, 67)], 1):
        kinds[number] = Kind(LINE, order, order + 1)
    for order, number in enumerate([2, 9, 21, 23, 25, *range(42, 47)], 1):
        kinds[number] = Kind(TRIANGLE, order, (order + 1) * (order + 2) // 2)
    for order, number in enumerate([20, 22, 24, *range(52, 57)], 3):
        kinds[number] = Kind(TRIANGLE, order, 3 * order)
    for order, number in enumerate([3, 10, 36, 37, 38, *range(47, 52)], 1):
        kinds[number] = Kind(QUADRILATERAL, order, (order + 1) ** 2)
    for order, number in enumerate([16, 39, 40, 41, *range(57, 62)], 2):
        kinds[number] = Kind(QUADRILATERAL, order, 4 * order)
    for corners, (complete, incomplete) in _KINDS_3D.items():
        spans = elements_3d.GMSH[corners]
        for order, number in enumerate(incomplete, 2):
            edges = sum(len(span) == 2 for span in spans)
            kinds[number] = Kind(corners, order, corners + (order - 1) * edges, spans)
        for order, number in enumerate(complete, 1):
            kinds[number] = Kind(corners, order, _nodes_3d(corners, order + 1), spans)
    return kinds


KINDS = _kinds()


def kind_of(number: int) -> Kind:
    """Return the type of element that Gmsh gives this `number`."""
    if number not in KINDS:
        raise XromError(f"It has elements of Gmsh's type {number}, which is not supported or is damaged.")
    return KINDS[number]
