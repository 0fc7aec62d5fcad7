"""Fluent's .msh and .cas files, in text or binary. They list faces, each with the cells on its two sides."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import XromError, listing, warn
from ..._numerics.lists import Lists
from ..._runtime.files import as_text
from ..._types import Array
from .by_faces import NO_CELL, cells_between, named_faces, polygons_between
from .elements import Block, MeshFile, check_group_count, gathered, mesh_file
from .fluent_sections import Section, sections
from .numbers import check_length, record_starts
from .roles import Role, Roles, roles_of

# The sections
_DIMENSION = 2
_NODES = 10
_CELLS = 12
_FACES = 13
_PERIODIC_PAIRS = 18
_SETTINGS = (37, 38)
_ZONES = (39, 45)
_CELL_TREE = 58
_FACE_TREE = 59
_WITH_HEADERS = {_NODES, _CELLS, _FACES, _PERIODIC_PAIRS, *_ZONES, _CELL_TREE, _FACE_TREE}

_INACTIVE = 32  # the type of a zone of cells that have been refined
_COUNTED_FACES = (0, 5)  # mixed and polygonal: each face starts with its number of nodes
_FACE_TYPES = {
    **{2: "interior", 3: "wall", 4: "pressure-inlet", 5: "pressure-outlet", 7: "symmetry", 8: "shadow"},
    **{9: "pressure-far-field", 10: "velocity-inlet", 12: "periodic", 14: "fan", 20: "mass-flow-inlet"},
    **{24: "interface", 31: "parent", 36: "outflow", 37: "axis"},
}


class _Range(NamedTuple):
    """The nodes, faces or cells of one section. They are numbered from 1 through the whole file."""

    zone: int
    first: int
    last: int
    type: int

    @property
    def size(self) -> int:
        return self.last - self.first + 1


class _Faces(NamedTuple):
    range: _Range
    corners: Lists
    beside: Array  # (faces, 2): cells


class _Parser:
    """What reads a Fluent file's sections in turn, and keeps what they hold."""

    def __init__(self) -> None:
        self.dimension = 3
        self.axisymmetric = False
        self.totals: dict[int, int] = {}  # as the file declares them, by section
        self.nodes: list[tuple[_Range, Array]] = []
        self.faces: list[_Faces] = []
        self.cells: list[_Range] = []
        self.parents: dict[int, list[_Range]] = {_CELL_TREE: [], _FACE_TREE: []}
        self.pairs: list[tuple[int, int]] = []
        self.kinds: dict[int, str] = {}
        self.names: dict[int, str] = {}

    def read(self, section: Section) -> None:
        """Take in one section."""
        number = section.number
        if number == _DIMENSION:
            self.dimension = int(section.body)
        elif number in _SETTINGS:
            self.axisymmetric |= bool(re.search(rb"\(rp-axi\?\s+\.\s+#t\)", section.body))
        elif number in _ZONES:
            zone, kind, *name = section.header  # This number alone is in base 10.
            self.kinds[int(zone)] = as_text(kind)
            self.names[int(zone)] = as_text(name[0]).strip('"') if name else ""
        elif number == _PERIODIC_PAIRS:
            _, _, periodic, shadow = section.header_numbers()
            self.pairs.append((periodic, shadow))
        elif number in self.parents:
            first, last, *_ = section.header_numbers()
            self.parents[number].append(_Range(0, first, last, 0))
        elif number in (_NODES, _CELLS, _FACES):
            self._read_zone(section)
        check_group_count(max(len(self.faces), len(self.cells), *map(len, self.parents.values())))

    def _read_zone(self, section: Section) -> None:
        zone, first, last, kind, shape, *_ = [*section.header_numbers(), 0, 0]
        own = _Range(zone, first, last, kind)
        if zone == 0:
            self.totals[section.number] = last
        elif own.size <= 0:
            return
        elif section.number == _CELLS:
            self.cells.append(own)
        elif section.number == _NODES:
            self.dimension = shape or self.dimension
            coordinates = section.floats()
            check_length("coordinates", len(coordinates), own.size * self.dimension)
            self.nodes.append((own, coordinates.reshape(own.size, self.dimension)))
        else:
            self.faces.append(_faces(own, shape, section.integers()))

    def name(self, zone: int) -> str:
        """Return the name of a zone. One with none goes by its number."""
        return self.names.get(zone) or str(zone)

    def kind(self, faces: _Faces) -> str:
        """Return the type of a zone of faces, such as `wall`."""
        return self.kinds.get(faces.range.zone) or _FACE_TYPES.get(faces.range.type % 1000, "")


def _faces(own: _Range, shape: int, numbers: Array) -> _Faces:
    """Return the faces of one section, from its `numbers`: each face's nodes, and then its two cells."""
    if shape in _COUNTED_FACES:
        starts = record_starts(numbers, lambda view, at: 3 + max(view[at], 0), own.size) + 1
        sizes = numbers[starts - 1]
    else:
        check_length("numbers of faces", len(numbers), own.size * (shape + 2))
        starts = np.arange(own.size) * (shape + 2)
        sizes = np.full(own.size, shape)
    beside = numbers[(starts + sizes)[:, None] + [0, 1]] - 1
    return _Faces(own, Lists.cut_from(numbers - 1, starts, sizes), beside)


def _check_complete(what: str, ranges: list[_Range], total: int | None) -> int:
    """Return the number of the nodes, faces or cells, whose `ranges` must follow each other from 1 to the `total`."""
    count = 0
    for own in sorted(ranges, key=lambda own: own.first):
        if own.first != count + 1:
            raise ValueError(f"the numbers of its {what} have a gap or an overlap at {count + 1:,}")
        count = own.last
    check_length(what, count, count if total is None else total)
    return count


def _marked(count: int, ranges: list[_Range]) -> Array:
    marks = np.zeros(count, dtype=bool)
    for own in ranges:
        marks[own.first - 1 : own.last] = True
    return marks


def _cell_rows(parser: _Parser, beside: Array) -> Array:
    """Return the row of each of the file's cells among those in use. One that has been refined has NO_CELL."""
    count = parser.totals.get(_CELLS) or int(beside.max()) + 1
    if count > beside.size or beside.min() < NO_CELL:
        raise ValueError("its faces are not those of its cells")
    if parser.cells:
        count = _check_complete("cells", parser.cells, count)
    refined = _marked(count, parser.parents[_CELL_TREE] + [own for own in parser.cells if own.type == _INACTIVE])
    return np.where(refined, NO_CELL, np.cumsum(~refined) - 1)


def _faces_in_use(parser: _Parser, cell_rows: Array) -> Iterator[_Faces]:
    """Yield each zone of faces, without those that have been refined, and with the cells by their rows."""
    total = _check_complete("faces", [zone.range for zone in parser.faces], parser.totals.get(_FACES))
    refined = _marked(total, parser.parents[_FACE_TREE])
    rows = np.append(cell_rows, NO_CELL)
    for zone in parser.faces:
        beside = rows[zone.beside]
        kept = np.flatnonzero(~refined[zone.range.first - 1 : zone.range.last] & (beside != NO_CELL).any(axis=1))
        if len(kept) and not parser.kind(zone).startswith("parent"):
            yield _Faces(zone.range, zone.corners.take(kept), beside[kept])


def _surfaces(parser: _Parser, zones: list[_Faces]) -> list[_Faces]:
    """Return the zones of faces that are boundaries or sections. The others fill the space between the cells."""
    inner = [zone for zone in zones if parser.kind(zone) == "interior" and (zone.beside != NO_CELL).all()]
    largest = max(inner, key=lambda zone: len(zone.beside), default=None)
    filling = [zone for zone in inner if zone is largest or zone.beside.size > 1.5 * len(np.unique(zone.beside))]
    filling_ranges = {zone.range for zone in filling}
    return [zone for zone in zones if zone.range not in filling_ranges]


def _roles(parser: _Parser, surfaces: list[_Faces]) -> Roles:
    kinds = {parser.name(zone.range.zone): parser.kind(zone) for zone in surfaces}
    if interfaces := [name for name, kind in kinds.items() if kind == "interface"]:
        warn(
            f"The faces of Fluent's interfaces are not joined, so no flow crosses {listing(interfaces)}. Mesh the "
            "parts with shared faces."
        )
    roles = roles_of(kinds)
    solids = [parser.name(own.zone) for own in parser.cells if parser.kinds.get(own.zone) == "solid"]
    return Roles(
        boundaries=roles,
        partners={parser.name(periodic): parser.name(shadow) for periodic, shadow in parser.pairs},
        solids=tuple(dict.fromkeys(solids)),
        axisymmetric=parser.dimension == 2 and (parser.axisymmetric or Role.AXIS in roles.values()),
    )


def read_fluent(data: bytes) -> MeshFile:
    """Read a mesh in Fluent's .msh or .cas format."""
    parser = _Parser()
    is_text = b"End of Binary Section" not in data
    for section in sections(as_text(data, "replace").encode() if is_text else data, _WITH_HEADERS):
        parser.read(section)
    if not parser.nodes or not parser.faces:
        raise ValueError("it has no nodes or no faces")
    _check_complete("nodes", [own for own, _ in parser.nodes], parser.totals.get(_NODES))
    points = np.vstack([table for _, table in sorted(parser.nodes, key=lambda part: part[0].first)])

    beside = np.vstack([zone.beside for zone in parser.faces])
    if (beside == NO_CELL).all():
        raise XromError("It is a Fluent mesh of surfaces alone. Mesh the volume, and write it again.")
    cell_rows = _cell_rows(parser, beside)
    zones = list(_faces_in_use(parser, cell_rows))
    members = ((parser.name(own.zone), cell_rows[own.first - 1 : own.last]) for own in parser.cells)
    regions = gathered((name, rows[rows != NO_CELL]) for name, rows in members if (rows != NO_CELL).any())

    faces = Lists.joined([zone.corners for zone in zones])
    beside = np.vstack([zone.beside for zone in zones])
    count = int(cell_rows.max()) + 1
    is_plane = (faces.sizes == 2).all()
    cells: Block
    if is_plane:
        cells = polygons_between(faces.values.reshape(-1, 2), beside, count, regions)
    else:
        cells = cells_between(faces, beside, count, regions)
    surfaces = _surfaces(parser, zones)
    named = [named_faces(zone.corners, parser.name(zone.range.zone), 2 if is_plane else 3) for zone in surfaces]
    return mesh_file(points, [cells, *named], {}, _roles(parser, surfaces))
