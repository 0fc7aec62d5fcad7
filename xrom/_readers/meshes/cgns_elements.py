"""The sections of elements in a CGNS zone: of one kind, of mixed kinds, or polygons and their polyhedra."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from ..._numerics.lists import Lists, rows_by_tag
from ..._types import Array
from .by_faces import NO_CELL, cells_between, polygons_between
from .elements import Block, Elements, Numbering, Polygons, Polyhedra, unsupported
from .layouts import BY_DIMENSION, CELLS, arranged
from .numbers import check_length, record_starts

_MIXED = 20
_POLYGONS = 22  # NGON_n
_POLYHEDRA = 23  # NFACE_n
_COMPLETE = {
    14: f"{CELLS[13]} 0123",
    18: f"{CELLS[15]} 0143 1254 2035",
    27: f"{CELLS[20]} 0321 0154 1265 2376 0473 4567 01234567",
}


class _Kind(NamedTuple):
    dimension: int
    corners: int
    order: int
    nodes: int


_FAMILIES = {  # by the dimension and the corners: the number that CGNS gives each kind, with its order and its nodes
    (0, 1): {2: (1, 1)},
    (1, 2): {3: (1, 2), 4: (2, 3), 24: (3, 4), 40: (4, 5)},
    (2, 3): {5: (1, 3), 6: (2, 6), 25: (3, 9), 26: (3, 10), 41: (4, 12), 42: (4, 15)},
    (2, 4): {7: (1, 4), 8: (2, 8), 9: (2, 9), 27: (3, 12), 28: (3, 16), 43: (4, 16), 44: (4, 25)},
    (3, 4): {10: (1, 4), 11: (2, 10), 29: (3, 16), 30: (3, 20), 45: (4, 22), 46: (4, 34), 47: (4, 35)},
    (3, 5): {12: (1, 5), 21: (2, 13), 13: (2, 14), 31: (3, 21), 32: (3, 29), 33: (3, 30), 48: (4, 29), 50: (4, 55)},
    (3, 6): {14: (1, 6), 15: (2, 15), 16: (2, 18), 34: (3, 24), 35: (3, 38), 36: (3, 40), 51: (4, 33), 53: (4, 75)},
    (3, 8): {17: (1, 8), 18: (2, 20), 19: (2, 27), 37: (3, 32), 38: (3, 56), 39: (3, 64), 54: (4, 44), 56: (4, 125)},
}
_KINDS = {number: _Kind(*shape, *kind) for shape, kinds in _FAMILIES.items() for number, kind in kinds.items()}


class Section(NamedTuple):
    """One Elements_t node. The elements are numbered from 1 through a whole zone."""

    name: str
    kind: int
    first: int
    size: int
    connectivity: Array
    offsets: Array | None  # Before version 4, a list of nodes or faces starts with its length instead.
    parents: Array | None  # (faces, 2): the cells beside each


class Stored(NamedTuple):
    """Some elements with no groups yet."""

    name: str  # of their section; none for faces that lie between cells
    numbers: Array
    dimension: int
    block: Block


def _kind(number: int) -> _Kind:
    if number not in _KINDS:
        raise unsupported(f"CGNS elements of type {number}")
    return _KINDS[number]


def _elements(kind: _Kind, nodes: Array) -> Elements:
    """Return elements of one kind, whose `nodes` are counted from 0."""
    if kind.order <= 2:
        layouts = BY_DIMENSION[kind.dimension] | (_COMPLETE if kind.dimension == 3 else {})
        return arranged(nodes, layouts[kind.nodes], kind.dimension, {})
    edges: elements_3d.Spans = ()
    if kind.dimension == 3:  # They come in the same order as at second order.
        quadratic = CELLS[kind.corners + len(elements_3d.EDGES_AS_IN_VTK[kind.corners])]
        edges = tuple(tuple(map(int, word)) for word in quadratic.split()[kind.corners :])
    return Elements(kind.corners, kind.order, nodes, {}, edges)


def _usual(section: Section) -> Iterator[Stored]:
    """Yield the elements of a section that has the usual kinds."""
    numbers = section.connectivity
    if section.kind == _MIXED:
        starts = record_starts(numbers, lambda view, at: 1 + _kind(view[at]).nodes, section.size) + 1
        kinds = numbers[starts - 1]
    else:
        check_length("nodes of elements", len(numbers), section.size * _kind(section.kind).nodes)
        starts = np.arange(section.size) * _kind(section.kind).nodes
        kinds = np.full(section.size, section.kind)
    for number, rows in rows_by_tag(kinds).items():
        kind = _kind(number)
        if kind.dimension:
            nodes = numbers[starts[rows, None] + np.arange(kind.nodes)] - 1
            yield Stored(section.name, section.first + rows, kind.dimension, _elements(kind, nodes))


def _lists(section: Section) -> Lists:
    numbers = section.connectivity
    if section.offsets is not None:
        check_length("offsets", section.offsets.size, section.size + 1)
        return Lists(numbers, np.diff(section.offsets.ravel()))
    starts = record_starts(numbers, lambda view, at: 1 + view[at], section.size)
    return Lists.cut_from(numbers, starts + 1, numbers[starts])


def _numbers(section: Section) -> Array:
    return section.first + np.arange(section.size)


def _from_parents(sections: list[Section], faces: Lists, dimension: int) -> Stored:
    """Return the cells of a zone that lists only faces, each with the cells beside it."""
    if any(section.parents is None for section in sections):
        raise XromError("It has polygons, but no cells that they bound. Export the volume's mesh.")
    parents = np.vstack([section.parents for section in sections if section.parents is not None])
    check_length("faces with parents", len(parents), len(faces))
    numbers = np.unique(parents[parents > 0])
    beside = np.where(parents > 0, np.searchsorted(numbers, parents), NO_CELL)
    cells: Block
    if dimension == 2:
        cells = polygons_between(faces.values.reshape(-1, 2), beside, len(numbers), {})
    else:
        cells = cells_between(faces, beside, len(numbers), {})
    return Stored("cells", numbers, dimension, cells)


def blocks_of(sections: list[Section], dimension: int) -> Iterator[Stored]:
    """Yield the elements of a zone's `sections`, in a mesh whose cells have this `dimension`."""
    for section in sections:
        if section.kind not in (_POLYGONS, _POLYHEDRA):
            yield from _usual(section)
    of_faces = [section for section in sections if section.kind == _POLYGONS]
    of_cells = [section for section in sections if section.kind == _POLYHEDRA]
    if not of_faces:
        if of_cells:
            raise ValueError("it has polyhedra, but not their faces")
        return
    parts = [Lists(lists.values - 1, lists.sizes) for lists in map(_lists, of_faces)]
    faces = Lists.joined(parts)
    numbers = np.concatenate([_numbers(section) for section in of_faces])
    if dimension == 2 and faces.sizes.max() > 2:
        for section, corners in zip(of_faces, parts, strict=True):
            yield Stored(section.name, _numbers(section), 2, Polygons(corners, {}))
        return
    if dimension == 2:
        yield from (
            Stored("", _numbers(section), 1, Elements(2, 1, edges.values.reshape(-1, 2), {}))
            for section, edges in zip(of_faces, parts, strict=True)
        )
    else:
        yield Stored("", numbers, 2, Polygons(faces, {}))
    if not of_cells:
        yield _from_parents(of_faces, faces, dimension)
    numbering = Numbering(numbers, "face")
    for section in of_cells:
        if dimension == 2:
            raise unsupported("plane cells that are listed by their edges")
        signed = _lists(section)  # A face that points into the cell is negative.
        rows = numbering.rows(abs(signed.values))
        if np.bincount(rows).max() > 2:
            raise ValueError("a face is in more than two cells")
        own = faces.take(rows).reversed_at(signed.values < 0)
        yield Stored(section.name, _numbers(section), 3, Polyhedra(own, signed.sizes, {}))
