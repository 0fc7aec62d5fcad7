"""Abaqus's input files. meshio lacks most of their plane elements, and their surfaces."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from ..._runtime.files import as_text
from ..._types import Array
from .content import Allowance
from .elements import (
    LINE,
    QUADRILATERAL,
    TRIANGLE,
    Elements,
    MeshFile,
    Numbering,
    check_group_count,
    groups_among,
    sides,
    unsupported,
    warn_if_cut_short,
)
from .layouts import side_corners
from .numbers import fortran_number, whole

_LINES = re.compile(r"T[23]D|B[23]|R2D|RAX|RB|SAX|MAX|F2D|FAX|DC1D")
_KINDS_3D = re.compile(r"(?:[ADEFQ]|DC|EM)?C3D|Q3D|SC[68]|COH3D")
_CORNERS_3D = {4: 4, 10: 4, 5: 5, 13: 5, 6: 6, 15: 6, 8: 8, 20: 8, 27: 8}  # by the number of nodes
_SIDES_3D = {  # S1, S2 and so on
    elements_3d.TETRAHEDRON: "012 031 132 230",
    elements_3d.PYRAMID: "0123 041 142 243 340",
    elements_3d.PRISM: "012 354 0341 1452 2530",
    elements_3d.HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
}
_FACES = {3: (TRIANGLE, 1), 6: (TRIANGLE, 2), 4: (QUADRILATERAL, 1), 8: (QUADRILATERAL, 2), 9: (QUADRILATERAL, 2)}


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def _fields(line: str) -> list[str]:
    """Return a line's fields. A blank one keeps its place, unless it is at the end."""
    line = line.rstrip(", \t\x1a")
    return [field.strip().strip('"') for field in line.split(",")] if line else []


def _cards(text: str) -> Iterator[_Card]:
    """Yield each keyword of an Abaqus file, with its options and its rows of data."""
    for chunk in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        head, *lines = chunk.split("\n")
        keyword, *options = _fields(head)
        pairs = (option.partition("=") for option in options if option)
        yield _Card(
            keyword=keyword.upper(),
            options={key.strip().upper(): value.strip().strip('"') for key, _, value in pairs},
            rows=[fields for fields in map(_fields, lines) if fields],
        )


class _Sets:
    """Named sets of nodes or elements. Abaqus ignores letter case, and a set keeps its first spelling."""

    def __init__(self, allowance: Allowance) -> None:
        self._parts: dict[str, list[Array]] = {}
        self._spellings: dict[str, str] = {}
        self._allowance = allowance  # Sets of sets, and ranges, can stand for far more than the file holds.

    def add(self, name: str | None, numbers: Array) -> None:
        """Add some `numbers` to the set with this `name`, in which letter case does not count."""
        if name:
            self._parts.setdefault(self._spellings.setdefault(name.upper(), name), []).append(numbers)
            check_group_count(len(self._parts))

    def members(self) -> dict[str, Array]:
        """Return the members of each set."""
        return {name: np.concatenate(parts) for name, parts in self._parts.items()}

    def numbers(self, fields: Iterable[str]) -> Array:
        """Return the members that `fields` stand for. Each is a number or a set, perhaps after an instance's name."""
        single = []
        parts = []
        for field in filter(None, map(str.upper, fields)):
            name = field if field in self._spellings else field.rpartition(".")[2]
            if name.isdecimal():
                single.append(int(name))
            else:
                parts += self._parts[self._spellings[name]]
                self._allowance.spend(sum(100 + part.nbytes for part in self._parts[self._spellings[name]]))
        return np.unique(np.concatenate([np.array(single, dtype=np.int64), *parts]))

    def read(self, card: _Card, known: Array) -> None:
        """Take in a card of members. A range has only those of the numbers `known`, which are in order."""
        name = card.options[card.keyword]
        if "GENERATE" not in card.options:
            self.add(name, self.numbers(field for row in card.rows for field in row))
            return
        for row in card.rows:
            first, last, step = (int(field or 1) for field in [*row, ""][:3])
            between = known[np.searchsorted(known, first) : np.searchsorted(known, last, "right")]
            self._allowance.spend(between.nbytes)
            self.add(name, between[(between - first) % step == 0])


def _check_supported(cards: list[_Card]) -> None:
    placings = [row for card in cards if card.keyword == "INSTANCE" for row in card.rows]
    moved = any(fortran_number(number) for row in placings for number in row)
    if moved or sum(card.keyword == "INSTANCE" for card in cards) > 1:
        raise XromError("Assemblies of several or moved parts are not supported. Export one part, or a flat file.")
    if any(card.keyword in ("INCLUDE", "NGEN", "ELGEN") or "INPUT" in card.options for card in cards):
        raise XromError("Included files, *NGEN and *ELGEN are not supported. Export one flat file.")


def _block(card: _Card) -> tuple[Array, Elements]:
    """Return the numbers of one card's elements, and those elements with the file's own node numbers."""
    name = card.options["TYPE"].upper()
    if _KINDS_3D.match(name):  # A long element runs over several lines.
        count = int(re.findall(r"\d+", name)[-1])
        if count not in _CORNERS_3D:
            raise unsupported(f"{name} elements")
        rows = np.array([field for row in card.rows for field in row], dtype=np.int64).reshape(-1, 1 + count)
        corners = _CORNERS_3D[count]
        return rows[:, 0], Elements(
            corners, 1 + (count > corners), rows[:, 1:], {}, elements_3d.EDGES_AS_IN_VTK[corners]
        )
    rows = np.array(card.rows, dtype=np.int64)
    if _LINES.match(name):  # The middle node comes between the ends.
        return rows[:, 0], Elements(LINE, 1, rows[:, [1, -1]], {})
    if rows.shape[1] - 1 not in _FACES:
        raise unsupported(f"{name} elements")
    return rows[:, 0], Elements(*_FACES[rows.shape[1] - 1], rows[:, 1:], {})


def _surface(card: _Card, sets: _Sets, blocks: list[tuple[Numbering, Elements]]) -> Iterator[Elements]:
    """Yield the sides of the cells that a *SURFACE lists."""
    by_side: dict[int, list[str]] = {}
    for row in card.rows:
        if len(row) == 2 and re.fullmatch(r"[SE][1-6]", row[1].upper()):
            by_side.setdefault(int(row[1][1]), []).append(row[0])
    for side, fields in by_side.items():
        members = sets.numbers(fields)
        for numbering, block in blocks:
            if block.corners > LINE and len(cells := block.nodes[numbering.known_rows(members)]):
                yield sides(cells, side_corners(block, _SIDES_3D)[side - 1], card.options["NAME"])


def _node_table(card: _Card) -> Array:
    """Return each node's number and three coordinates. A blank one is zero."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise XromError("Its nodes are not in Cartesian coordinates, and that is not supported. Export in x, y, z.")
    return np.array([[fortran_number(field) for field in [*row, "", "", ""][:4]] for row in card.rows]).reshape(-1, 4)


def read_abaqus(data: bytes) -> MeshFile:
    """Read a mesh in Abaqus's .inp format."""
    cards = list(_cards(as_text(data)))
    _check_supported(cards)
    tables = [(card, _node_table(card)) for card in cards if card.keyword == "NODE"]
    element_cards = [card for card in cards if card.keyword == "ELEMENT" and card.rows and len(card.rows[0]) > 2]
    check_group_count(len(element_cards))
    numbered = [_block(card) for card in element_cards]
    if not tables:
        raise ValueError("it has no nodes")
    table = np.vstack([table for _, table in tables])
    node_numbers = whole(table[:, 0])  # A reference point may repeat a number. The first counts.

    allowance = Allowance()
    node_sets = _Sets(allowance)
    element_sets = _Sets(allowance)
    for card, own in tables:
        node_sets.add(card.options.get("NSET"), whole(own[:, 0]))
    for card, (numbers, _) in zip(element_cards, numbered, strict=True):
        element_sets.add(card.options.get("ELSET"), numbers)
    known_nodes = np.unique(node_numbers)
    known_elements = np.unique(np.concatenate([node_numbers[:0], *(numbers for numbers, _ in numbered)]))
    for card in cards:
        if card.keyword == "ELSET":
            element_sets.read(card, known_elements)
        elif card.keyword == "NSET":
            node_sets.read(card, known_nodes)

    shown = {name: members for name, members in element_sets.members().items() if not name.startswith("_")}
    blocks = [block._replace(groups=groups_among(numbers, shown)) for numbers, block in numbered]
    searchable = [(Numbering(numbers, "element"), block) for numbers, block in numbered]
    for card in cards:
        if card.keyword == "SURFACE":
            blocks += _surface(card, element_sets, searchable)
    numbering = Numbering(node_numbers, "node")
    blocks = [block._replace(nodes=numbering.rows(block.nodes)) for block in blocks]
    warn_if_cut_short(len(table), blocks)
    return MeshFile(table[:, 1:], blocks, groups_among(node_numbers, node_sets.members()))
