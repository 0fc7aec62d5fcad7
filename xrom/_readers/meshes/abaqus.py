"""Abaqus's input files. meshio lacks most of their plane elements, and their surfaces."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from ..._runtime.files import read_text
from ..._types import Array
from .elements import LINE, QUADRILATERAL, TRIANGLE, Elements, MeshFile, Numbering, damage_reported, unsupported

_LINES = re.compile(r"T[23]D|B[23]|R2D|RAX|RB|SAX|MAX|F2D|FAX|DC1D")
_KINDS_3D = re.compile(r"[ADF]?C3D|SC[68]|COH3D")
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
    return [field.strip().strip('"') for field in line.split(",") if field.strip()]


def _cards(text: str) -> Iterator[_Card]:
    """Yield each keyword of an Abaqus file, with its options and its rows of data."""
    for chunk in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        head, *lines = chunk.split("\n")
        keyword, *options = _fields(head)
        pairs = (option.partition("=") for option in options)
        yield _Card(
            keyword=keyword.upper(),
            options={key.strip().upper(): value.strip().strip('"') for key, _, value in pairs},
            rows=[fields for fields in map(_fields, lines) if fields],
        )


class _Sets:
    """Named sets of nodes or elements. Abaqus ignores letter case, and a set keeps its first spelling."""

    def __init__(self) -> None:
        self.members: dict[str, list[int]] = {}
        self._spellings: dict[str, str] = {}

    def add(self, name: str | None, numbers: list[int]) -> None:
        """Add some `numbers` to the set with this `name`, in which letter case does not count."""
        if name:
            self.members.setdefault(self._spellings.setdefault(name.upper(), name), []).extend(numbers)

    def numbers(self, field: str) -> list[int]:
        """Return the members that a field stands for. It is a number or a set, perhaps after its instance's name."""
        name = field.upper() if field.upper() in self._spellings else field.upper().rpartition(".")[2]
        return [int(name)] if name.isdecimal() else self.members[self._spellings[name]]

    def read(self, card: _Card, most: int) -> None:
        for row in card.rows:
            if "GENERATE" in card.options:
                first, last, step = map(int, [*row, "1"][:3])
                self.add(card.options[card.keyword], list(range(max(first, 0), min(last, most) + 1, step)))
            else:
                self.add(card.options[card.keyword], [number for field in row for number in self.numbers(field)])


def _check_supported(cards: list[_Card]) -> None:
    placings = [row for card in cards if card.keyword == "INSTANCE" for row in card.rows]
    moved = any(float(number) for row in placings for number in row)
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


def _surface(card: _Card, sets: _Sets, blocks: list[tuple[Array, Elements]]) -> Iterator[Elements]:
    """Yield the sides of the cells that a *SURFACE lists."""
    for row in card.rows:
        if len(row) != 2 or not re.fullmatch(r"[SE][1-6]", row[1].upper()):
            continue
        for numbers, block in blocks:
            side = int(row[1][1])
            if block.corners > LINE and len(cells := block.nodes[np.isin(numbers, sets.numbers(row[0]))]):
                corners = [side - 1, side % block.corners]
                if block.spans:
                    corners = list(map(int, _SIDES_3D[block.corners].split()[side - 1]))
                yield Elements(len(corners), 1, cells[:, corners], {card.options["NAME"]: np.arange(len(cells))})


def read_abaqus(file: Path) -> MeshFile:
    """Read a mesh in Abaqus's .inp format."""
    with damage_reported("an Abaqus"):
        cards = list(_cards(read_text(file)))
        _check_supported(cards)
        nodes: list[list[str]] = []
        blocks = []
        surfaces = list[Elements]()
        element_sets = _Sets()
        node_sets = _Sets()
        for card in cards:
            if card.keyword == "NODE":  # A reference point may repeat a number. The first counts.
                nodes += [[*row, "0", "0"][:4] for row in card.rows]
            elif card.keyword == "ELEMENT" and card.rows and len(card.rows[0]) > 2:
                blocks.append(_block(card))
                element_sets.add(card.options.get("ELSET"), blocks[-1][0].tolist())
            elif card.keyword == "ELSET":
                element_sets.read(card, max(int(numbers.max()) for numbers, _ in blocks))
            elif card.keyword == "NSET":
                node_sets.read(card, max(int(row[0]) for row in nodes))
            elif card.keyword == "SURFACE":
                surfaces += _surface(card, element_sets, blocks)
        if not nodes:
            raise ValueError("it has no nodes")
        table = np.array(nodes, dtype=float)
        known = table[:, 0].astype(np.int64)
        numbering = Numbering(known, "node")
        for numbers, block in blocks:
            for name, members in element_sets.members.items():
                if not name.startswith("_") and len(rows := np.flatnonzero(np.isin(numbers, members))):
                    block.groups[name] = rows
        return MeshFile(
            points=table[:, 1:],
            blocks=[block._replace(nodes=numbering.rows(block.nodes)) for block in [b for _, b in blocks] + surfaces],
            node_sets={name: np.flatnonzero(np.isin(known, members)) for name, members in node_sets.members.items()},
        )
